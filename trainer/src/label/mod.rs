//! `label`: a real COUNT(*) for each query of a file.

mod count;
mod fractions;
mod journal;

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use monom_pipeline::workload::Statement;
use monom_pipeline::workload::file::{self, Entry};
use serde_json::json;

use self::count::Task;
use self::fractions::Widener;
use self::journal::Journal;
use crate::connection::{Session, Target};
use crate::files::{self, Destination};
use crate::outcome::Outcome;
use crate::{terminal, workload};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  monom-trainer label light.sql --output labelled.sql
  monom-trainer label light.sql --output labelled.csv --jobs 8 --dbname 'host=standby dbname=shop'

After an interruption, run the same command again to resume.")]
pub struct Arguments {
    /// A file of queries, as SQL lines or as tables#joins#predicates#count
    workload: PathBuf,
    /// Where to write the queries with their counts: SQL if the name ends in .sql, else the # format
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Connections that count at once
    #[arg(short, long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: u16,
    #[command(flatten)]
    target: Target,
}

pub fn run(arguments: &Arguments) -> Result<Outcome> {
    let entries = files::read(&arguments.workload, file::read_queries)?;
    let place = |entry: &Entry| format!("{}, line {}", arguments.workload.display(), entry.line);
    let format = workload::format_of(&arguments.output);
    let line = |entry: &Entry, count: Option<u64>| -> Result<String> {
        let text = file::write_query(statement(entry)?, count, format).context(
            "the # format cannot hold this query\nHINT:  Give the output a name that ends in .sql.",
        )?;
        Ok(text + "\n")
    };
    // Pairs refer to queries by position, so none may be left out.
    entries
        .iter()
        .try_for_each(|entry| line(entry, None).map(drop).with_context(|| place(entry)))?;
    let output = Destination::new(&arguments.output)?;

    let session = Session::open(&arguments.target)?;
    let mut widener = Widener::new(&session);
    let task = |entry: &Entry| {
        let sql = widener.widen(statement(entry)?)?.to_sql();
        Ok(Task {
            place: place(entry),
            key: files::fingerprint(format!("{}\0{sql}", session.database_name())),
            sql,
        })
    };
    let mut tasks: Vec<Task> = entries.iter().map(task).collect::<Result<_>>()?;
    let keys: Vec<String> = tasks.iter().map(|task| task.key.clone()).collect();
    let mut journal = Journal::open(&output.path)?;
    let resumed = keys
        .iter()
        .filter(|key| journal.count(key).is_some())
        .count();
    if resumed > 0 {
        terminal::notice(format!(
            "resuming on a new snapshot; {resumed} of {} counts come from an earlier one",
            keys.len()
        ));
    }
    let mut seen = HashSet::new();
    tasks.retain(|task| journal.count(&task.key).is_none() && seen.insert(task.key.clone()));
    let record = |task: &Task, count: u64| journal.record(&task.key, count);
    if let Err(error) = count::count_all(session, arguments.jobs.into(), &tasks, record) {
        if journal.is_empty() {
            journal.remove()?;
        }
        return Err(error);
    }

    let lines = entries
        .iter()
        .zip(&keys)
        .map(|(entry, key)| line(entry, journal.count(key)));
    output.write(lines.collect::<Result<String>>()?)?;
    journal.remove()?;
    Ok(Outcome {
        text: format!(
            "Wrote {} queries with their counts to {}.",
            keys.len(),
            arguments.output.display()
        ),
        json: json!({ "queries": keys.len(), "resumed": resumed }),
    })
}

fn statement(entry: &Entry) -> Result<&Statement> {
    entry
        .statement
        .as_ref()
        .map_err(|reason| anyhow!("cannot label this query: {reason}"))
}
