//! Scoring an estimator: Q-error, MonoM, and Wang et al.'s other four rules.

use serde::{Deserialize, Serialize};

use crate::context::{Context, Stream};
use crate::error::Result;
use crate::label::label;
use crate::options::Labels;
use crate::queries::{Generator, Pair, Select};
use crate::scope::{Focus, Scope};

/// Queries drawn for each of the four rules.
const RULE_CHECKS: usize = 100;
/// Two counts agree within this share, or within the rounding of the planner's whole rows.
const TOLERANCE: f64 = 0.01;

/// What to do about [`QErrors::warning`].
pub const WORSE_HINT: &str =
    "Train it with the default options or with more queries, or do without it.";

/// Gives each query's estimated rows.
pub type Estimate<'a> = dyn FnMut(&[&Select]) -> Result<Vec<f64>> + 'a;

/// A count below one counts as one, on either side.
pub fn q_error(estimate: f64, truth: f64) -> f64 {
    let (estimate, truth): (f64, f64) = (estimate.max(1.0), truth.max(1.0));
    (estimate / truth).max(truth / estimate)
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct QErrors {
    pub p25: f64,
    pub median: f64,
    pub p75: f64,
    pub p95: f64,
    pub p99: f64,
    pub max: f64,
}

impl QErrors {
    /// Percentiles are interpolated between the sorted errors. `None` if there are no queries.
    pub fn of(estimates: &[f64], truths: &[u64]) -> Option<Self> {
        let mut errors: Vec<f64> = estimates
            .iter()
            .zip(truths)
            .map(|(&own, &truth)| q_error(own, truth as f64))
            .collect();
        errors.sort_by(f64::total_cmp);
        let last: usize = errors.len().checked_sub(1)?;
        let at = |share: f64| {
            let place: f64 = share * last as f64;
            errors[place as usize]
                + place.fract() * (errors[place.ceil() as usize] - errors[place as usize])
        };
        Some(Self {
            p25: at(0.25),
            median: at(0.5),
            p75: at(0.75),
            p95: at(0.95),
            p99: at(0.99),
            max: at(1.0),
        })
    }

    /// Says so if a model with these errors is clearly worse than PostgreSQL on the same `queries`.
    ///
    /// It is if its median is over a fifth higher, and by more than two standard errors; or if its
    /// 95th percentile is over twice as high. A percentile with under ten queries above it is noise.
    pub fn warning(&self, postgres: &Self, queries: usize) -> Option<String> {
        // The standard error of a median is 1.25 σ / √n, and the quartiles lie 1.35 σ apart.
        let standard_error =
            |errors: &Self| 0.93 * (errors.p75 / errors.p25).ln() / (queries as f64).sqrt();
        let noise = (2.0 * standard_error(self).hypot(standard_error(postgres))).exp();
        let (measure, ours, theirs) =
            if queries >= 20 && self.median > postgres.median * noise.max(1.2) {
                ("median", self.median, postgres.median)
            } else if queries >= 200 && self.p95 > postgres.p95 * noise.max(2.0) {
                ("95th percentile", self.p95, postgres.p95)
            } else {
                return None;
            };
        Some(format!(
            "the model scores worse than PostgreSQL: its {measure} Q-error is {ours:.2}, against {theirs:.2}"
        ))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Monom {
    pub mean: f64,
    pub stddev: f64,
}

impl Monom {
    /// From each pair's loose and tight estimate. `None` if there are no pairs.
    pub fn of(estimates: impl IntoIterator<Item = [f64; 2]>) -> Option<Self> {
        let mean: f64 = share(estimates.into_iter().map(|[loose, tight]| loose >= tight))?;
        Some(Self {
            mean,
            stddev: (mean * (1.0 - mean)).sqrt(),
        })
    }
}

/// Each rule's figure is the share of its checks that hold, or `None` if none could be made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Score {
    pub q_error: Option<QErrors>,
    pub monom: Option<Monom>,
    pub consistency: Option<f64>,
    pub stability: Option<f64>,
    pub fidelity_a: Option<f64>,
    pub fidelity_b: Option<f64>,
}

/// Labelled queries, pairs and the rules' checks, to be put to any number of estimators.
#[derive(Default)]
pub struct Exam {
    pub queries: Vec<Select>,
    pub truths: Vec<u64>,
    pub pairs: Vec<Pair>,
    divisions: Vec<[Select; 3]>,
    whole_domains: Vec<(Select, u64)>,
    impossible: Vec<Select>,
}

impl Exam {
    /// With no checks of the other rules.
    pub fn new(queries: Vec<Select>, truths: Vec<u64>, pairs: Vec<Pair>) -> Self {
        Self {
            queries,
            truths,
            pairs,
            ..Self::default()
        }
    }

    /// Fresh queries and pairs, none of them from the stream that training draws on, after `given` ones.
    pub fn fresh(
        context: Context<'_>,
        scope: &Scope,
        focus: Focus,
        mut given: Vec<Select>,
        [queries, pairs]: [usize; 2],
        seed: u64,
    ) -> Result<Self> {
        let mut generator: Generator<'_> =
            Generator::new(scope, focus, seed, Stream::ScoringQueries);
        given.extend(generator.queries(queries));
        let counts: Vec<u64> = label(
            context,
            scope,
            focus,
            &given.iter().collect::<Vec<_>>(),
            (Labels::Scan, seed),
            None,
        )?;
        let truths: Vec<u64> = counts
            .iter()
            .map(|&count| (count as f64 * scope.scale(focus)).round() as u64)
            .collect();
        Ok(Self::new(given, truths, generator.pairs(pairs)).with_rules(scope, &mut generator))
    }

    pub fn with_rules(self, scope: &Scope, generator: &mut Generator<'_>) -> Self {
        let with_size = |select: Select| {
            let rows: u64 = scope.tables[select.scans[0].table].table_rows;
            (select, rows)
        };
        Self {
            divisions: (0..RULE_CHECKS)
                .map_while(|_| generator.division())
                .collect(),
            whole_domains: (0..RULE_CHECKS)
                .map(|_| with_size(generator.whole_domain()))
                .collect(),
            impossible: (0..RULE_CHECKS)
                .map_while(|_| generator.impossible())
                .collect(),
            ..self
        }
    }

    pub fn score(&self, estimate: &mut Estimate<'_>) -> Result<Score> {
        let agree = |a: f64, b: f64| (a - b).abs() <= (TOLERANCE * a.max(b)).max(2.0);
        let estimates: Vec<f64> = estimate(&self.queries.iter().collect::<Vec<_>>())?;
        let pairs: Vec<f64> = estimate(
            &self
                .pairs
                .iter()
                .flat_map(|pair| [&pair.loose, &pair.tight])
                .collect::<Vec<_>>(),
        )?;
        let parts: Vec<f64> = estimate(&self.divisions.iter().flatten().collect::<Vec<_>>())?;
        let again: Vec<f64> = estimate(
            &self
                .queries
                .iter()
                .take(self.whole_domains.len())
                .collect::<Vec<_>>(),
        )?;
        let wholes: Vec<f64> = estimate(
            &self
                .whole_domains
                .iter()
                .map(|own| &own.0)
                .collect::<Vec<_>>(),
        )?;
        let nothing: Vec<f64> = estimate(&self.impossible.iter().collect::<Vec<_>>())?;
        Ok(Score {
            q_error: QErrors::of(&estimates, &self.truths),
            monom: Monom::of(pairs.as_chunks().0.iter().copied()),
            consistency: share(
                parts
                    .as_chunks()
                    .0
                    .iter()
                    .map(|&[whole, left, right]| agree(whole, left + right)),
            ),
            stability: share(
                again
                    .iter()
                    .zip(&estimates)
                    .map(|(again, first)| again == first),
            ),
            fidelity_a: share(
                wholes
                    .iter()
                    .zip(&self.whole_domains)
                    .map(|(&own, (_, rows))| agree(own, *rows as f64)),
            ),
            // The planner never says less than one row.
            fidelity_b: share(nothing.iter().map(|&rows| rows <= 1.0)),
        })
    }
}

/// What the server's planner says of each query, with monom on or off.
pub fn planned(
    context: Context<'_>,
    scope: &Scope,
    selects: &[&Select],
    with_monom: bool,
) -> Result<Vec<f64>> {
    let mut rows: Vec<f64> = Vec::with_capacity(selects.len());
    for select in selects {
        context.monitor.progress(
            "asking the planner",
            rows.len() as u64,
            selects.len() as u64,
        )?;
        rows.push(
            context
                .database
                .planned_rows(&format!("SELECT {}", scope.clauses(select)), with_monom)?,
        );
    }
    Ok(rows)
}

fn share(checks: impl Iterator<Item = bool>) -> Option<f64> {
    let (held, all): (u64, u64) = checks.fold((0, 0), |(held, all), holds| {
        (held + u64::from(holds), all + 1)
    });
    (all > 0).then(|| held as f64 / all as f64)
}
