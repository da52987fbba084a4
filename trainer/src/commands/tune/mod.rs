//! The `tune` command: runs the MonoM paper's experiments on a table or on joins, and saves the results after every run.

mod grid;
mod halving;
mod search;
mod test_set;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use monom_pipeline::options::{MAX_QUERIES, Options};
use monom_pipeline::score::planner_estimates;
use monom_pipeline::train::{Experiment, UserWorkload};
use serde_json::{Map, Value, json};

use self::grid::Grid;
use self::search::{Method, Search};
use self::test_set::TestSet;
use crate::commands::flags::{self, FitFlags, QueryFlags};
use crate::commands::generate::{FULL_PAIRS, FULL_QUERIES, LIGHT_QUERIES};
use crate::commands::{Outcome, report};
use crate::connection::Target;
use crate::database::subject::{Reader, Subject, single_subject, table_names};
use crate::files::results::{Results, VERSION};
use crate::files::{self, Destination};
use crate::terminal::{self, score_table};
use crate::workload::{Workload, WorkloadFiles};

const START_OVER_HINT: &str = "HINT:  Remove the file, or name another with --output.";

#[derive(clap::Args)]
#[command(
    after_help = "The defaults are the paper's: --architecture classic --hidden 256 --epochs 50 --batch-size 1024
--queries 5000 --pairs 5000. A file of queries or of pairs replaces the generated ones. The grid also times half
and twice the hidden units. No model is installed. After an interruption, run the same command again to resume.

Examples:
  monom-trainer tune flights --output results.json --report report.html
  monom-trainer tune flights --search halving --hidden 64 --output quick.json
  monom-trainer tune --joins --workload light.csv --workload-pairs light.cmp \\
      --test-workload full.csv --test-workload-pairs full.cmp --output results.json"
)]
pub struct Arguments {
    #[command(flatten)]
    subject: Subject,
    /// Where to keep the results; runs that the file already holds are not repeated. - is standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: PathBuf,
    /// Also write the page that the report command would
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    grid: Grid,
    /// How to search the grid
    #[arg(long, value_name = "METHOD", default_value = "grid")]
    search: Method,
    #[command(flatten)]
    workload_files: WorkloadFiles,
    /// Your own queries to score each run on, as for --workload
    #[arg(long, value_name = "FILE", num_args = 1..)]
    test_workload: Vec<PathBuf>,
    /// Comparable pairs among the test queries
    #[arg(long, value_name = "FILE", num_args = 1.., requires = "test_workload")]
    test_workload_pairs: Vec<PathBuf>,
    /// Queries to generate and score each run on [default: 81555]
    #[arg(long, value_name = "N", value_parser = 0..=MAX_QUERIES)]
    test_queries: Option<i64>,
    /// Pairs to generate and score each run on [default: 90028]
    #[arg(long, value_name = "N", value_parser = 0..=MAX_QUERIES)]
    test_pairs: Option<i64>,
    #[command(flatten)]
    fit_flags: FitFlags,
    #[command(flatten)]
    query_flags: QueryFlags,
}

pub fn run(mut arguments: Arguments, target: &Target) -> Result<Outcome> {
    let test_lists = [
        &mut arguments.test_workload,
        &mut arguments.test_workload_pairs,
    ];
    let lists = arguments
        .workload_files
        .lists()
        .into_iter()
        .chain(test_lists);
    arguments.subject.take_table_from(lists);
    arguments.subject.require();
    let training = arguments.workload_files.read()?;
    let test_files = WorkloadFiles {
        workload: arguments.test_workload.clone(),
        workload_pairs: arguments.test_workload_pairs.clone(),
    };
    let test = test_files.read()?;
    let workloads = || training.iter().chain(&test);
    let requested = arguments.requested_options(training.as_ref());
    let plan = arguments.grid.plan(&requested)?;
    let shared = shared_options(&requested)?;
    let inputs = || workloads().flat_map(Workload::paths);
    let output = Destination::new(&arguments.output)?.distinct_from(inputs())?;
    let page = |path| Destination::new(path)?.distinct_from(inputs().chain([&arguments.output]));
    let page = arguments.report.as_deref().map(page).transpose()?;
    let earlier = earlier_results(&output, &shared)?;
    let has_found_joins = arguments.subject.is_bare_joins() && workloads().next().is_some();
    if has_found_joins {
        let conditions = BTreeSet::from_iter(workloads().flat_map(Workload::join_conditions));
        arguments.subject.joins = Some(Vec::from_iter(conditions));
    }

    // Resolving rewrites `columns`, but the flags printed at the end should repeat what the user typed.
    let mut options = requested.clone();
    let reader = Reader::open(target, &options)?;
    let context = reader.context();
    let subject = match reader.resolve(&arguments.subject, &mut options) {
        Err(error) if has_found_joins => {
            return Err(error.context("cannot take the joins from the workloads"));
        }
        resolved => single_subject(resolved?)?,
    };
    let scope = reader.read(&subject, &options)?;
    let usable = |workload: &Option<Workload>| match workload {
        Some(workload) => {
            workload.report_date_order(context.database)?;
            workload.usable(context, &scope)
        }
        None => Ok(UserWorkload::default()),
    };
    let (given_training, given_test) = (usable(&training)?, usable(&test)?);
    let experiment = Experiment::new(context, &scope, &options, &given_training)?;
    let held_out = experiment.held_out();
    ensure!(
        !held_out.queries.is_empty() && !held_out.pairs.is_empty(),
        "tune needs at least two different training queries and two different pairs, to hold some out for validation"
    );
    let (sizes, seed) = (arguments.test_sizes(), options.settings()?.seed);
    let mut test_set = TestSet::new(context, &scope, &experiment, given_test, sizes, seed)?;
    let labels = [experiment.training(), held_out, &test_set.workload]
        .map(|part| (&part.truths, part.pairs.len()));
    let digest = files::digest(json!([table_names(&scope), labels]).to_string());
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
            short_runs: Vec::new(),
        },
    };
    ensure!(
        results.digest == digest,
        "\"{}\" holds runs on other rows or other queries\n{START_OVER_HINT}",
        output.name()
    );
    // End the snapshot, so that hours of training do not hold back VACUUM.
    reader.session.end()?;

    let resumed = results.runs.len();
    let search = Search {
        context,
        experiment: &experiment,
        test_set: &test_set,
        options: &options,
        output: &output,
    };
    search.run(arguments.search, plan, &mut results)?;
    if output.is_standard_output() {
        output.write(serde_json::to_vec(&results)?)?;
    }
    let outcome = summarise(&results, &requested, arguments.input_flags(), resumed)?;
    if let Some(page) = page {
        page.write(report::page(&results)?)?;
    }
    Ok(outcome)
}

