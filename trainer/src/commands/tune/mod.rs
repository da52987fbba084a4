//! The `tune` command: runs the MonoM paper's experiments on one table, and saves the results after every run.

mod grid;
mod test_set;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context as _, Result, ensure};
use monom_models::table::TableModel;
use monom_pipeline::context::Context;
use monom_pipeline::error::Cause;
use monom_pipeline::options::{MAX_QUERIES, Options};
use monom_pipeline::queries::Select;
use monom_pipeline::record::TrainingRecord;
use monom_pipeline::scope::Scope;
use monom_pipeline::score::planner_estimates;
use monom_pipeline::train::{PreparedTable, UserWorkload};
use serde_json::{Map, Value, json};

use self::grid::Grid;
use self::test_set::TestSet;
use crate::commands::flags::{self, FitFlags, QueryFlags};
use crate::commands::generate::{FULL_PAIRS, FULL_QUERIES, LIGHT_QUERIES};
use crate::commands::{Outcome, report};
use crate::connection::Target;
use crate::database::subject::{Reader, Subject, single_subject, table_names};
use crate::files::results::{Hyperparameters, Results, Run, VERSION};
use crate::files::{self, Destination};
use crate::terminal::{self, score_table};

/// The fewest queries, and pairs, to train on: a tenth are held out, and choosing a run needs at least one of each.
const MIN_QUERIES: usize = 10;
const START_OVER_HINT: &str = "HINT:  Remove the file, or name another with --output.";

#[derive(clap::Args)]
#[command(
    after_help = "The defaults are the paper's: --architecture classic --hidden 256 --epochs 50 --batch-size 1024
--queries 5000 --pairs 5000. It also times half and twice the hidden units. No model is installed.
After an interruption, run the same command again to resume.

Examples:
  monom-trainer tune flights --output results.json --report report.html
  monom-trainer tune flights --lambda 0.1,1,10 --c 10000 --hidden 64 --output quick.json"
)]
pub struct Arguments {
    /// A table, written as in SQL
    table: String,
    /// Where to keep the results; runs that the file already holds are not repeated
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// Also write the page that the report command would
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    grid: Grid,
    /// Queries to score each run on
    #[arg(long, value_name = "N", default_value_t = FULL_QUERIES, value_parser = 1..=MAX_QUERIES)]
    test_queries: i64,
    /// Pairs to score each run on
    #[arg(long, value_name = "N", default_value_t = FULL_PAIRS, value_parser = 1..=MAX_QUERIES)]
    test_pairs: i64,
    #[command(flatten)]
    fit_flags: FitFlags,
    #[command(flatten)]
    query_flags: QueryFlags,
    #[command(flatten)]
    target: Target,
}

pub fn run(arguments: &Arguments) -> Result<Outcome> {
    let requested = with_paper_defaults(arguments.fit_flags.options(&arguments.query_flags));
    let plan = arguments.grid.runs(&requested)?;
    let shared = shared_options(&requested)?;
    let output = Destination::new(&arguments.output)?;
    let page = arguments
        .report
        .as_deref()
        .map(|path| Destination::new(path)?.distinct_from([&arguments.output]))
        .transpose()?;
    let earlier = earlier_results(&arguments.output, &shared)?;

    // Resolving rewrites `columns`, but the flags printed at the end should repeat what the user typed.
    let mut options = requested.clone();
    let reader = Reader::open(&arguments.target, &options)?;
    let context = reader.context();
    let subject = Subject {
        table: Some(arguments.table.clone()),
        joins: None,
    };
    let table = single_subject(reader.resolve(&subject, &mut options)?)?;
    let scope = reader.read(&table, &options)?;
    let prepared = PreparedTable::new(
        context,
        &scope,
        0,
        &options,
        &UserWorkload::default(),
        false,
    )?;
    let sizes = [arguments.test_queries, arguments.test_pairs].map(|size| size as usize);
    let mut test_set = TestSet::new(context, &scope, sizes, options.settings()?.seed)?;
    let labelled = (
        &prepared.held_out().truths,
        &test_set.workload.truths,
        test_set.workload.pairs.len(),
    );
    let digest = files::digest(json!([table_names(&scope), labelled]).to_string());
    let mut results = match earlier {
        Some(earlier) => earlier,
        None => Results {
            version: VERSION,
            tables: table_names(&scope),
            options: shared,
            digest: digest.clone(),
            planned_runs: 0,
            test_queries: test_set.workload.queries.len(),
            test_pairs: test_set.workload.pairs.len(),
            truth: test_set.plotted_truth(),
            sweeps: std::mem::take(&mut test_set.sweeps),
            postgres: test_set
                .evaluate(&mut |selects| planner_estimates(context, &scope, selects, false))?,
            runs: Vec::new(),
        },
    };
    ensure!(
        results.digest == digest,
        "\"{}\" holds runs on other rows or other test queries\n{START_OVER_HINT}",
        arguments.output.display()
    );
    // End the snapshot, so that hours of training do not hold back VACUUM.
    reader.session.end()?;

    let resumed = results.runs.len();
    let is_pending = |params: &_| results.runs.iter().all(|run| run.params != *params);
    let pending: Vec<_> = plan.into_iter().filter(is_pending).collect();
    results.planned_runs = resumed + pending.len();
    if resumed > 0 {
        terminal::notice(format!(
            "resuming; {resumed} of {} runs are finished",
            results.planned_runs
        ));
    }
    let bar = terminal::bar("runs", pending.len() as u64);
    for params in pending {
        match prepared.fit(context, &grid::options(&params, &options), Instant::now()) {
            Ok(model) => results
                .runs
                .push(evaluate_run(context, &scope, &test_set, params, &model)?),
            // A run that diverges is reported, and the other runs go on.
            Err(error) if error.cause == Cause::BadInput => {
                terminal::warn(format!("{}: {}", params.name(), error.message))
            }
            Err(error) => return Err(error.into()),
        }
        output.write(serde_json::to_vec(&results)?)?;
        bar.inc(1);
    }
    let outcome = summarise(&results, &requested, resumed)?;
    if let Some(page) = page {
        page.write(report::page(&results)?)?;
    }
    Ok(outcome)
}

