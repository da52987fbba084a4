//! Scores an estimator: Q-error, MonoM, and the consistency, stability and fidelity rules of Wang et al., "Are We Ready
//! For Learned Cardinality Estimation?".

use serde::{Deserialize, Serialize};

use crate::comparable::Comparable;
use crate::context::{Context, Stream};
use crate::error::Result;
use crate::label::label;
use crate::options::LabelMethod;
use crate::queries::{Generator, Pair, Select};
use crate::scope::{Focus, Scope};

/// The number of queries drawn to check each of the four rules.
const RULE_CHECKS: usize = 100;
/// Two row counts agree if they differ by at most this fraction, or by `ROUNDING_ROWS`, since the planner rounds.
const TOLERANCE: f64 = 0.01;
const ROUNDING_ROWS: f64 = 2.0;

/// The HINT that accompanies [`QErrors::warning`].
pub const WORSE_HINT: &str =
    "Train it with the default options or with more queries, or do without it.";

/// An estimator under test: returns the estimated rows of each query.
pub type Estimate<'a> = dyn FnMut(&[&Select]) -> Result<Vec<f64>> + 'a;

/// Returns the Q-error, max(estimate / truth, truth / estimate), with both clamped to at least one row.
pub fn q_error(estimate: f64, truth: f64) -> f64 {
    let (estimate, truth) = (estimate.max(1.0), truth.max(1.0));
    (estimate / truth).max(truth / estimate)
}

/// Percentiles of a workload's Q-errors.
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
    /// Computes the percentiles by linear interpolation. Returns `None` if there are no queries.
    pub fn of(estimates: &[f64], truths: &[u64]) -> Option<Self> {
        let mut errors: Vec<f64> = estimates
            .iter()
            .zip(truths)
            .map(|(&estimate, &truth)| q_error(estimate, truth as f64))
            .collect();
        errors.sort_by(f64::total_cmp);
        let last = errors.len().checked_sub(1)?;
        let percentile = |fraction: f64| {
            let position = fraction * last as f64;
            let (below, above) = (errors[position as usize], errors[position.ceil() as usize]);
            below + position.fract() * (above - below)
        };
        Some(Self {
            p25: percentile(0.25),
            median: percentile(0.5),
            p75: percentile(0.75),
            p95: percentile(0.95),
            p99: percentile(0.99),
            max: percentile(1.0),
        })
    }

    /// Returns a warning if a model with these errors is clearly worse than PostgreSQL on the same `queries` queries.
    ///
    /// Clearly worse means a median over 1.2 times PostgreSQL's, or a 95th percentile over twice PostgreSQL's, and in
    /// either case by more than two standard errors. A percentile with under ten queries above it is ignored as noise.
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

/// The paper's MonoM score over pairs: 1 if the loose query's estimate is at least the tight one's, otherwise 0.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Monom {
    pub mean: f64,
    pub stddev: f64,
}

impl Monom {
    /// Computes MonoM from each pair's two estimates. Returns `None` if there are no pairs.
    pub fn of(estimates: impl IntoIterator<Item = Comparable<f64>>) -> Option<Self> {
        let mean = pass_fraction(estimates.into_iter().map(|rows| rows.loose >= rows.tight))?;
        Some(Self {
            mean,
            stddev: (mean * (1.0 - mean)).sqrt(),
        })
    }
}

/// An estimator's scores. Each rule's is the fraction of its checks that pass, or `None` if it had no checks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Score {
    pub q_error: Option<QErrors>,
    pub monom: Option<Monom>,
    /// A query's estimate equals the sum of the estimates of its disjoint parts.
    pub consistency: Option<f64>,
    /// The same query gets the same estimate again.
    pub stability: Option<f64>,
    /// Filters that span the whole domain are estimated at every row.
    pub fidelity_a: Option<f64>,
    /// An empty range is estimated at no rows.
    pub fidelity_b: Option<f64>,
}

/// Labelled queries, pairs and rule checks, on which any number of estimators can be scored.
#[derive(Default)]
pub struct LabelledWorkload {
    pub queries: Vec<Select>,
    pub truths: Vec<u64>,
    pub pairs: Vec<Pair>,
    /// The consistency checks: each is a query followed by its two disjoint parts.
    splits: Vec<[Select; 3]>,
    whole_domains: Vec<WholeDomain>,
    impossible: Vec<Select>,
}

