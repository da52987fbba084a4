//! The results file that `tune` writes and `report` reads, and the rule that chooses the best run.

use std::cmp::Ordering;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use monom_pipeline::fit::Epoch;
use monom_pipeline::options::Distance;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::files;
use crate::terminal::score_table::Scores;

pub const VERSION: u32 = 1;
/// A run may be chosen if its median Q-error is within this factor of the best.
const Q_ERROR_SLACK: f64 = 1.1;

#[derive(Serialize, Deserialize)]
pub struct Results {
    pub version: u32,
    pub tables: Vec<String>,
    /// The options that are the same for all runs, by their names in SQL.
    pub options: Map<String, Value>,
    /// A digest of the table's name and the true row counts. Resuming requires the same data, and checks it by this.
    #[serde(rename = "fingerprint")]
    pub digest: String,
    pub planned_runs: usize,
    pub test_queries: usize,
    pub test_pairs: usize,
    /// The true row counts of the first test queries, matching each `Evaluation::estimates`.
    pub truth: Vec<f64>,
    pub sweeps: Vec<Sweep>,
    pub postgres: Evaluation,
    pub runs: Vec<Run>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub short_runs: Vec<ShortRun>,
}

/// One query, with one predicate loosened step by step.
#[derive(Serialize, Deserialize)]
pub struct Sweep {
    /// The SQL of the loosest step.
    pub query: String,
    pub column: String,
    /// The predicate's upper bound at each step.
    pub values: Vec<String>,
    pub truth: Vec<f64>,
}

/// How one estimator did on the test queries.
#[derive(Serialize, Deserialize)]
pub struct Evaluation {
    pub scores: Scores,
    pub estimates: Vec<f64>,
    pub sweeps: Vec<Vec<f64>>,
}

/// The options that `tune` varies between runs.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Hyperparameters {
    pub lambda: f64,
    pub distance: Distance,
    pub c: f64,
    pub hidden: usize,
}

/// One training run: its loss by epoch, and its scores.
#[derive(Serialize, Deserialize)]
pub struct Run {
    #[serde(flatten)]
    pub params: Hyperparameters,
    pub history: Vec<Epoch>,
    pub validation: Scores,
    pub test: Evaluation,
}

/// A run of successive halving with fewer epochs, which only decides whether its setting gets a longer one.
#[derive(Serialize, Deserialize)]
pub struct ShortRun {
    #[serde(flatten)]
    pub params: Hyperparameters,
    pub epochs: usize,
    pub validation: Scores,
}

pub fn distance_name(distance: Distance) -> &'static str {
    match distance {
        Distance::Jaccard => "jaccard",
        Distance::Difference => "difference",
    }
}

impl Hyperparameters {
    pub fn name(&self) -> String {
        if self.lambda == 0.0 {
            return "lambda 0".to_owned();
        }
        format!(
            "lambda {}, {}, c {}",
            self.lambda,
            distance_name(self.distance),
            self.c
        )
    }
}

impl Run {
    /// Returns a warning if the regulariser cost accuracy or gained no order, beside the `baseline` without it. The
    /// paper asks whether both terms of the loss fall, but an untrained network's regulariser can start low.
    fn failure(&self, baseline: &Run) -> Option<String> {
        let [own, without] = [self, baseline].map(|run| &run.validation);
        let (what, remedy) = match (own.monom?, without.monom?) {
            _ if self.params.lambda == 0.0 => return None,
            _ if median_q_error(own) > Q_ERROR_SLACK * median_q_error(without) => (
                format!(
                    "median Q-error is {:.3}, against {:.3}",
                    median_q_error(own),
                    median_q_error(without)
                ),
                "a smaller lambda",
            ),
            (own, without) if own <= without && own < 1.0 => (
                format!("MonoM is {own:.3}, against {without:.3}"),
                "another lambda or c",
            ),
            _ => return None,
        };
        Some(format!(
            "at {}, the validation {what} without the regulariser; try {remedy}",
            self.params.name()
        ))
    }
}

impl Results {
    pub fn read(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        files::read(path, |source| {
            let bytes = source
                .bytes
                .strip_prefix("\u{feff}".as_bytes())
                .unwrap_or(source.bytes);
            let wrong_format = || {
                format!(
                    "\"{}\" is not a results file of monom-trainer tune",
                    source.name
                )
            };
            let Versioned { version } = serde_json::from_slice(bytes).with_context(wrong_format)?;
            ensure!(
                version == VERSION,
                "\"{}\" has version {version}; this release reads {VERSION}",
                source.name
            );
            serde_json::from_slice(bytes).with_context(wrong_format)
        })
    }

    /// Returns the runs at the requested hidden size. Runs at other sizes only measure training time.
    pub fn grid(&self) -> impl Iterator<Item = &Run> + Clone {
        let hidden = self.options.get("hidden").and_then(Value::as_u64);
        self.runs
            .iter()
            .filter(move |run| Some(run.params.hidden as u64) == hidden)
    }

    /// Returns the run without the regulariser.
    pub fn baseline(&self) -> Option<&Run> {
        self.grid().find(|run| run.params.lambda == 0.0)
    }

    pub fn chosen(&self) -> Option<&Run> {
        choose(self.grid(), |run| &run.validation)
    }

    /// Returns a run's name, which says so if it is the chosen one.
    pub fn name_of(&self, run: &Run) -> String {
        match self
            .chosen()
            .is_some_and(|chosen| chosen.params == run.params)
        {
            true => format!("{} (chosen)", run.params.name()),
            false => run.params.name(),
        }
    }

