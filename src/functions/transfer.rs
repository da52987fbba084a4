//! Models out and in: `monom_export`, `monom_import`, and what pg_dump and a restore call.

use monom_models::file::{self, ModelFile};
use monom_models::table::TableModel;
use monom_pipeline::catalog::Table;
use monom_pipeline::database::Record as Fields;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::record::Record;
use serde_json::{Value, json};

use super::inspect::Stored;
use super::reading::read;
use super::{is_owned, no_model, own};
use crate::pg::call::{Call, Reply};
use crate::pg::spi::Parameter::{Bytes, Text};
use crate::pg::{Oid, catalog, report, session};
use crate::store::{self, write};

/// The table's model first, then those of the tables joined to it, all under their present names.
pub fn export(call: &Call) -> Result<Reply> {
    let relation: Oid = own(call.relation()?)?;
    let mut members: Vec<(usize, Oid)> = store::joined_with(relation)?;
    if !members.iter().all(|own| is_owned(own.1)) {
        report::notice("the joins are left out, because you do not own every table in them");
        members.clear();
    }
    let mut joins = write::stored_joins(relation)?.filter(|_| !members.is_empty());
    let mut tables: Vec<TableModel> = Vec::new();
    for table in std::iter::once(relation).chain(
        members
            .iter()
            .map(|own| own.1)
            .filter(|&own| own != relation),
    ) {
        let mut model: TableModel = Stored::find(table)?
            .ok_or_else(|| no_model(table))?
            .model()?
            .clone();
        (model.description.table.schema, model.description.table.name) =
            (catalog::schema_name(table), catalog::relation_name(table));
        tables.push(model);
    }
    if let Some(joins) = &mut joins {
        joins.rename_tables(|position| {
            let table: Oid = members.iter().find(|own| own.0 == position)?.1;
            Some(monom_models::table::TableName {
                schema: catalog::schema_name(table),
                name: catalog::relation_name(table),
            })
        });
    }
    Ok(Reply::Bytes(file::write(
        &tables.iter().collect::<Vec<_>>(),
        joins.as_ref(),
    )))
}

pub fn import(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_import()");
    let relation: Oid = own(call.relation()?)?;
    let refusal = |why: String| {
        Error::new(Cause::BadInput, format!("cannot import the model: {why}"))
            .hint("Pass a whole file from monom_export() or monom-trainer.")
    };
    let file: ModelFile = ModelFile::from_bytes(
        call.bytes(1)
            .ok_or_else(|| refusal("it is NULL".to_owned()))?,
    )
    .map_err(|why| refusal(why.to_string()))?;
    for training in file
        .tables
        .iter()
        .map(|own| &own.description.training)
        .chain(file.joins.as_ref().map(|own| &own.training))
    {
        Record::from_json(training).map_err(|error| refusal(error.message))?;
    }
    // The relation takes the model of its own name, or else the first. The others are found by
    // name: beside it if they were beside that one, and otherwise in their own schemas.
    let (schema, name): (String, String) = (
        catalog::schema_name(relation),
        catalog::relation_name(relation),
    );
    let names = || file.tables.iter().map(|model| &model.description.table);
    let first: usize = names()
        .position(|own| own.name == name && own.schema == schema)
        .or_else(|| names().position(|own| own.name == name))
        .unwrap_or(0);
    let home: &str = &names()
        .nth(first)
        .ok_or_else(|| refusal("it holds no table".to_owned()))?
        .schema;
    let mut relations: Vec<Option<Oid>> = Vec::new();
    for (at, table) in names().enumerate() {
        let beside = || {
            catalog::find_relation(
                if table.schema == home {
                    &schema
                } else {
                    &table.schema
                },
                &table.name,
            )
            .filter(|&own| own != relation)
        };
        let found: Option<Oid> = if at == first {
            Some(relation)
        } else {
            beside().filter(|own| !relations.contains(&Some(*own)))
        };
        if found.is_none() {
            report::notice(&format!(
                "left out the model of \"{}\" and its joins: there is no such table",
                table.name
            ));
        }
        relations.push(found.map(own).transpose()?);
    }
    read(&[], 1, |context| {
        relations
            .iter()
            .flatten()
            .try_for_each(|table| Table::describe(context.database, table.to_u32()).map(drop))
    })?;
    write::install(&file, &relations, false).map(|()| Reply::Nothing)
}

