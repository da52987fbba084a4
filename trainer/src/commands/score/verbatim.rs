//! Counts and plans a workload's queries as they were verbatim, which lets them hold any SQL.

use anyhow::Result;
use monom_pipeline::database::{Database, parse};
use monom_pipeline::workload::from_where::FromWhere;
use monom_pipeline::workload::reason::Usable;

use crate::terminal;
use crate::workload::{ColumnTypes, Workload, runnable_text};

pub struct VerbatimQuery {
    pub position: usize,
    /// The true rows, or why the query cannot be counted.
    pub rows: Usable<u64>,
    sql: Usable<Texts>,
}

/// A query's FROM and WHERE in a SELECT of its count, and in one of its rows.
#[derive(Clone)]
struct Texts {
    counting: String,
    selecting: String,
}

/// Finds the true rows of the queries at these positions: in the file, unless a check shows its counts to be stale, or
/// else in the database.
pub fn count(
    database: &dyn Database,
    workload: &Workload,
    positions: impl Iterator<Item = usize>,
) -> Result<Vec<VerbatimQuery>> {
    let types = ColumnTypes::new(database);
    let mut queries = Vec::new();
    for position in positions {
        let text = runnable_text(&types, &workload.entries[position])?;
        let sql = FromWhere::of(&text).map(|clauses| Texts {
            counting: clauses.counting_sql(),
            selecting: clauses.select_sql(""),
        });
        queries.push((position, sql));
    }
    let in_file = |position: usize| workload.entries[position].count;
    let counted = queries
        .iter()
        .filter_map(|&(position, _)| Some((position, in_file(position)?)));
    let is_stale = workload.has_stale_counts(counted, |position| {
        let (_, sql) = &queries[queries.partition_point(|&(other, _)| other < position)];
        Ok(count_in_server(database, sql)?.ok())
    })?;

    let bar = terminal::bar("counting", queries.len() as u64, "queries");
    let with_rows = |(position, sql): (usize, Usable<Texts>)| {
        let rows = match in_file(position).filter(|_| !is_stale) {
            Some(rows) => Ok(rows),
            None => count_in_server(database, &sql)?,
        };
        Ok(VerbatimQuery {
            position,
            rows,
            sql,
        })
    };
    bar.wrap_iter(queries.into_iter()).map(with_rows).collect()
}

fn count_in_server(database: &dyn Database, sql: &Usable<Texts>) -> Result<Usable<u64>> {
    let records = match sql {
        Ok(sql) => database.attempt(&sql.counting)?,
        Err(why) => Err(why.clone()),
    };
    match records {
        Ok(records) => Ok(Ok(parse(records.concat().pop().flatten().as_deref())?)),
        Err(why) => Ok(Err(why)),
    }
}

/// Returns the planner's estimate for each query, with monom on or off, or the server's error.
pub fn plan(
    database: &dyn Database,
    queries: &[VerbatimQuery],
    with_monom: bool,
) -> Result<Vec<Usable<f64>>> {
    let bar = terminal::bar("asking the planner", queries.len() as u64, "queries");
    let rows = |query: &VerbatimQuery| match &query.sql {
        Ok(sql) => Ok(database.try_planned_rows(&sql.selecting, with_monom)?),
        Err(why) => Ok(Err(why.clone())),
    };
    bar.wrap_iter(queries.iter()).map(rows).collect()
}
