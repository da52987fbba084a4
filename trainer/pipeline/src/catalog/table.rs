//! Describes a table that can be trained, and its columns.

use monom_models::table::TableName;

use super::operand::Operand;
use super::types::TypeCache;
use crate::database::{Database, Record, first_value, identifier, literal, parse};
use crate::error::{Cause, Error, Result};

#[derive(Clone, Debug)]
pub struct Attribute {
    pub name: String,
    pub type_oid: u32,
    /// Whether the column has a string type, which the server implicitly casts to text for a function's argument.
    pub is_text: bool,
    /// Whether the column is in an index, a foreign key, the partition key or extended statistics.
    pub is_key: bool,
}

#[derive(Clone, Debug)]
pub struct Table {
    pub oid: u32,
    pub name: TableName,
    pub attributes: Vec<Attribute>,
    /// Whether the table or any of its descendants is a foreign table, which TABLESAMPLE cannot read.
    pub is_foreign: bool,
}

impl Table {
    /// Returns the OID of the table that `name` refers to under the current search path.
    pub fn find(database: &dyn Database, name: &str) -> Result<u32> {
        let found = database.attempt(&format!(
            "SELECT pg_catalog.to_regclass({})::pg_catalog.oid",
            literal(name)
        ))?;
        let unknown = || {
            Error::new(
                Cause::UnknownTable,
                format!("relation \"{name}\" does not exist"),
            )
        };
        let records = found.map_err(|refusal| unknown().detail(refusal))?;
        parse(Some(first_value(&records).ok_or_else(unknown)?))
    }

