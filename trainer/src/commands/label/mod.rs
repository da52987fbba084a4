//! The `label` command: runs a real `COUNT(*)` for each query of a file.

mod count;
mod journal;
mod query;

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::{Context, Result};
use monom_pipeline::workload::file::{Format, OtherStatement};
use serde_json::json;

use self::count::Task;
use self::journal::Journal;
use self::query::Query;
use crate::commands::Outcome;
use crate::connection::{Session, Target};
use crate::files::{self, Destination};
use crate::terminal::{self, Progress};
use crate::workload::{self, Workload};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  monom-trainer label light.sql --output labelled.sql
  monom-trainer label light.sql --output labelled.csv --jobs 8 --dbname 'host=standby dbname=shop'

After an interruption, run the same command again to resume.")]
pub struct Arguments {
    /// Queries, as SQL or as tables#joins#predicates#count: one file, several, or a folder
    #[arg(required = true)]
    workload: Vec<PathBuf>,
    /// Where to write the queries with their counts: SQL if the name ends in .sql, else the # format. With -,
    /// they go to standard output in the format that they came in
    #[arg(short, long, value_name = "FILE")]
    pub output: PathBuf,
    /// Connections that count at once
    #[arg(short, long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: u16,
}

pub fn run(arguments: Arguments, target: &Target) -> Result<Outcome> {
    let workload = Workload::read(&arguments.workload, &[])?;
    let Workload {
        entries, others, ..
    } = &workload;
    let output = Destination::new(&arguments.output)?;
    let format = match output.is_standard_output() {
        true if entries.iter().all(|entry| entry.sql.is_none()) => Format::Mscn,
        true => Format::Sql,
        false => workload::format_of(&arguments.output),
    };

    let session = Session::open(target)?;
    workload.report_date_order(&session)?;
    let prepared = query::prepare(&session, &Progress::default(), entries, format)?;
    // Pairs refer to queries by position, so no query may be skipped.
    let queries = (0..)
        .zip(prepared)
        .map(|(position, query)| query.with_context(|| workload.location(position)));
    let queries: Vec<Query> = queries.collect::<Result<_>>()?;
    let task = |(position, query): (usize, &Query)| Task {
        location: workload.location(position),
        key: files::digest(format!(
            "{}\0{}",
            session.database_name(),
            query.counting_sql
        )),
        sql: query.counting_sql.clone(),
    };
    let tasks: Vec<Task> = queries.iter().enumerate().map(task).collect();
    let keys: Vec<String> = tasks.iter().map(|task| task.key.clone()).collect();

    let mut journal = match output.is_standard_output() {
        true => Journal::default(),
        false => Journal::open(&output.path)?,
    };
    let resumed = keys.iter().filter_map(|key| journal.count(key)).count();
    if resumed > 0 {
        terminal::notice(format!(
            "resuming on a new snapshot; {resumed} of {} counts come from an earlier one",
            keys.len()
        ));
    }
    if let Err(error) = count_missing(session, arguments.jobs.into(), tasks, &mut journal) {
        if journal.is_empty() {
            journal.remove()?;
        }
        return Err(error);
    }

    let labelled = |(query, key): (&Query, &String)| {
        query.labelled(journal.count(key).expect("every query is counted"))
    };
    let kept = if format == Format::Sql {
        &others[..]
    } else {
        &[]
    };
    output.write(interleave(queries.iter().zip(&keys).map(labelled), kept))?;
    journal.remove()?;
    Ok(Outcome {
        text: format!(
            "Wrote {} queries with their counts to {}.",
            keys.len(),
            output.name()
        ),
        json: json!({ "queries": keys.len(), "resumed": resumed, "skipped": others.len() }),
    })
}

/// Counts each distinct query that the journal lacks.
fn count_missing(
    session: Session,
    connections: usize,
    mut tasks: Vec<Task>,
    journal: &mut Journal,
) -> Result<()> {
    let mut seen = HashSet::new();
    tasks.retain(|task| journal.count(&task.key).is_none() && seen.insert(task.key.clone()));
    count::count_all(session, connections, &tasks, |task, count| {
        journal.record(&task.key, count)
    })
}

/// Merges the file's other statements back among the queries, since the output may replace the input.
fn interleave(queries: impl Iterator<Item = String>, others: &[OtherStatement]) -> String {
    let (mut text, mut others) = (String::new(), others.iter().peekable());
    for (position, query) in queries.chain([String::new()]).enumerate() {
        while let Some(other) = others.next_if(|other| other.queries_before == position) {
            text.extend([&other.text, "\n"]);
        }
        text += &query;
    }
    text
}
