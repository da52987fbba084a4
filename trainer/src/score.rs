//! `score`: PostgreSQL, the installed model and any other estimator, on the same queries.

use std::path::PathBuf;

use anyhow::Result;
use monom_pipeline::comparable::Comparable;
use monom_pipeline::context::Context;
use monom_pipeline::grouped::GroupedWorkload;
use monom_pipeline::label::label;
use monom_pipeline::options::{Labels, Options};
use monom_pipeline::queries::Select;
use monom_pipeline::scope::{Focus, Scope};
use monom_pipeline::score::{LabelledWorkload, Monom, QErrors, Score, planned};
use monom_pipeline::workload::file::read_predictions;
use serde_json::json;

use crate::connection::Target;
use crate::extension::Extension;
use crate::flags::Drawing;
use crate::outcome::Outcome;
use crate::score_table::Scores;
use crate::subject::{Found, Reader, Subject, only_one};
use crate::workload::{self, Usable};
use crate::{files, score_table, terminal};

const FRESH_QUERIES: i64 = 1000;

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
    files: workload::Files,
    /// Another estimator's rows for the workload's queries, one number a line
    #[arg(long, value_name = "FILE", requires = "workload", conflicts_with_all = ["queries", "pairs"])]
    predictions: Option<PathBuf>,
    #[command(flatten)]
    drawing: Drawing,
    #[command(flatten)]
    target: Target,
}

pub fn run(arguments: &Arguments) -> Result<Outcome> {
    let workload = arguments.files.read()?;
    let predictions = match (&arguments.predictions, &workload) {
        (Some(path), Some(workload)) => Some(files::read(path, |source| {
            read_predictions(source, &workload.entries)
        })?),
        _ => None,
    };
    let mut options = Options {
        // One query is enough to let `queries` be 0.
        workload: workload.as_ref().map(|_| vec![String::new()]),
        ..arguments.drawing.options()
    };
    let queries =
        *options
            .queries
            .get_or_insert(if workload.is_some() { 0 } else { FRESH_QUERIES });
    options.pairs.get_or_insert(queries);
    let settings = options.settings()?;
    let reader = Reader::open(&arguments.target, &options)?;
    let context = reader.context();
    let installed_joins = || match Extension::find(context.database)? {
        Some(extension) => extension.joins(context.database),
        None => Ok(Vec::new()),
    };
    let found =
        only_one(reader.find_with_default(&arguments.subject, &mut options, installed_joins)?)?;
    let installed = installed(context, &found.tables())?;
    if let (Some(extension), Found::Table(table)) = (&installed, &found)
        && options.columns.is_none()
        && workload.is_none()
    {
        let learned = extension.columns(context.database, *table)?;
        options.columns = (!learned.is_empty()).then_some(learned);
    }
    // As in monom_score(), another seed than training's centres the queries on other rows.
    let scope = reader.read(
        &found,
        &Options {
            seed: Some(!settings.seed as i64),
            ..options
        },
    )?;

    let usable = workload.as_ref().map_or_else(
        || Ok(Usable::default()),
        |workload| workload.bind(context, &scope),
    )?;
    let truths = truths(context, &scope, &usable.given.queries, settings.seed)?;
    let sizes = [settings.queries, settings.pairs];
    let mut exam = LabelledWorkload::fresh(
        context,
        &scope,
        scope.focus(),
        Vec::new(),
        sizes,
        settings.seed,
    )?;
    exam.queries
        .extend(usable.given.queries.into_iter().map(|(select, _)| select));
    exam.truths.extend(&truths);
    exam.pairs.extend(usable.given.pairs);

    let grouped = GroupedWorkload::fresh(
        context,
        &scope,
        scope.focus(),
        settings.queries,
        settings.seed,
    )?;

    let planner = |with_monom: bool| -> Result<Scores> {
        let score = exam.score(&mut |selects| planned(context, &scope, selects, with_monom))?;
        Ok(Scores::from(score).with_groups(grouped.score(context, with_monom)?))
    };
    let mut estimators = vec![("postgres", planner(false)?)];
    if installed.is_some() {
        estimators.push(("monom", planner(true)?));
    }
    if let Some(predictions) = predictions {
        let rows: Vec<f64> = usable.positions.iter().map(|at| predictions[*at]).collect();
        let monom = Monom::of(usable.pairs.iter().map(|&(loose, tight)| Comparable {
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
    let (queries, pairs) = (exam.queries.len(), exam.pairs.len());
    Ok(Outcome {
        text: format!(
            "On {queries} queries and {pairs} pairs:\n{}",
            score_table::text(&estimators)
        ),
        json: json!({ "queries": queries, "pairs": pairs, "scores": score_table::json(&estimators) }),
    })
}

/// The extension, if it holds a model of any of the tables.
fn installed(context: Context, tables: &[u32]) -> Result<Option<Extension>> {
    let extension = Extension::find(context.database)?;
    let states = match &extension {
        Some(extension) => extension.states(context.database, tables)?,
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

/// Each query's count: the file's if it has one, and else ours.
fn truths(
    context: Context,
    scope: &Scope,
    queries: &[(Select, Option<u64>)],
    seed: u64,
) -> Result<Vec<u64>> {
    let mut truths: Vec<u64> = queries
        .iter()
        .map(|(_, count)| count.unwrap_or(0))
        .collect();
    for focus in (0..scope.tables.len())
        .map(Focus::Table)
        .chain([Focus::Joins])
    {
        let uncounted = queries
            .iter()
            .enumerate()
            .filter(|(_, (select, count))| count.is_none() && select.focus() == focus);
        let (places, selects): (Vec<usize>, Vec<&Select>) =
            uncounted.map(|(at, (select, _))| (at, select)).unzip();
        let counts = label(context, scope, focus, &selects, (Labels::Scan, seed), None)?;
        for (at, count) in places.into_iter().zip(counts) {
            truths[at] = (count as f64 * scope.scale(focus)).round() as u64;
        }
    }
    Ok(truths)
}
