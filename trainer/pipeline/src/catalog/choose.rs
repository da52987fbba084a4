//! Which of a table's columns and expressions to learn.

use super::{Operand, Table, Types};
use crate::database::{Database, Record, literal};
use crate::error::{Cause, Error, Result};

/// How many are learned when the user names none.
const DEFAULT_COLUMNS: usize = 32;
/// A column whose values are longer than this on average holds documents, which nobody compares.
const WIDEST_BYTES: f64 = 256.0;
const WIDTH_SAMPLE_ROWS: usize = 1000;

pub struct Chosen {
    pub operands: Vec<Operand>,
    /// A sentence for each reason that some columns were left out.
    pub left_out: Vec<String>,
}

/// Rewrites the `columns` option as exact column names and canonical expressions. It runs under
/// the user's own search path, before the settings for reading are applied.
pub fn resolve_columns(
    database: &dyn Database,
    table: u32,
    columns: &[String],
) -> Result<Vec<String>> {
    let names: Vec<Record> = database.records(&format!(
        "SELECT attname FROM pg_catalog.pg_attribute WHERE attrelid OPERATOR(pg_catalog.=) '{table}'
           AND attnum OPERATOR(pg_catalog.>) '0' AND NOT attisdropped"
    ))?;
    let exists = |name: &str| {
        names
            .iter()
            .any(|record| record[0].as_deref() == Some(name))
    };
    let mut resolved: Vec<String> = Vec::new();
    for text in columns {
        let is_word: bool = text
            .chars()
            .all(|letter| letter.is_alphanumeric() || letter == '_');
        let name: String = if exists(text) {
            text.clone()
        } else if is_word {
            let folded: String = text.to_ascii_lowercase();
            if !exists(&folded) {
                return Err(Error::new(
                    Cause::UnknownColumn,
                    format!("column \"{text}\" does not exist"),
                )
                .hint("Name columns of the table in \"columns\", or leave the option out."));
            }
            folded
        } else {
            let call: String = format!(
                "SELECT monom_internal.canonical_expression('{table}', {})",
                literal(text)
            );
            database
                .attempt(&call)?
                .map(|mut records| records.swap_remove(0).swap_remove(0).unwrap_or_default())
                .map_err(|why| {
                    Error::new(Cause::BadInput, format!("cannot learn \"{text}\": {why}"))
                        .hint("Name a column, or an immutable expression over the table's columns.")
                })?
        };
        if !resolved.contains(&name) {
            resolved.push(name);
        }
    }
    Ok(resolved)
}

/// Takes the `named` columns; or else the expressions of indexes and extended statistics, then the
/// notable columns, then the rest in the table's order, up to [`DEFAULT_COLUMNS`].
pub fn choose(database: &dyn Database, table: &Table, named: Option<&[String]>) -> Result<Chosen> {
    let candidates: Vec<String> = match named {
        Some(named) => named.to_vec(),
        None => {
            let mut attributes: Vec<_> = table.attributes.iter().collect();
            attributes.sort_by_key(|attribute| !attribute.is_notable);
            let mut candidates: Vec<String> = table.expressions(database)?;
            candidates.extend(attributes.iter().map(|attribute| attribute.name.clone()));
            candidates
        }
    };
    let mut types: Types<'_> = Types::new(database);
    let mut operands: Vec<Operand> = Vec::new();
    let [
        mut unsortable,
        mut wide,
        mut surplus,
        mut untrusted,
        mut failing,
    ]: [Vec<String>; 5] = Default::default();
    for name in candidates {
        if !database.runs_expressions() && table.attribute(&name).is_err() {
            untrusted.push(name);
            continue;
        }
        if named.is_none() && operands.len() == DEFAULT_COLUMNS {
            surplus.push(name);
            continue;
        }
        if table.attribute(&name).is_err()
            && let Some(why) = table.failure_of(database, &name)?
        {
            if named.is_some() {
                return Err(
                    Error::new(Cause::BadInput, format!("cannot learn \"{name}\": {why}"))
                        .hint("Name an expression that can be computed for every row."),
                );
            }
            failing.push(name);
            continue;
        }
        match table.operand(database, &mut types, &name)? {
            None => unsortable.push(name),
            Some(operand) if named.is_none() && is_wide(database, table, &operand)? => {
                wide.push(name)
            }
            Some(operand) => operands.push(operand),
        }
    }
    let reasons = [
        (
            untrusted,
            "expressions are not learned when tables of several owners are joined".to_owned(),
        ),
        (
            failing,
            "it cannot be computed from the columns of every row".to_owned(),
        ),
        (
            unsortable,
            "the type has no order that can be learned".to_owned(),
        ),
        (
            wide,
            format!(
                "values average over {WIDEST_BYTES} bytes; name them in \"columns\" to learn them"
            ),
        ),
        (
            surplus,
            format!("only {DEFAULT_COLUMNS} are learned unless they are named in \"columns\""),
        ),
    ];
    let sentence = |(names, why): (Vec<String>, String)| {
        (!names.is_empty()).then(|| {
            format!(
                "left out \"{}\" of \"{}\": {why}",
                names.join("\", \""),
                table.name.name
            )
        })
    };
    let left_out: Vec<String> = reasons.into_iter().filter_map(sentence).collect();
    if operands.is_empty() {
        let detail: String = match left_out.as_slice() {
            [] => "It has no columns.".to_owned(),
            reasons => format!("It has no usable column: {}.", reasons.join("; ")),
        };
        return Err(table.refusal(
            Cause::WrongKind,
            detail,
            "Name sortable columns or expressions in \"columns\".",
        ));
    }
    // In the table's order, so that adding an index does not change the model.
    operands.sort_by_key(|operand| {
        table
            .attributes
            .iter()
            .position(|own| own.name == operand.name)
            .unwrap_or(usize::MAX)
    });
    Ok(Chosen { operands, left_out })
}

fn is_wide(database: &dyn Database, table: &Table, operand: &Operand) -> Result<bool> {
    let wide: u64 = database.count(&format!(
        "SELECT (coalesce(avg(octet_length(value::text)), 0) > {WIDEST_BYTES})::integer
         FROM (SELECT {} AS value, ctid FROM {} LIMIT {WIDTH_SAMPLE_ROWS}) first",
        operand.sql(None),
        table.sql()
    ))?;
    Ok(wide == 1)
}