/// The rows that pg_dump writes: the models of the tables that the user owns.
pub fn dump(_: &Call) -> Result<Reply> {
    let mut rows: Vec<Value> = Vec::new();
    for relation in store::trained_relations()? {
        if !is_owned(relation) {
            if catalog::can_read(relation, Oid::INVALID, std::iter::once(0)) {
                let warning: String = format!(
                    "the model of \"{}\" is not dumped, because you do not own the table",
                    catalog::relation_name(relation)
                );
                report::warning(&Error::new(Cause::NotOwner, warning));
            }
            continue;
        }
        let has_joins: bool = store::joined_with(relation)?
            .iter()
            .all(|own| is_owned(own.1));
        // pg_dump forbids views, so this cannot ask `monom_internal.markers`.
        let fields: Vec<Fields> = store::execute(
            "SELECT relation::text, m.model, s.id, join_position, s.model,
                    EXISTS (SELECT FROM pg_statistic_ext x JOIN pg_depend ON (classid, objid) = (x.tableoid, x.oid)
                            WHERE stxrelid = relation AND refobjid = 'monom_internal.marker()'::regprocedure)
             FROM monom_internal.models m LEFT JOIN monom_internal.join_sets s ON s.id = join_set AND $2::boolean WHERE relation = $1::oid",
            &[Text(Some(&relation.to_u32().to_string())), Text(Some(&has_joins.to_string()))],
        )?;
        // Column numbers do not survive a restore, so what they show to be wrong travels as a reason.
        let unusable: Option<String> = Stored::find(relation)?
            .map(|own| own.state())
            .filter(|own| own.0 == "unusable")
            .and_then(|own| own.1);
        for own in fields {
            rows.push(json!({"relation": own[0], "model": own[1], "unusable": unusable, "join_set": own[2], "join_position": own[3], "joins": own[4], "is_marked": own[5]}));
        }
    }
    Ok(Reply::Rows(rows))
}

/// Takes one row of a dump. The table's rows may come later, and so do any markers that it had.
pub fn restore(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_import()");
    let relation: Oid = own(call.relation()?)?;
    let is_table: bool =
        catalog::class(relation).is_some_and(|class| b"rpmf".contains(&class.kind));
    // Temporary tables go without a trace, which would leave their models behind.
    if !is_table || catalog::schema_name(relation).starts_with("pg_") {
        return Err(Error::new(
            Cause::WrongKind,
            format!(
                "\"{}\" is not a table that can have a model",
                catalog::relation_name(relation)
            ),
        ));
    }
    let bytes: &[u8] = call.bytes(1).unwrap_or_default();
    let joins: Option<(String, usize)> = call
        .text(3)
        .zip(call.integer(4).and_then(|own| own.try_into().ok()));
    let join_model = call
        .bytes(5)
        .and_then(|own| ModelFile::from_bytes(own).ok()?.joins);
    let binding: Result<String, String> = ModelFile::from_bytes(bytes)
        .map_err(|why| format!("the stored model is damaged: {why}"))
        .and_then(|file| {
            let model: &TableModel = file
                .tables
                .first()
                .ok_or("the stored model is damaged: it holds no table")?;
            write::binding(
                relation,
                model,
                join_model.as_ref().zip(joins.as_ref().map(|own| own.1)),
                false,
            )
        });
    let mut joins = joins.filter(|_| join_model.is_some());
    if let Some((id, position)) = &mut joins {
        while is_taken(id, *position, relation)? {
            id.push('+');
        }
        store::execute(
            "INSERT INTO monom_internal.join_sets VALUES ($1, $2) ON CONFLICT DO NOTHING",
            &[Text(Some(id)), Bytes(call.bytes(5))],
        )?;
    }
    let unusable: Option<String> = call.text(2).or_else(|| binding.clone().err());
    let joins: Option<(&str, usize)> = joins
        .as_ref()
        .map(|(id, position)| (id.as_str(), *position));
    write::put(
        relation,
        bytes,
        &binding.unwrap_or_default(),
        unusable.as_deref(),
        joins,
    )?;
    if call.boolean(6) != Some(true) {
        write::add_markers(relation)?;
    }
    write::sweep().map(|()| Reply::Nothing)
}

/// Whether a set of joins is another's, or has another table in this place, as when a dump is
/// restored beside the tables that it was taken from.
fn is_taken(set: &str, position: usize, relation: Oid) -> Result<bool> {
    let sql: &str = "SELECT min(relation::oid) FROM monom_internal.models WHERE join_set = $1 HAVING count(*) > 0";
    let Some(&member) = store::relations(sql, &[Text(Some(set))])?.first() else {
        return Ok(false);
    };
    Ok(store::joined_with(member)?
        .iter()
        .any(|&(at, table)| table != relation && (at == position || !is_owned(table))))
}
