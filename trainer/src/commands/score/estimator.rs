//! What each estimator says of the queries, and the scores that follow from it.

use anyhow::Result;
use monom_pipeline::comparable::Comparable;
use monom_pipeline::score::{Estimates, QErrors, Score};
use monom_pipeline::workload::reason::Usable;

use crate::terminal::score_table::Scores;
use crate::workload::Workload;

pub struct Estimator {
    pub name: &'static str,
    /// For each query of the workload, the estimated rows or why there are none.
    pub given: Vec<Usable<f64>>,
    pub generated: GeneratedScore,
}

/// How an estimator did on the generated queries, pairs, rule checks and groups.
#[derive(Default)]
pub struct GeneratedScore {
    pub estimates: Estimates,
    pub rules: Score,
    pub groups: Option<QErrors>,
}

pub struct ScoredEstimator {
    pub name: &'static str,
    pub scores: Scores,
    /// How many queries and pairs the scores are taken on.
    pub queries: usize,
    pub pairs: usize,
    pub given: Vec<Usable<f64>>,
    /// The estimated rows of each generated query.
    pub generated: Vec<f64>,
}

/// Scores each estimator on the generated queries, and on those of the workload that have a count and all estimates.
pub fn score_on_common_queries(
    workload: &Workload,
    truths: &[Usable<u64>],
    estimators: Vec<Estimator>,
) -> Result<Vec<ScoredEstimator>> {
    workload.check_pairs_by_counts(|position| truths[position].clone().ok())?;
    let why_left_out = |position: usize| {
        let mut estimates = estimators.iter().map(|each| &each.given[position]);
        let uncounted = truths[position].as_ref().err();
        uncounted.or_else(|| estimates.find_map(|rows| rows.as_ref().err()))
    };
    let positions = 0..truths.len();
    workload.report_left_out(
        positions
            .clone()
            .filter_map(|position| Some((position, why_left_out(position)?))),
    )?;
    let is_kept = Vec::from_iter(
        positions
            .clone()
            .map(|position| why_left_out(position).is_none()),
    );

    let score = |estimator: Estimator| {
        let Estimator {
            name,
            given,
            generated,
        } = estimator;
        let rows = |position: usize| given[position].clone().ok().filter(|_| is_kept[position]);
        let mut all = Estimates::clone(&generated.estimates);
        for position in positions.clone().filter(|&position| is_kept[position]) {
            all.rows.extend(rows(position));
            all.truths.extend(truths[position].as_ref().ok());
        }
        all.pairs
            .extend(workload.pairs().filter_map(|(loose, tight)| {
                Some(Comparable {
                    loose: rows(loose)?,
                    tight: rows(tight)?,
                })
            }));
        ScoredEstimator {
            name,
            scores: Scores::from(all.score_with(generated.rules)).with_groups(generated.groups),
            queries: all.rows.len(),
            pairs: all.pairs.len(),
            given,
            generated: generated.estimates.rows,
        }
    };
    Ok(estimators.into_iter().map(score).collect())
}
