//! `tune`: the paper's experiments on one table, saved after every run.

mod grid;
mod trial;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context as _, Result, ensure};
use monom_models::table::TableModel;
use monom_pipeline::context::Context;
use monom_pipeline::error::Cause;
use monom_pipeline::options::{MOST_QUERIES, Options};
use monom_pipeline::queries::Select;
use monom_pipeline::record::Record;
use monom_pipeline::scope::Scope;
use monom_pipeline::score::planned;
use monom_pipeline::train::{Given, PreparedTable};
use serde_json::{Map, Value, json};

use self::grid::Grid;
use self::trial::Trial;
use crate::connection::Target;
use crate::files::{self, Destination};
use crate::flags::{self, Drawing, Fitting};
use crate::generate::{FULL, LIGHT};
use crate::outcome::Outcome;
use crate::results::{Results, Run, Setting, VERSION};
use crate::subject::{Reader, Subject, only_one, table_names};
use crate::{report, score_table, terminal};

/// A tenth of the queries and of the pairs validate, and a choice needs at least one of each.
const FEWEST: usize = 10;
const START_AFRESH: &str = "HINT:  Remove the file, or name another with --output.";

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
    #[arg(long, value_name = "N", default_value_t = FULL[0], value_parser = 1..=MOST_QUERIES)]
    test_queries: i64,
    /// Pairs to score each run on
    #[arg(long, value_name = "N", default_value_t = FULL[1], value_parser = 1..=MOST_QUERIES)]
    test_pairs: i64,
    #[command(flatten)]
    fitting: Fitting,
    #[command(flatten)]
    drawing: Drawing,
    #[command(flatten)]
    target: Target,
}

pub fn run(arguments: &Arguments) -> Result<Outcome> {
    let typed_options = with_paper_defaults(arguments.fitting.options(&arguments.drawing));
    let plan = arguments.grid.settings(&typed_options)?;
    let shared = shared_options(&typed_options)?;
    let output = Destination::new(&arguments.output)?;
    let page = arguments
        .report
        .as_deref()
        .map(|path| Destination::new(path)?.apart_from([&arguments.output]))
        .transpose()?;
    let earlier = earlier_results(&arguments.output, &shared)?;

    let mut options = typed_options.clone();
    let reader = Reader::open(&arguments.target, &options)?;
    let context = reader.context();
    let subject = Subject {
        table: Some(arguments.table.clone()),
        joins: None,
    };
    let scope = reader.read(&only_one(reader.find(&subject, &mut options)?)?, &options)?;
    let prepared = PreparedTable::new(context, &scope, 0, &options, &Given::default(), false)?;
    let sizes = [arguments.test_queries, arguments.test_pairs].map(|size| size as usize);
    let mut trial = Trial::new(context, &scope, sizes, options.settings()?.seed)?;
    let labelled = (
        &prepared.held_out().truths,
        &trial.exam.truths,
        trial.exam.pairs.len(),
    );
    let fingerprint = files::fingerprint(json!([table_names(&scope), labelled]).to_string());
    let mut results = match earlier {
        Some(earlier) => earlier,
        None => Results {
            version: VERSION,
            tables: table_names(&scope),
            options: shared,
            fingerprint: fingerprint.clone(),
            planned_runs: 0,
            test_queries: trial.exam.queries.len(),
            test_pairs: trial.exam.pairs.len(),
            truth: trial.plotted_truth(),
            sweeps: std::mem::take(&mut trial.sweeps),
            postgres: trial.evaluate(&mut |selects| planned(context, &scope, selects, false))?,
            runs: Vec::new(),
        },
    };
    ensure!(
        results.fingerprint == fingerprint,
        "\"{}\" holds runs on other rows or other test queries\n{START_AFRESH}",
        arguments.output.display()
    );
    // Hours of fitting must not hold back VACUUM.
    reader.session.end()?;

    let resumed = results.runs.len();
    let is_pending = |setting: &Setting| results.runs.iter().all(|run| run.setting != *setting);
    let pending: Vec<Setting> = plan.into_iter().filter(is_pending).collect();
    results.planned_runs = resumed + pending.len();
    if resumed > 0 {
        terminal::notice(format!(
            "resuming; {resumed} of {} runs are finished",
            results.planned_runs
        ));
    }
    let bar = terminal::bar("runs", pending.len() as u64);
    for setting in pending {
        match prepared.fit(context, &grid::options(&setting, &options), Instant::now()) {
            Ok(model) => results
                .runs
                .push(examine(context, &scope, &trial, setting, &model)?),
            // One setting that diverges is a finding, and no reason to lose the others.
            Err(error) if error.cause == Cause::BadInput => {
                terminal::warn(format!("{}: {}", setting.name(), error.message))
            }
            Err(error) => return Err(error.into()),
        }
        output.write(serde_json::to_vec(&results)?)?;
        bar.inc(1);
    }
    let outcome = conclude(&results, &typed_options, resumed)?;
    if let Some(page) = page {
        page.write(report::page(&results)?)?;
    }
    Ok(outcome)
}

/// What an earlier command left in the file, if any. Its runs must have had the same options.
fn earlier_results(path: &Path, shared: &Map<String, Value>) -> Result<Option<Results>> {
    if !path.exists() {
        return Ok(None);
    }
    let earlier = Results::read(path)?;
    ensure!(
        earlier.options == *shared,
        "\"{}\" holds runs with other options: {}\n{START_AFRESH}",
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
    let queries = *options.queries.get_or_insert(LIGHT[0]);
    options.pairs.get_or_insert(queries);
    options
}

/// The options that bear on every run's weights.
fn shared_options(options: &Options) -> Result<Map<String, Value>> {
    let settings = options.settings()?;
    ensure!(
        settings.queries.min(settings.pairs) >= FEWEST,
        "tune needs at least {FEWEST} queries and {FEWEST} pairs"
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

/// A fitted model's run: its history, and its scores on the validation and the test queries.
fn examine(
    context: Context,
    scope: &Scope,
    trial: &Trial,
    setting: Setting,
    model: &TableModel,
) -> Result<Run> {
    let Record { history, score, .. } = Record::from_json(&model.description.training)?;
    let rows =
        |select: &&Select| model.estimate(&select.scans[0].query) * scope.scale(select.focus());
    let test = trial.evaluate(&mut |selects| context.map("scoring", selects, 256, rows))?;
    Ok(Run {
        setting,
        history,
        validation: score.into(),
        test,
    })
}

/// The scores, and the flags with which `train` repeats the chosen run.
fn conclude(results: &Results, options: &Options, resumed: usize) -> Result<Outcome> {
    let chosen = results.chosen().context("no run finished")?;
    let warnings = results.warnings();
    warnings.iter().for_each(terminal::warn);
    let chosen_flags = flags::to_arguments(&grid::options(&chosen.setting, options));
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
            score_table::text(&results.scores_of(results.highlights())),
            flags::for_shell(&chosen_flags),
        ),
        json: json!({
            "runs": results.runs.len(),
            "resumed": resumed,
            "chosen": chosen.setting,
            "flags": chosen_flags,
            "scores": score_table::json(&estimators),
            "warnings": warnings,
        }),
    })
}
