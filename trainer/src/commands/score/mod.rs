//! The `score` command: compares PostgreSQL, the installed model, a model file and any other estimator on the same
//! queries.

mod estimator;
mod model_file;
mod output;
mod scanned;
mod server;
mod values;
mod verbatim;

use std::path::PathBuf;

use anyhow::Result;
use monom_pipeline::context::{Context, Workers};
use monom_pipeline::database::NoServer;
use monom_pipeline::options::Options;
use monom_pipeline::workload::file::read_predictions;
use serde_json::json;

use self::estimator::{Estimator, GeneratedScore, score_on_common_queries};
use self::model_file::FileModel;
use self::server::Server;
use crate::commands::Outcome;
use crate::commands::flags::QueryFlags;
use crate::connection::Target;
use crate::database::subject::{Reader, Subject};
use crate::files::{self, Destination};
use crate::terminal::{self, Progress, score_table};
use crate::workload::{Workload, WorkloadFiles};

const DEFAULT_QUERIES: i64 = 1000;

#[derive(clap::Args)]
#[command(
    after_help = "Without a workload it generates 1,000 queries and 1,000 pairs; with one, none unless asked.
A workload needs no table or --joins. With its counts, --model and --predictions need no server.

Examples:
  monom-trainer score flights
  monom-trainer score --joins --json
  monom-trainer score --workload job/ --output estimates.csv
  monom-trainer score --workload full.sql --model flights.safetensors --predictions mine.txt"
)]
pub struct Arguments {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    workload_files: WorkloadFiles,
    /// Also score a model file, as train --output and monom_export() write it
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Another estimator's rows for the workload's queries, one number a line
    #[arg(long, value_name = "FILE", requires = "workload", conflicts_with_all = ["queries", "pairs"])]
    predictions: Option<PathBuf>,
    /// Write each query's true rows and estimates as CSV; - is standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    #[command(flatten)]
    query_flags: QueryFlags,
}

pub fn run(mut arguments: Arguments, target: &Target) -> Result<Outcome> {
    arguments
        .subject
        .take_table_from(arguments.workload_files.lists());
    let workload = arguments.workload_files.read()?.unwrap_or_default();
    let options = options(&arguments, &workload);
    let settings = options.settings()?;
    let generates = settings.queries + settings.pairs > 0;
    if generates || options.columns.is_some() {
        arguments.subject.require();
    }
    let read_predictions =
        |path| files::read(path, |source| read_predictions(source, &workload.entries));
    let predictions = arguments
        .predictions
        .as_deref()
        .map(read_predictions)
        .transpose()?;
    let model = arguments
        .model
        .as_deref()
        .map(FileModel::read)
        .transpose()?;
    let inputs = || {
        workload
            .paths()
            .chain(&arguments.predictions)
            .chain(&arguments.model)
    };
    let output = arguments.output.as_deref();
    let output = output
        .map(|path| Destination::new(path)?.distinct_from(inputs()))
        .transpose()?;

    let has_counts = workload.entries.iter().all(|entry| entry.count.is_some());
    let needs_server = generates || !has_counts || (model.is_none() && predictions.is_none());
    let reader = match needs_server {
        true => Some(Reader::open(target, &options)?),
        false => optional_reader(&arguments.subject, target, &options),
    };
    let (progress, workers) = (Progress::default(), Workers::new(settings.threads)?);
    let without_server = Context {
        database: &NoServer,
        monitor: &progress,
        workers: &workers,
    };
    let context = reader.as_ref().map_or(without_server, Reader::context);
    let read = |reader| {
        Server::read(
            reader,
            &arguments.subject,
            &options,
            &workload,
            model.as_ref(),
        )
    };
    let server = reader.as_ref().map(read).transpose()?;

    let mut estimators = Vec::new();
    if let Some(server) = &server {
        estimators.extend(server.planners()?);
    }
    if let Some(model) = &model {
        let given = model.workload_rows(context, &workload, server.is_some())?;
        let generated = server.as_ref().map(|server| server.model_score(model));
        estimators.push(Estimator {
            name: "model",
            given,
            generated: generated.transpose()?.unwrap_or_default(),
        });
    }
    if let Some(rows) = predictions {
        let given = rows.into_iter().map(Ok).collect();
        estimators.push(Estimator {
            name: "predictions",
            given,
            generated: GeneratedScore::default(),
        });
    }
    let truths = match &server {
        Some(server) => server.truths(),
        None => Vec::from_iter(
            workload
                .entries
                .iter()
                .flat_map(|entry| entry.count.map(Ok)),
        ),
    };
    let scored = score_on_common_queries(&workload, &truths, estimators)?;

    if let Some(output) = output {
        let generated = server
            .as_ref()
            .map(Server::generated_sql)
            .unwrap_or_default();
        output.write(output::csv(&workload, &truths, &generated, &scored)?)?;
    }
    let scores = Vec::from_iter(scored.iter().map(|each| (each.name, each.scores)));
    let (queries, pairs) = (scored[0].queries, scored[0].pairs);
    Ok(Outcome {
        text: format!(
            "On {queries} queries and {pairs} pairs:\n{}",
            score_table::text(&scores)
        ),
        json: json!({ "queries": queries, "pairs": pairs, "scores": score_table::json(&scores) }),
    })
}

fn options(arguments: &Arguments, workload: &Workload) -> Options {
    let has_workload = !workload.entries.is_empty();
    let mut options = Options {
        // A placeholder query, because `settings()` accepts `queries = 0` only with a workload.
        workload: has_workload.then(|| vec![String::new()]),
        ..arguments.query_flags.options()
    };
    let queries = *options
        .queries
        .get_or_insert(if has_workload { 0 } else { DEFAULT_QUERIES });
    options.pairs.get_or_insert(queries);
    options
}

/// Connects for a command that can do without a server, if the user has named a table or a server.
fn optional_reader(subject: &Subject, target: &Target, options: &Options) -> Option<Reader> {
    if !subject.is_given() && !target.is_given() {
        return None;
    }
    let warn = |error: &anyhow::Error| {
        terminal::warn(format!(
            "scoring on the file's counts, without a server: {error:#}"
        ))
    };
    Reader::open(target, options).inspect_err(warn).ok()
}
