//! The file that `tune` writes and `report` reads, and what follows from it.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use monom_pipeline::fit::Epoch;
use monom_pipeline::options::Distance;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::files;
use crate::score_table::Scores;

pub const VERSION: u32 = 1;
/// A run may be chosen if its median Q-error is within this factor of the best.
const Q_ERROR_SLACK: f64 = 1.1;

#[derive(Serialize, Deserialize)]
pub struct Results {
    pub version: u32,
    pub tables: Vec<String>,
    /// The options that all runs share, by their names in SQL.
    pub options: Map<String, Value>,
    /// Of the labelled queries, so that resuming can tell that the data is the same.
    pub fingerprint: String,
    pub planned_runs: usize,
    pub test_queries: usize,
    pub test_pairs: usize,
    /// The true rows of the test queries whose estimates each evaluation keeps.
    pub truth: Vec<f64>,
    pub sweeps: Vec<Sweep>,
    pub postgres: Evaluation,
    pub runs: Vec<Run>,
}

/// One query, with one predicate loosened step by step.
#[derive(Serialize, Deserialize)]
pub struct Sweep {
    /// The loosest step.
    pub query: String,
    pub column: String,
    /// Each step's bound, and its true rows.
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

/// What differs between runs.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Setting {
    pub lambda: f64,
    pub distance: Distance,
    pub c: f64,
    pub hidden: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Run {
    #[serde(flatten)]
    pub setting: Setting,
    pub history: Vec<Epoch>,
    pub validation: Scores,
    pub test: Evaluation,
}

pub fn distance_name(distance: Distance) -> &'static str {
    match distance {
        Distance::Jaccard => "jaccard",
        Distance::Difference => "difference",
    }
}

impl Setting {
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
    /// The median Q-error on the validation queries; infinite if there were none.
    fn median(&self) -> f64 {
        self.validation.q_error_median.unwrap_or(f64::INFINITY)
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
            let foreign = || {
                format!(
                    "\"{}\" is not a results file of monom-trainer tune",
                    source.name
                )
            };
            let Versioned { version } = serde_json::from_slice(bytes).with_context(foreign)?;
            ensure!(
                version == VERSION,
                "\"{}\" has version {version}; this release reads {VERSION}",
                source.name
            );
            serde_json::from_slice(bytes).with_context(foreign)
        })
    }

    /// The runs at the chosen hidden size; the others are there to be timed.
    pub fn grid(&self) -> impl Iterator<Item = &Run> + Clone {
        let hidden = self.options.get("hidden").and_then(Value::as_u64);
        self.runs
            .iter()
            .filter(move |run| Some(run.setting.hidden as u64) == hidden)
    }

    pub fn baseline(&self) -> Option<&Run> {
        self.grid().find(|run| run.setting.lambda == 0.0)
    }

    /// The best validation MonoM among the runs near the best median Q-error.
    pub fn chosen(&self) -> Option<&Run> {
        let best = self.grid().map(Run::median).reduce(f64::min)?;
        most_monotone(
            self.grid()
                .filter(|run| run.median() <= best * Q_ERROR_SLACK),
        )
    }

    /// The run with the best MonoM for each lambda, as the paper reports them.
    pub fn best_by_lambda(&self) -> Vec<&Run> {
        let mut lambdas: Vec<f64> = self.grid().map(|run| run.setting.lambda).collect();
        lambdas.sort_by(f64::total_cmp);
        lambdas.dedup();
        let best =
            |lambda: f64| most_monotone(self.grid().filter(|run| run.setting.lambda == lambda));
        lambdas.into_iter().filter_map(best).collect()
    }

    /// Each lambda's best run, and the chosen one.
    pub fn highlights(&self) -> Vec<&Run> {
        let mut runs = self.best_by_lambda();
        runs.extend(
            self.chosen()
                .filter(|chosen| runs.iter().all(|run| run.setting != chosen.setting)),
        );
        runs
    }

    pub fn warnings(&self) -> Vec<String> {
        let highlights = self.highlights().into_iter();
        let one_sided = highlights.filter_map(|run| one_sided_loss(&run.setting, &run.history));
        one_sided.chain(self.worse_than_postgres()).collect()
    }

    /// Says so if the chosen run did clearly worse than PostgreSQL on the test queries.
    fn worse_than_postgres(&self) -> Option<String> {
        let (chosen, postgres) = (self.chosen()?, self.postgres.scores.q_errors()?);
        let warning = chosen
            .test
            .scores
            .q_errors()?
            .warning(&postgres, self.test_queries)?;
        Some(format!("at {}, {warning}", chosen.setting.name()))
    }

    /// PostgreSQL's scores on the test queries, and then those of the runs.
    pub fn scores_of(&self, runs: Vec<&Run>) -> Vec<(String, Scores)> {
        let runs = runs
            .into_iter()
            .map(|run| (run.setting.name(), run.test.scores));
        [("PostgreSQL".to_owned(), self.postgres.scores)]
            .into_iter()
            .chain(runs)
            .collect()
    }
}

