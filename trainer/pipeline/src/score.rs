//! Scores an estimator: Q-error, MonoM, and the consistency, stability and fidelity rules of Wang et al., "Are We Ready
//! For Learned Cardinality Estimation?".

use serde::{Deserialize, Serialize};

use crate::comparable::Comparable;
use crate::context::{Context, Stream};
use crate::error::Result;
use crate::label::true_rows;
use crate::options::LabelMethod;
use crate::queries::{Generator, Pair, Select, Split};
use crate::scope::Scope;

/// The number of queries drawn to check each of the four rules.
const RULE_CHECKS: usize = 100;
/// Consistency gets a check for each generated query, up to this many. A hundred leave it uncertain by 0.03.
const MAX_CONSISTENCY_CHECKS: usize = 1000;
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
    /// The consistency checks or, in a training workload, the examples of the consistency term.
    pub splits: Vec<Split>,
    whole_domains: Vec<WholeDomain>,
    impossible: Vec<Select>,
}

/// An estimator's rows for some queries, with their true rows, and its rows for some pairs.
#[derive(Clone, Default)]
pub struct Estimates {
    pub rows: Vec<f64>,
    pub truths: Vec<u64>,
    pub pairs: Vec<Comparable<f64>>,
}

impl Estimates {
    /// Returns Q-error and MonoM, beside the estimator's scores on the `rules`, which need queries of their own.
    pub fn score_with(&self, rules: Score) -> Score {
        Score {
            q_error: QErrors::of(&self.rows, &self.truths),
            monom: Monom::of(self.pairs.iter().copied()),
            ..rules
        }
    }
}

/// A query that every row of its table passes.
struct WholeDomain {
    select: Select,
    table_rows: u64,
}

impl LabelledWorkload {
    /// Builds a workload for Q-error and MonoM only, with no rule checks.
    pub fn new(labelled: Vec<(Select, u64)>, pairs: Vec<Pair>) -> Self {
        let (queries, truths) = labelled.into_iter().unzip();
        Self {
            queries,
            truths,
            pairs,
            ..Self::default()
        }
    }

    /// Generates queries, pairs and rule checks from the half of all queries that training does not draw from, and
    /// labels the queries. The `given` queries come first, and keep the counts that they have. Generated queries and pairs
    /// are left out if a user's workload made them `is_trained`.
    pub fn generate(
        context: Context<'_>,
        scope: &Scope,
        mut given: Vec<(Select, Option<u64>)>,
        [queries, pairs]: [usize; 2],
        seed: u64,
        is_trained: &dyn Fn(&Select) -> bool,
    ) -> Result<Self> {
        let mut generator = Generator::new(scope, scope.focus(), seed, Stream::ScoringQueries);
        let generated = generator.queries(queries).into_iter();
        given.extend(
            generated
                .filter(|select| !is_trained(select))
                .map(|select| (select, None)),
        );
        let truths = context.in_span(scope.read_fraction..1.0, |context| {
            true_rows(context, scope, &given, (LabelMethod::Scan, seed), None)
        })?;
        let labelled = given.into_iter().map(|(select, _)| select).zip(truths);
        let with_size = |select: Select| WholeDomain {
            table_rows: scope.tables[select.scans[0].table].table_rows,
            select,
        };
        let mut pairs = generator.pairs(pairs);
        pairs.retain(|pair| !is_trained(&pair.loose) && !is_trained(&pair.tight));
        Ok(Self {
            splits: generator.splits(queries.clamp(RULE_CHECKS, MAX_CONSISTENCY_CHECKS)),
            whole_domains: (0..RULE_CHECKS)
                .map(|_| with_size(generator.whole_domain_query()))
                .collect(),
            impossible: (0..RULE_CHECKS)
                .map_while(|_| generator.impossible_query())
                .collect(),
            ..Self::new(labelled.collect(), pairs)
        })
    }

    /// Iterates over every query of the workload, including those in its pairs and rule checks.
    pub fn selects(&self) -> impl Iterator<Item = &Select> {
        let sides = self
            .pairs
            .iter()
            .flat_map(|pair| [&pair.loose, &pair.tight]);
        (self.queries.iter().chain(sides))
            .chain(self.splits.iter().flatten())
            .chain(self.whole_domains.iter().map(|whole| &whole.select))
            .chain(&self.impossible)
    }

    /// Keeps only the queries that `is_kept` accepts, and the pairs and rule checks that consist of such queries.
    pub fn retain(&mut self, is_kept: impl Fn(&Select) -> bool) {
        let labelled = self.queries.drain(..).zip(self.truths.drain(..));
        (self.queries, self.truths) = labelled.filter(|(select, _)| is_kept(select)).unzip();
        self.pairs
            .retain(|pair| is_kept(&pair.loose) && is_kept(&pair.tight));
        self.splits.retain(|all| all.iter().all(&is_kept));
        self.whole_domains.retain(|whole| is_kept(&whole.select));
        self.impossible.retain(is_kept);
    }

    /// Scores one estimator on every query, pair and rule check.
    pub fn score(&self, estimate: &mut Estimate<'_>) -> Result<Score> {
        Ok(self
            .estimates(estimate)?
            .score_with(self.rule_scores(estimate)?))
    }

    /// Asks an estimator about the queries and the pairs.
    pub fn estimates(&self, estimate: &mut Estimate<'_>) -> Result<Estimates> {
        let sides = self
            .pairs
            .iter()
            .flat_map(|pair| [&pair.loose, &pair.tight]);
        let rows = estimate(&Vec::from_iter(&self.queries))?;
        let pair_rows = estimate(&Vec::from_iter(sides))?;
        let (pairs, _) = pair_rows.as_chunks();
        Ok(Estimates {
            rows,
            truths: self.truths.clone(),
            pairs: Vec::from_iter(
                pairs
                    .iter()
                    .map(|&[loose, tight]| Comparable { loose, tight }),
            ),
        })
    }

    /// Scores an estimator on the rule checks alone.
    pub fn rule_scores(&self, estimate: &mut Estimate<'_>) -> Result<Score> {
        let split_rows = estimate(&Vec::from_iter(self.splits.iter().flatten()))?;
        // Stability gets as many checks as each fidelity.
        let repeated = Vec::from_iter(self.selects().take(self.whole_domains.len()));
        let repeats = std::iter::zip(estimate(&repeated)?, estimate(&repeated)?);
        let whole_selects = self.whole_domains.iter().map(|whole| &whole.select);
        let whole_rows = estimate(&Vec::from_iter(whole_selects))?;
        let impossible_rows = estimate(&Vec::from_iter(&self.impossible))?;

        let (splits, _) = split_rows.as_chunks();
        let adds_up = |&[whole, left, right]: &[f64; 3]| agree(whole, left + right);
        let wholes = whole_rows.iter().zip(&self.whole_domains);
        Ok(Score {
            consistency: pass_fraction(splits.iter().map(adds_up)),
            stability: pass_fraction(repeats.map(|(first, again)| first == again)),
            fidelity_a: pass_fraction(
                wholes.map(|(&rows, whole)| agree(rows, whole.table_rows as f64)),
            ),
            // The planner never estimates less than one row.
            fidelity_b: pass_fraction(impossible_rows.iter().map(|&rows| rows <= 1.0)),
            ..Score::default()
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
