//! Scoring an estimator: Q-error, MonoM, and Wang et al.'s other four rules.

use serde::{Deserialize, Serialize};

use crate::comparable::Comparable;
use crate::context::{Context, Stream};
use crate::error::Result;
use crate::label::label;
use crate::options::Labels;
use crate::progress::AFTER_READING;
use crate::queries::{Generator, Pair, Select};
use crate::scope::{Focus, Scope};

/// Queries drawn for each of the four rules.
const RULE_CHECKS: usize = 100;
/// Two counts agree within this share, or within the rounding of the planner's whole rows.
const TOLERANCE: f64 = 0.01;
const ROUNDING_ROWS: f64 = 2.0;

/// What to do about [`QErrors::warning`].
pub const WORSE_HINT: &str =
    "Train it with the default options or with more queries, or do without it.";

/// Gives each query's estimated rows.
pub type Estimate<'a> = dyn FnMut(&[&Select]) -> Result<Vec<f64>> + 'a;

/// max(estimate / truth, truth / estimate). A count below one counts as one, on either side.
pub fn q_error(estimate: f64, truth: f64) -> f64 {
    let (estimate, truth) = (estimate.max(1.0), truth.max(1.0));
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
            .map(|(&estimate, &truth)| q_error(estimate, truth as f64))
            .collect();
        errors.sort_by(f64::total_cmp);
        let last = errors.len().checked_sub(1)?;
        let at = |share: f64| {
            let place = share * last as f64;
            let (below, above) = (errors[place as usize], errors[place.ceil() as usize]);
            below + place.fract() * (above - below)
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

/// The paper's MonoM: one for a pair whose loose query gets at least the tight one's rows, else
/// zero.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Monom {
    pub mean: f64,
    pub stddev: f64,
}

impl Monom {
    /// From each pair's loose and tight estimate. `None` if there are no pairs.
    pub fn of(estimates: impl IntoIterator<Item = Comparable<f64>>) -> Option<Self> {
        let mean = share(estimates.into_iter().map(|rows| rows.loose >= rows.tight))?;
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
    /// A query's estimate is the sum of its disjoint parts'.
    pub consistency: Option<f64>,
    /// The same query gets the same estimate again.
    pub stability: Option<f64>,
    /// The whole domain gives every row.
    pub fidelity_a: Option<f64>,
    /// An impossible range gives none.
    pub fidelity_b: Option<f64>,
}

/// Labelled queries, pairs and the rules' checks, to be put to any number of estimators.
#[derive(Default)]
pub struct LabelledWorkload {
    pub queries: Vec<Select>,
    pub truths: Vec<u64>,
    pub pairs: Vec<Pair>,
    /// Each a query, and then its two disjoint parts.
    divisions: Vec<[Select; 3]>,
    whole_domains: Vec<WholeDomain>,
    impossible: Vec<Select>,
}

/// A query that every row of its table passes.
struct WholeDomain {
    select: Select,
    table_rows: u64,
}

impl LabelledWorkload {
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
        let mut generator = Generator::new(scope, focus, seed, Stream::ScoringQueries);
        given.extend(generator.queries(queries));
        let selects: Vec<_> = given.iter().collect();
        let counts = context.part(AFTER_READING, |context| {
            label(context, scope, focus, &selects, (Labels::Scan, seed), None)
        })?;
        let truths: Vec<u64> = counts
            .iter()
            .map(|&count| (count as f64 * scope.scale(focus)).round() as u64)
            .collect();
        Ok(Self::new(given, truths, generator.pairs(pairs)).with_rules(scope, &mut generator))
    }

    /// Adds checks of consistency, stability and both fidelities.
    pub fn with_rules(self, scope: &Scope, generator: &mut Generator<'_>) -> Self {
        let with_size = |select: Select| WholeDomain {
            table_rows: scope.tables[select.scans[0].table].table_rows,
            select,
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

    /// Puts every query, pair and check to one estimator.
    pub fn score(&self, estimate: &mut Estimate<'_>) -> Result<Score> {
        let mut rows_of = |selects: Vec<&Select>| estimate(&selects);
        let rows = rows_of(self.queries.iter().collect())?;
        let sides = self
            .pairs
            .iter()
            .flat_map(|pair| [&pair.loose, &pair.tight]);
        let pair_rows = rows_of(sides.collect())?;
        let division_rows = rows_of(self.divisions.iter().flatten().collect())?;
        // Stability gets as many checks as the other rules.
        let repeated = self.queries.iter().take(self.whole_domains.len());
        let rows_again = rows_of(repeated.collect())?;
        let whole_rows = rows_of(
            self.whole_domains
                .iter()
                .map(|whole| &whole.select)
                .collect(),
        )?;
        let impossible_rows = rows_of(self.impossible.iter().collect())?;

        let (pairs, _) = pair_rows.as_chunks();
        let pairs = pairs
            .iter()
            .map(|&[loose, tight]| Comparable { loose, tight });
        let (divisions, _) = division_rows.as_chunks();
        let adds_up = |&[whole, left, right]: &[f64; 3]| agree(whole, left + right);
        let repeats = rows_again.iter().zip(&rows);
        let wholes = whole_rows.iter().zip(&self.whole_domains);
        Ok(Score {
            q_error: QErrors::of(&rows, &self.truths),
            monom: Monom::of(pairs),
            consistency: share(divisions.iter().map(adds_up)),
            stability: share(repeats.map(|(again, first)| again == first)),
            fidelity_a: share(wholes.map(|(&rows, whole)| agree(rows, whole.table_rows as f64))),
            // The planner never says less than one row.
            fidelity_b: share(impossible_rows.iter().map(|&rows| rows <= 1.0)),
        })
    }
}

fn agree(left: f64, right: f64) -> bool {
    (left - right).abs() <= (TOLERANCE * left.max(right)).max(ROUNDING_ROWS)
}

/// What the server's planner says of each query, with monom on or off.
pub fn planned(
    context: Context<'_>,
    scope: &Scope,
    selects: &[&Select],
    with_monom: bool,
) -> Result<Vec<f64>> {
    let mut rows = Vec::with_capacity(selects.len());
    for select in selects {
        // Rounded up, since scoring shows this as it is and "0%" would tell nothing.
        let percent = (100 * (rows.len() + 1)).div_ceil(selects.len());
        context
            .monitor
            .progress("asking the planner", percent as u64, 100)?;
        let sql = format!("SELECT {}", scope.clauses(select));
        rows.push(context.database.planned_rows(&sql, with_monom)?);
    }
    Ok(rows)
}

/// The share of the checks that hold. `None` if there are none.
fn share(checks: impl Iterator<Item = bool>) -> Option<f64> {
    let (held, all) = checks.fold((0, 0), |(held, all), holds| {
        (held + u64::from(holds), all + 1)
    });
    (all > 0).then(|| held as f64 / all as f64)
}