    pub fn short_run(&self, params: Hyperparameters, epochs: usize) -> Option<&ShortRun> {
        let mut runs = self.short_runs.iter();
        runs.find(|run| run.params == params && run.epochs == epochs)
    }

    /// Returns the run with the best MonoM for each lambda, as the MonoM paper reports them.
    pub fn best_by_lambda(&self) -> Vec<&Run> {
        let mut lambdas: Vec<f64> = self.grid().map(|run| run.params.lambda).collect();
        lambdas.sort_by(f64::total_cmp);
        lambdas.dedup();
        let best =
            |lambda: f64| most_monotone(self.grid().filter(|run| run.params.lambda == lambda));
        lambdas.into_iter().filter_map(best).collect()
    }

    /// Returns each lambda's best run, and the chosen run.
    pub fn highlights(&self) -> Vec<&Run> {
        let mut runs = self.best_by_lambda();
        runs.extend(
            self.chosen()
                .filter(|chosen| runs.iter().all(|run| run.params != chosen.params)),
        );
        runs
    }

    pub fn warnings(&self) -> Vec<String> {
        let highlights = self.highlights().into_iter();
        let failures = highlights.filter_map(|run| run.failure(self.baseline()?));
        failures.chain(self.worse_than_postgres()).collect()
    }

    /// Returns a warning if the chosen run did clearly worse than PostgreSQL on the test queries.
    fn worse_than_postgres(&self) -> Option<String> {
        let (chosen, postgres) = (self.chosen()?, self.postgres.scores.q_errors()?);
        let warning = chosen
            .test
            .scores
            .q_errors()?
            .warning(&postgres, self.test_queries)?;
        Some(format!("at {}, {warning}", chosen.params.name()))
    }

    /// Returns the named test scores of PostgreSQL, and then of each run.
    pub fn named_scores(&self, runs: Vec<&Run>) -> Vec<(String, Scores)> {
        let runs = runs
            .into_iter()
            .map(|run| (self.name_of(run), run.test.scores));
        [("PostgreSQL".to_owned(), self.postgres.scores)]
            .into_iter()
            .chain(runs)
            .collect()
    }
}

/// Returns the run with the best validation MonoM among those within `Q_ERROR_SLACK` of the best median Q-error.
pub fn choose<'a, R>(
    runs: impl Iterator<Item = &'a R> + Clone,
    validation: fn(&R) -> &Scores,
) -> Option<&'a R> {
    let median = |run: &R| median_q_error(validation(run));
    let best = runs.clone().map(median).reduce(f64::min)?;
    let accurate = runs.filter(|run| median(run) <= best * Q_ERROR_SLACK);
    accurate.min_by(|a, b| by_monotonicity(validation(a), validation(b)))
}

/// Returns the run with the best validation MonoM.
pub fn most_monotone<'a>(runs: impl Iterator<Item = &'a Run>) -> Option<&'a Run> {
    runs.min_by(|a, b| by_monotonicity(&a.validation, &b.validation))
}

/// Orders scores from the best MonoM down. Ties go to the lower median Q-error.
fn by_monotonicity(a: &Scores, b: &Scores) -> Ordering {
    let monom = |scores: &Scores| scores.monom.unwrap_or(0.0);
    let by_median = median_q_error(a).total_cmp(&median_q_error(b));
    monom(b).total_cmp(&monom(a)).then(by_median)
}

/// Returns the median Q-error, or infinity if there were no queries.
fn median_q_error(scores: &Scores) -> f64 {
    scores.q_error_median.unwrap_or(f64::INFINITY)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(lambda: f64, hidden: usize, (median, monom): (f64, f64)) -> Run {
        Run {
            params: Hyperparameters {
                lambda,
                distance: Distance::Jaccard,
                c: 10.0,
                hidden,
            },
            history: Vec::new(),
            validation: Scores {
                q_error_median: Some(median),
                monom: Some(monom),
                ..Scores::default()
            },
            test: empty_evaluation(),
        }
    }

    fn empty_evaluation() -> Evaluation {
        Evaluation {
            scores: Scores::default(),
            estimates: Vec::new(),
            sweeps: Vec::new(),
        }
    }

    #[test]
    fn chooses_the_most_monotone_accurate_run_and_judges_each_lambda_against_the_baseline() {
        let results = Results {
            version: VERSION,
            tables: Vec::new(),
            options: Map::from_iter([("hidden".to_owned(), 8.into())]),
            digest: String::new(),
            planned_runs: 5,
            test_queries: 0,
            test_pairs: 0,
            truth: Vec::new(),
            sweeps: Vec::new(),
            postgres: empty_evaluation(),
            short_runs: Vec::new(),
            runs: vec![
                run(0.0, 8, (2.0, 0.7)),
                run(0.1, 8, (2.1, 0.65)),
                run(1.0, 8, (2.19, 0.9)),
                run(10.0, 8, (2.21, 0.99)),
                run(0.1, 16, (1.0, 1.0)),
            ],
        };
        assert_eq!(results.chosen().map(|run| run.params.lambda), Some(1.0));
        let [low, high] = &results.warnings()[..] else {
            panic!("expected two warnings")
        };
        assert!(
            low.contains("lambda 0.1,") && low.contains("MonoM is 0.650, against 0.700"),
            "{low}"
        );
        assert!(
            high.contains("lambda 10,") && high.contains("Q-error is 2.210, against 2.000"),
            "{high}"
        );
    }
}