impl Arguments {
    /// Returns the options of every run: the user's, and otherwise the paper's.
    fn requested_options(&self, workload: Option<&Workload>) -> Options {
        let files = &self.workload_files;
        let given = self.fit_flags.options(&self.query_flags);
        let pairs = given
            .queries
            .filter(|&count| count > 0)
            .unwrap_or(LIGHT_QUERIES);
        given.or(Options {
            workload: workload.map(Workload::texts_to_store),
            architecture: Some("classic".to_owned()),
            hidden: Some(256),
            epochs: Some(50),
            batch_size: Some(1024),
            queries: Some(unless_given(&files.workload, LIGHT_QUERIES)),
            pairs: Some(unless_given(&files.workload_pairs, pairs)),
            ..Options::default()
        })
    }

    /// Returns how many test queries and test pairs to generate.
    fn test_sizes(&self) -> [usize; 2] {
        let queries = self
            .test_queries
            .unwrap_or(unless_given(&self.test_workload, FULL_QUERIES));
        let pairs = self
            .test_pairs
            .unwrap_or(unless_given(&self.test_workload_pairs, FULL_PAIRS));
        [queries as usize, pairs as usize]
    }

    /// Returns the flags that give `train` the same joins and training files.
    fn input_flags(&self) -> Vec<String> {
        let files = |flag: &str, paths: &[PathBuf]| {
            Vec::from_iter(
                paths
                    .iter()
                    .map(|path| format!("{flag}={}", path.display())),
            )
        };
        let joins = self.subject.joins.iter();
        let joins =
            joins.flat_map(|conditions| [&["--joins".to_owned()], &conditions[..]].concat());
        joins
            .chain(files("--workload", &self.workload_files.workload))
            .chain(files(
                "--workload-pairs",
                &self.workload_files.workload_pairs,
            ))
            .collect()
    }
}

/// Returns how many queries or pairs to generate by default, which is none if `files` give them.
fn unless_given(files: &[PathBuf], count: i64) -> i64 {
    if files.is_empty() { count } else { 0 }
}

/// Reads the results of an earlier `tune`, if the file exists. Fails if they were made with other options.
fn earlier_results(output: &Destination, shared: &Map<String, Value>) -> Result<Option<Results>> {
    let path = &output.path;
    if output.is_standard_output() || !path.exists() {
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

/// Returns the options that affect every run's weights, as the results file stores them.
fn shared_options(options: &Options) -> Result<Map<String, Value>> {
    let settings = options.settings()?;
    let consistency = (settings.consistency > 0.0)
        .then(|| ("consistency".to_owned(), json!(settings.consistency)));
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
        .chain(consistency)
        .collect())
}

/// Formats the scores, and the flags with which `train` repeats the chosen run, after those for its inputs. Prints any warnings.
fn summarise(
    results: &Results,
    options: &Options,
    mut chosen_flags: Vec<String>,
    resumed: usize,
) -> Result<Outcome> {
    let chosen = results.chosen().context("no run finished")?;
    let warnings = results.warnings();
    warnings.iter().for_each(terminal::warn);
    chosen_flags.extend(flags::to_arguments(&grid::options(&chosen.params, options)));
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