    /// Reads a table's description from the catalogs. Fails for a relation that cannot be trained, such as a view.
    pub fn describe(database: &dyn Database, oid: u32) -> Result<Self> {
        let records = database.records(&format!(
            "WITH RECURSIVE inheritors (oid) AS (
               SELECT {oid}::oid UNION SELECT inhrelid FROM pg_inherits JOIN inheritors ON inhparent = inheritors.oid)
             SELECT n.nspname, c.relname, c.relkind, c.relpersistence, c.relispopulated,
                    EXISTS (SELECT FROM inheritors JOIN pg_foreign_table ON ftrelid = inheritors.oid)
             FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = {oid}"
        ))?;
        let Some(record) = records.first() else {
            return Err(Error::new(
                Cause::UnknownTable,
                format!("relation with OID {oid} does not exist"),
            ));
        };
        let [schema, name, relkind, persistence, is_populated, is_foreign] =
            std::array::from_fn(|index| record[index].clone().unwrap_or_default());
        let name = TableName { schema, name };
        let table = Self {
            oid,
            name,
            attributes: attributes(database, oid)?,
            is_foreign: is_foreign == "t",
        };
        let is_internal =
            ["pg_catalog", "information_schema", "monom_internal"].contains(&&*table.name.schema);
        let (detail, hint) = match (relkind.as_str(), persistence.as_str()) {
            ("v", _) => (
                "It is a view.",
                "Train the tables beneath it; queries on the view use their models.",
            ),
            (relkind, _) if !"rpmf".contains(relkind) => (
                "It is not a table.",
                "Name a table, a materialized view or a foreign table.",
            ),
            (_, "t") => (
                "It is a temporary table.",
                "Train a permanent or an unlogged table.",
            ),
            _ if is_internal => ("It is a system table.", "Train a table of your own."),
            _ if is_populated == "f" => (
                "It has not been populated.",
                "Use REFRESH MATERIALIZED VIEW first.",
            ),
            _ => return Ok(table),
        };
        Err(table.refusal(Cause::WrongKind, detail, hint))
    }

    /// Returns the table's schema-qualified, quoted name.
    pub fn sql(&self) -> String {
        format!(
            "{}.{}",
            identifier(&self.name.schema),
            identifier(&self.name.name)
        )
    }

    /// Builds the error that says that this table cannot be trained.
    pub fn refusal(
        &self,
        cause: Cause,
        detail: impl Into<String>,
        hint: impl Into<String>,
    ) -> Error {
        Error::new(
            cause,
            format!("cannot train a model for \"{}\"", self.name.name),
        )
        .detail(detail)
        .hint(hint)
    }

    pub fn attribute(&self, name: &str) -> Result<&Attribute> {
        self.attributes
            .iter()
            .find(|attribute| attribute.name == name)
            .ok_or_else(|| {
                let message = format!(
                    "column \"{name}\" of relation \"{}\" does not exist",
                    self.name.name
                );
                Error::new(Cause::UnknownColumn, message)
                    .hint("Check the name against the table's definition.")
            })
    }

    /// Looks up the type and collation of a column or canonical expression. Returns `None` if the type is not sortable.
    pub fn operand(
        &self,
        database: &dyn Database,
        types: &mut TypeCache<'_>,
        name: &str,
    ) -> Result<Option<Operand>> {
        let attribute = self.attribute(name).ok();
        let sql = if attribute.is_some() {
            identifier(name)
        } else {
            format!("({name})")
        };
        // A subquery with no rows has the operand's type and collation, but evaluates nothing.
        let no_value = format!("(SELECT {sql} FROM {} WHERE false)", self.sql());
        let type_oid = match attribute {
            Some(attribute) => attribute.type_oid,
            None => database.count(&format!("SELECT pg_typeof({no_value})::oid"))? as u32,
        };
        let Some(base_type) = types.sortable(type_oid)? else {
            return Ok(None);
        };
        let collation = if base_type.is_collatable {
            let sql = format!("SELECT pg_collation_for({no_value})");
            first_value(&database.records(&sql)?).map(str::to_owned)
        } else {
            None
        };
        Ok(Some(Operand {
            name: name.to_owned(),
            is_expression: attribute.is_none(),
            is_domain: base_type.oid != type_oid,
            collate: collation
                .map(|collation| format!("COLLATE {collation}"))
                .unwrap_or_default(),
            base_type,
        }))
    }

    /// Returns the expressions of the table's indexes, extended statistics and single-expression partition key, except
    /// those that read no column. The extra parentheses that `pg_get_indexdef` prints are stripped.
    pub(super) fn expressions(&self, database: &dyn Database) -> Result<Vec<String>> {
        let records = database.records(&format!(
            "SELECT regexp_replace(pg_get_indexdef(indexrelid, ordinal::integer, false), '^[(](.*)[)]$', '\\1') COLLATE \"C\"
             FROM pg_index, unnest(indkey::smallint[]) WITH ORDINALITY AS key (attnum, ordinal)
             WHERE indrelid = {0} AND attnum = 0
             UNION
             SELECT unnest(pg_get_statisticsobjdef_expressions(oid)) FROM pg_statistic_ext
             WHERE stxrelid = {0} AND stxexprs::text LIKE '%{{VAR %'
             UNION
             SELECT pg_get_expr(partexprs, partrelid) FROM pg_partitioned_table
             WHERE partrelid = {0} AND partnatts = 1 AND partexprs IS NOT NULL
             ORDER BY 1",
            self.oid
        ))?;
        let mut expressions = Vec::new();
        for record in records {
            let expression: String = parse(record[0].as_deref())?;
            if database
                .attempt(&format!("SELECT {expression} WHERE false"))?
                .is_err()
            {
                expressions.push(expression);
            }
        }
        Ok(expressions)
    }

    /// Evaluates an expression on every row, and returns the server's error if that fails. A partial index's expression
    /// need only work on some rows, and another may refer to the whole row rather than to columns.
    pub(super) fn evaluation_error(
        &self,
        database: &dyn Database,
        expression: &str,
    ) -> Result<Option<String>> {
        let names = self
            .attributes
            .iter()
            .map(|attribute| identifier(&attribute.name));
        let query = format!(
            "SELECT count({expression}) FROM (SELECT {} FROM {}) \"its columns\"",
            names.collect::<Vec<_>>().join(", "),
            self.sql()
        );
        Ok(database.attempt(&query)?.err())
    }

    /// Returns the columns that partition keys read, at every level of the table's partition tree.
    pub(super) fn partition_key_columns(&self, database: &dyn Database) -> Result<Vec<String>> {
        // Each partition key column has an internal dependency on its own table, which keeps it from being dropped.
        let records = database.records(&format!(
            "SELECT DISTINCT attname FROM pg_partition_tree({}::oid)
             JOIN pg_depend ON (classid, objid, refclassid, refobjid, deptype) = ('pg_class'::regclass, relid, classid, relid, 'i')
             JOIN pg_attribute ON (attrelid, attnum) = (objid, objsubid)",
            self.oid
        ))?;
        Ok(records.concat().into_iter().flatten().collect())
    }
}

fn attributes(database: &dyn Database, oid: u32) -> Result<Vec<Attribute>> {
    let records = database.records(&format!(
        "SELECT attname, atttypid,
                attnum IN (SELECT unnest(indkey::smallint[]) FROM pg_index WHERE indrelid = {oid}
                  UNION ALL SELECT unnest(conkey) FROM pg_constraint WHERE conrelid = {oid} AND contype = 'f'
                  UNION ALL SELECT unnest(partattrs::smallint[]) FROM pg_partitioned_table WHERE partrelid = {oid}
                  UNION ALL SELECT unnest(stxkeys::smallint[]) FROM pg_statistic_ext WHERE stxrelid = {oid}),
                (SELECT typcategory = 'S' FROM pg_type WHERE oid = atttypid)
         FROM pg_attribute WHERE attrelid = {oid} AND attnum > 0 AND NOT attisdropped ORDER BY attnum"
    ))?;
    let attribute = |record: &Record| {
        Ok(Attribute {
            name: parse(record[0].as_deref())?,
            type_oid: parse(record[1].as_deref())?,
            is_text: record[3].as_deref() == Some("t"),
            is_key: record[2].as_deref() == Some("t"),
        })
    };
    records.iter().map(attribute).collect()
}