/// Of equally monotone runs, the most accurate; of those, the first.
pub fn most_monotone<'a>(runs: impl Iterator<Item = &'a Run>) -> Option<&'a Run> {
    let monom = |run: &Run| run.validation.monom.unwrap_or(0.0);
    runs.min_by(|a, b| {
        monom(b)
            .total_cmp(&monom(a))
            .then(a.median().total_cmp(&b.median()))
    })
}

/// The paper's sign of a badly chosen lambda: only one part of the validation loss has fallen.
fn one_sided_loss(setting: &Setting, history: &[Epoch]) -> Option<String> {
    let (first, last) = (history.first()?.validation, history.last()?.validation);
    let q_error_fell = last.q_error < first.q_error;
    let regulariser_fell = last.regulariser < first.regulariser;
    let (falls, stays, remedy) = match (q_error_fell, regulariser_fell) {
        _ if setting.lambda == 0.0 => return None,
        (true, false) if last.regulariser > 0.0 => {
            ("Q-error", "regulariser", "another lambda or c")
        }
        (false, true) => ("regulariser", "Q-error", "a smaller lambda"),
        _ => return None,
    };
    Some(format!(
        "at {}, the validation loss's {falls} fell but its {stays} did not; try {remedy}",
        setting.name()
    ))
}

#[cfg(test)]
mod tests {
    use monom_pipeline::fit::Loss;

    use super::*;

    fn run(lambda: f64, hidden: usize, (median, monom): (f64, f64), last: (f64, f64)) -> Run {
        let epoch = |(q_error, regulariser): (f64, f64)| {
            let loss = Loss {
                loss: 0.0,
                q_error,
                regulariser,
            };
            Epoch {
                training: Loss::default(),
                validation: loss,
                seconds: 1.0,
            }
        };
        Run {
            setting: Setting {
                lambda,
                distance: Distance::Jaccard,
                c: 10.0,
                hidden,
            },
            history: vec![epoch((5.0, 0.5)), epoch(last)],
            validation: Scores {
                q_error_median: Some(median),
                monom: Some(monom),
                ..Scores::default()
            },
            test: untested(),
        }
    }

    fn untested() -> Evaluation {
        Evaluation {
            scores: Scores::default(),
            estimates: Vec::new(),
            sweeps: Vec::new(),
        }
    }

    #[test]
    fn the_choice_is_the_most_monotone_of_the_accurate_runs_and_one_sided_losses_are_named() {
        let results = Results {
            version: VERSION,
            tables: Vec::new(),
            options: Map::from_iter([("hidden".to_owned(), 8.into())]),
            fingerprint: String::new(),
            planned_runs: 5,
            test_queries: 0,
            test_pairs: 0,
            truth: Vec::new(),
            sweeps: Vec::new(),
            postgres: untested(),
            runs: vec![
                run(0.0, 8, (2.0, 0.7), (2.0, 0.9)),
                run(0.1, 8, (2.1, 0.8), (2.0, 0.6)),
                run(1.0, 8, (2.19, 0.9), (2.0, 0.1)),
                run(10.0, 8, (2.21, 0.99), (6.0, 0.1)),
                run(0.1, 16, (1.0, 1.0), (2.0, 0.1)),
            ],
        };
        assert_eq!(results.chosen().map(|run| run.setting.lambda), Some(1.0));
        let [low, high] = &results.warnings()[..] else {
            panic!("expected two warnings")
        };
        assert!(
            low.contains("lambda 0.1,") && low.contains("its regulariser did not"),
            "{low}"
        );
        assert!(
            high.contains("lambda 10,") && high.contains("its Q-error did not"),
            "{high}"
        );
    }
}