/// Reads the results of an earlier `tune`, if the file exists. Fails if they were made with other options.
fn earlier_results(path: &Path, shared: &Map<String, Value>) -> Result<Option<Results>> {
    if !path.exists() {
        return Ok(None);
    }
    let earlier = Results::read(path)?;
    ensure!(
        earlier.options == *shared,
        "\"{}\" holds runs with other options: {}\n{START_OVER_HINT}",
        path.display(),
        Value::from(earlier.options)
    );
    Ok(Some(earlier))
}

fn with_paper_defaults(mut options: Options) -> Options {
    options
        .architecture
        .get_or_insert_with(|| "classic".to_owned());
    options.hidden.get_or_insert(256);
    options.epochs.get_or_insert(50);
    options.batch_size.get_or_insert(1024);
    let queries = *options.queries.get_or_insert(LIGHT_QUERIES);
    options.pairs.get_or_insert(queries);
    options
}

/// Returns the options that affect every run's weights, as the results file stores them.
fn shared_options(options: &Options) -> Result<Map<String, Value>> {
    let settings = options.settings()?;
    ensure!(
        settings.queries.min(settings.pairs) >= MIN_QUERIES,
        "tune needs at least {MIN_QUERIES} queries and {MIN_QUERIES} pairs"
    );
    let all = serde_json::to_value(settings)?;
    let names = [
        "architecture",
        "hidden",
        "epochs",
        "batch_size",
        "queries",
        "pairs",
        "seed",
    ];
    let columns = options
        .columns
        .as_ref()
        .map(|columns| ("columns".to_owned(), json!(columns)));
    Ok(names
        .into_iter()
        .map(|name| (name.to_owned(), all[name].clone()))
        .chain(columns)
        .collect())
}

/// Scores a trained model on the test queries, and adds its training history and validation scores.
fn evaluate_run(
    context: Context,
    scope: &Scope,
    test_set: &TestSet,
    params: Hyperparameters,
    model: &TableModel,
) -> Result<Run> {
    let TrainingRecord { history, score, .. } =
        TrainingRecord::from_json(&model.description.training)?;
    let rows =
        |select: &&Select| model.estimate(&select.scans[0].query) * scope.scale(select.focus());
    let test = test_set.evaluate(&mut |selects| context.map("scoring", selects, 256, rows))?;
    Ok(Run {
        params,
        history,
        validation: score.into(),
        test,
    })
}

/// Formats the scores, and the flags with which `train` repeats the chosen run. Prints any warnings.
fn summarise(results: &Results, options: &Options, resumed: usize) -> Result<Outcome> {
    let chosen = results.chosen().context("no run finished")?;
    let warnings = results.warnings();
    warnings.iter().for_each(terminal::warn);
    let chosen_flags = flags::to_arguments(&grid::options(&chosen.params, options));
    let mut estimators = vec![
        ("postgres", results.postgres.scores),
        ("chosen", chosen.test.scores),
    ];
    estimators.extend(results.baseline().map(|run| ("baseline", run.test.scores)));
    Ok(Outcome {
        text: format!(
            "On {} test queries and {} pairs:\n{}\n\nChosen: {}",
            results.test_queries,
            results.test_pairs,
            score_table::text(&results.named_scores(results.highlights())),
            flags::shell_command(&chosen_flags),
        ),
        json: json!({
            "runs": results.runs.len(),
            "resumed": resumed,
            "chosen": chosen.params,
            "flags": chosen_flags,
            "scores": score_table::json(&estimators),
            "warnings": warnings,
        }),
    })
}