/// A query that every row of its table passes.
struct WholeDomain {
    select: Select,
    table_rows: u64,
}

impl LabelledWorkload {
    /// Builds a workload for Q-error and MonoM only, with no rule checks.
    pub fn new(queries: Vec<Select>, truths: Vec<u64>, pairs: Vec<Pair>) -> Self {
        Self {
            queries,
            truths,
            pairs,
            ..Self::default()
        }
    }

    /// Generates queries, pairs and rule checks from a random stream that training does not use, and labels the
    /// queries. The `given` queries come first.
    pub fn generate(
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
        let counts = context.in_span(scope.read_fraction..1.0, |context| {
            label(
                context,
                scope,
                focus,
                &selects,
                (LabelMethod::Scan, seed),
                None,
            )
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
            splits: (0..RULE_CHECKS)
                .map_while(|_| generator.split_query())
                .collect(),
            whole_domains: (0..RULE_CHECKS)
                .map(|_| with_size(generator.whole_domain_query()))
                .collect(),
            impossible: (0..RULE_CHECKS)
                .map_while(|_| generator.impossible_query())
                .collect(),
            ..self
        }
    }

    /// Scores one estimator on every query, pair and rule check.
    pub fn score(&self, estimate: &mut Estimate<'_>) -> Result<Score> {
        let mut rows_of = |selects: Vec<&Select>| estimate(&selects);
        let rows = rows_of(self.queries.iter().collect())?;
        let sides = self
            .pairs
            .iter()
            .flat_map(|pair| [&pair.loose, &pair.tight]);
        let pair_rows = rows_of(sides.collect())?;
        let split_rows = rows_of(self.splits.iter().flatten().collect())?;
        // Stability gets as many checks as the other rules.
        let repeated = self.queries.iter().take(self.whole_domains.len());
        let rows_again = rows_of(repeated.collect())?;
        let whole_selects = self.whole_domains.iter().map(|whole| &whole.select);
        let whole_rows = rows_of(whole_selects.collect())?;
        let impossible_rows = rows_of(self.impossible.iter().collect())?;

        let (pairs, _) = pair_rows.as_chunks();
        let pairs = pairs
            .iter()
            .map(|&[loose, tight]| Comparable { loose, tight });
        let (splits, _) = split_rows.as_chunks();
        let adds_up = |&[whole, left, right]: &[f64; 3]| agree(whole, left + right);
        let repeats = rows_again.iter().zip(&rows);
        let wholes = whole_rows.iter().zip(&self.whole_domains);
        Ok(Score {
            q_error: QErrors::of(&rows, &self.truths),
            monom: Monom::of(pairs),
            consistency: pass_fraction(splits.iter().map(adds_up)),
            stability: pass_fraction(repeats.map(|(again, first)| again == first)),
            fidelity_a: pass_fraction(
                wholes.map(|(&rows, whole)| agree(rows, whole.table_rows as f64)),
            ),
            // The planner never estimates less than one row.
            fidelity_b: pass_fraction(impossible_rows.iter().map(|&rows| rows <= 1.0)),
        })
    }
}

fn agree(left: f64, right: f64) -> bool {
    (left - right).abs() <= (TOLERANCE * left.max(right)).max(ROUNDING_ROWS)
}

/// Returns the server's planner's row estimate for each query, with monom on or off.
pub fn planner_estimates(
    context: Context<'_>,
    scope: &Scope,
    selects: &[&Select],
    with_monom: bool,
) -> Result<Vec<f64>> {
    let mut rows = Vec::with_capacity(selects.len());
    for select in selects {
        // Round up, since scoring displays this figure directly and "0%" would say nothing.
        let percent = (100 * (rows.len() + 1)).div_ceil(selects.len());
        context
            .monitor
            .progress("asking the planner", percent as u64, 100)?;
        let sql = format!("SELECT {}", scope.clauses_sql(select));
        rows.push(context.database.planned_rows(&sql, with_monom)?);
    }
    Ok(rows)
}

/// Returns the fraction of checks that pass, or `None` if there are none.
fn pass_fraction(checks: impl Iterator<Item = bool>) -> Option<f64> {
    let (passed, all) = checks.fold((0, 0), |(passed, all), passes| {
        (passed + u64::from(passes), all + 1)
    });
    (all > 0).then(|| passed as f64 / all as f64)
}
