//! Prepares each query of a file for `label`: the SQL that counts it, and the form in which it is written back.

use anyhow::{Result, anyhow};
use monom_pipeline::context::Monitor;
use monom_pipeline::database::Database;
use monom_pipeline::workload::evaluate::evaluate_constants;
use monom_pipeline::workload::file::{self, FileQuery, Format};
use monom_pipeline::workload::from_where::FromWhere;
use monom_pipeline::workload::reason::{Usable, refuse};
use monom_pipeline::workload::{ColumnRef, Statement};

use crate::workload::{ColumnTypes, runnable_sql, runnable_text};

/// Makes the server print values in a form that reads back the same under any settings.
const PORTABLE_OUTPUT: &str = "SELECT pg_catalog.set_config('DateStyle', 'ISO', true),
    pg_catalog.set_config('extra_float_digits', '3', true)";

pub struct Query {
    pub counting_sql: String,
    output: OutputForm,
}

enum OutputForm {
    Sql(String),
    /// A statement that MSCN's `#` format can hold.
    Mscn(Statement),
}

impl Query {
    /// Returns the query's line in the output file, with its count and newline.
    pub fn labelled(&self, count: u64) -> String {
        let text = match &self.output {
            OutputForm::Sql(sql) => file::write_sql(sql, Some(count)),
            OutputForm::Mscn(statement) => file::write_query(statement, Some(count), Format::Mscn)
                .expect("it was found to fit"),
        };
        text + "\n"
    }
}

/// Prepares each entry for the output format, in order. The `#` format holds only comparisons with plain values, so the
/// server first evaluates any constant expressions.
pub fn prepare(
    database: &dyn Database,
    monitor: &dyn Monitor,
    entries: &[FileQuery],
    format: Format,
) -> Result<Vec<Result<Query>>> {
    let types = ColumnTypes::new(database);
    if format == Format::Sql {
        return Ok(entries.iter().map(|entry| for_sql(&types, entry)).collect());
    }
    database.records(PORTABLE_OUTPUT)?;
    let statements: Vec<&Usable<Statement>> =
        entries.iter().map(|entry| &entry.statement).collect();
    let type_of = |statement: &Statement, column: &ColumnRef| match column.is_expression {
        true => refuse("it has an expression over columns"),
        false => types
            .name(statement, column)
            .map_err(|error| error.message)?,
    };
    let plain = evaluate_constants(database, monitor, &statements, &type_of)?;
    let queries = entries.iter().zip(plain).map(|(entry, plain)| match (&entry.statement, plain) {
        (Ok(statement), _) if fits_mscn(statement) => for_mscn(&types, statement.clone()),
        (_, Ok(plain)) if fits_mscn(&plain.statement) => for_mscn(&types, plain.statement),
        (_, plain) => Err(anyhow!(
            "the # format cannot hold this query: {}\nHINT:  Give the output a name that ends in .sql.",
            plain.err().as_deref().unwrap_or("it is more than plain comparisons")
        )),
    });
    Ok(queries.collect())
}

/// Prepares an entry for an SQL file, in which it keeps the text that it was typed with.
fn for_sql(types: &ColumnTypes, entry: &FileQuery) -> Result<Query> {
    let text = runnable_text(types, entry)?;
    let clauses =
        FromWhere::of(&text).map_err(|reason| anyhow!("cannot label this query: {reason}"))?;
    Ok(Query {
        counting_sql: clauses.counting_sql(),
        output: OutputForm::Sql(entry.sql.clone().unwrap_or(text)),
    })
}

fn for_mscn(types: &ColumnTypes, statement: Statement) -> Result<Query> {
    Ok(Query {
        counting_sql: runnable_sql(types, &statement)?,
        output: OutputForm::Mscn(statement),
    })
}

fn fits_mscn(statement: &Statement) -> bool {
    file::write_query(statement, None, Format::Mscn).is_some()
}
