//! The `score` command: compares PostgreSQL, the installed model and any other estimator on the same queries.

use std::path::PathBuf;

use anyhow::Result;
use monom_pipeline::comparable::Comparable;
use monom_pipeline::context::Context;
use monom_pipeline::grouped::GroupedWorkload;
use monom_pipeline::label::label;
use monom_pipeline::options::{LabelMethod, Options};
use monom_pipeline::queries::Select;
use monom_pipeline::scope::{Focus, Scope};
use monom_pipeline::score::{LabelledWorkload, Monom, QErrors, Score, planner_estimates};
use monom_pipeline::workload::file::read_predictions;
use serde_json::json;

use crate::commands::Outcome;
use crate::commands::flags::QueryFlags;
use crate::connection::Target;
use crate::database::extension::Extension;
use crate::database::subject::{Reader, ResolvedSubject, Subject, single_subject};
use crate::files;
use crate::files::workload::{BoundWorkload, WorkloadFiles};
use crate::terminal::score_table::Scores;
use crate::terminal::{self, score_table};

const DEFAULT_QUERIES: i64 = 1000;

#[derive(clap::Args)]
#[command(
    after_help = "Without a workload it generates 1,000 queries and 1,000 pairs; with one, none unless asked.

Examples:
  monom-trainer score flights
  monom-trainer score --joins --json
  monom-trainer score flights --workload full.sql --workload-pairs full.cmp --predictions mine.txt"
)]
pub struct Arguments {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    workload_files: WorkloadFiles,
    /// Another estimator's rows for the workload's queries, one number a line
    #[arg(long, value_name = "FILE", requires = "workload", conflicts_with_all = ["queries", "pairs"])]
    predictions: Option<PathBuf>,
    #[command(flatten)]
    query_flags: QueryFlags,
    #[command(flatten)]
    target: Target,
}

pub fn run(arguments: &Arguments) -> Result<Outcome> {
    let workload = arguments.workload_files.read()?;
    let predictions = match (&arguments.predictions, &workload) {
        (Some(path), Some(workload)) => Some(files::read(path, |source| {
            read_predictions(source, &workload.entries)
        })?),
        _ => None,
    };
    let mut options = Options {
        // A placeholder query, because `settings()` accepts `queries = 0` only with a workload.
        workload: workload.as_ref().map(|_| vec![String::new()]),
        ..arguments.query_flags.options()
    };
    let generated = if workload.is_some() {
        0
    } else {
        DEFAULT_QUERIES
    };
    let queries = *options.queries.get_or_insert(generated);
    options.pairs.get_or_insert(queries);
    let settings = options.settings()?;
    let reader = Reader::open(&arguments.target, &options)?;
    let context = reader.context();
    let installed_joins = || match Extension::find(context.database)? {
        Some(extension) => extension.learned_joins(context.database),
        None => Ok(Vec::new()),
    };
    let sets = reader.resolve_with_default(&arguments.subject, &mut options, installed_joins)?;
    let subject = single_subject(sets)?;
    let installed = extension_with_model(context, &subject.tables())?;
    if let (Some(extension), ResolvedSubject::Table(table)) = (&installed, &subject)
        && options.columns.is_none()
        && workload.is_none()
    {
        let learned = extension.learned_columns(context.database, *table)?;
        options.columns = (!learned.is_empty()).then_some(learned);
    }
    // As in `monom_score()`, use a different seed from training, so that the queries centre on other rows.
    options.seed = Some(!settings.seed as i64);
    let scope = reader.read(&subject, &options)?;

    let bound = match &workload {
        Some(workload) => workload.bind(context, &scope)?,
        None => BoundWorkload::default(),
    };
    let truths = true_rows(context, &scope, &bound.given.queries, settings.seed)?;
    let (focus, sizes) = (scope.focus(), [settings.queries, settings.pairs]);
    let mut test =
        LabelledWorkload::generate(context, &scope, focus, Vec::new(), sizes, settings.seed)?;
    test.queries
        .extend(bound.given.queries.into_iter().map(|(select, _)| select));
    test.truths.extend(&truths);
    test.pairs.extend(bound.given.pairs);

    let grouped =
        GroupedWorkload::generate(context, &scope, focus, settings.queries, settings.seed)?;

    let planner = |with_monom: bool| -> Result<Scores> {
        let score =
            test.score(&mut |selects| planner_estimates(context, &scope, selects, with_monom))?;
        Ok(Scores::from(score).with_groups(grouped.score(context, with_monom)?))
    };
    let mut estimators = vec![("postgres", planner(false)?)];
    if installed.is_some() {
        estimators.push(("monom", planner(true)?));
    }
    if let Some(predictions) = predictions {
        let positions = bound.positions.iter();
        let rows: Vec<_> = positions.map(|&position| predictions[position]).collect();
        let monom = Monom::of(bound.pairs.iter().map(|&(loose, tight)| Comparable {
            loose: rows[loose],
            tight: rows[tight],
        }));
        let score = Score {
            q_error: QErrors::of(&rows, &truths),
            monom,
            ..Score::default()
        };
        estimators.push(("predictions", score.into()));
    }
    let (queries, pairs) = (test.queries.len(), test.pairs.len());
    Ok(Outcome {
        text: format!(
            "On {queries} queries and {pairs} pairs:\n{}",
            score_table::text(&estimators)
        ),
        json: json!({ "queries": queries, "pairs": pairs, "scores": score_table::json(&estimators) }),
    })
}

/// Returns the extension if it has a model for any of the tables. Reports a missing model, or one that is not ready.
fn extension_with_model(context: Context, tables: &[u32]) -> Result<Option<Extension>> {
    let extension = Extension::find(context.database)?;
    let states = match &extension {
        Some(extension) => extension.model_states(context.database, tables)?,
        None => Vec::new(),
    };
    if states.is_empty() {
        terminal::notice("there is no installed model to score, or its table is not yours");
    } else if let Some(state) = states.iter().find(|state| *state != "ready") {
        terminal::warn(format!(
            "a model is {state}, so the planner may use PostgreSQL's estimates in its place"
        ));
    }
    Ok(extension.filter(|_| !states.is_empty()))
}

/// Returns each query's true row count: the workload file's if it has one, or else a new count.
fn true_rows(
    context: Context,
    scope: &Scope,
    queries: &[(Select, Option<u64>)],
    seed: u64,
) -> Result<Vec<u64>> {
    let mut truths: Vec<_> = queries.iter().map(|(_, rows)| rows.unwrap_or(0)).collect();
    let tables = (0..scope.tables.len()).map(Focus::Table);
    for focus in tables.chain([Focus::Joins]) {
        let (mut indexes, mut selects) = (Vec::new(), Vec::new());
        for (index, (select, count)) in queries.iter().enumerate() {
            if count.is_none() && select.focus() == focus {
                indexes.push(index);
                selects.push(select);
            }
        }
        let counts = label(
            context,
            scope,
            focus,
            &selects,
            (LabelMethod::Scan, seed),
            None,
        )?;
        for (index, count) in indexes.into_iter().zip(counts) {
            truths[index] = (count as f64 * scope.scale(focus)).round() as u64;
        }
    }
    Ok(truths)
}
