//! The test that `tune` gives each estimator: labelled queries, and sweeps that loosen one predicate step by step.

use anyhow::Result;
use monom_models::query::{NULL_RANK, Rank, Selection, is_gap};
use monom_pipeline::context::Context;
use monom_pipeline::label::label;
use monom_pipeline::options::LabelMethod;
use monom_pipeline::queries::Select;
use monom_pipeline::scope::{Focus, Scope};
use monom_pipeline::score::{Estimate, LabelledWorkload};

use crate::files::results::{Evaluation, Sweep};

/// How many test queries keep their estimates, for the plot against the true row counts.
const PLOTTED_QUERIES: usize = 600;
const SWEEPS: usize = 12;
const SWEEP_STEPS: u64 = 50;
/// Sweeps prefer to start from queries with at least this many rows.
const MIN_SWEEP_ROWS: u64 = 100;
const FOCUS: Focus = Focus::Table(0);

/// The test queries and sweeps, which are the same for every run.
pub struct TestSet {
    pub workload: LabelledWorkload,
    pub sweeps: Vec<Sweep>,
    /// The queries of each sweep, from the tightest to the loosest.
    steps: Vec<Vec<Select>>,
}

impl TestSet {
    pub fn new(context: Context, scope: &Scope, sizes: [usize; 2], seed: u64) -> Result<Self> {
        let workload = LabelledWorkload::generate(context, scope, FOCUS, Vec::new(), sizes, seed)?;
        // Prefer queries with enough rows to plot, and then those nearest to two filters, which are easy to read.
        let mut candidates: Vec<_> = workload.queries.iter().zip(&workload.truths).collect();
        candidates.sort_by_key(|(select, rows)| {
            (
                **rows < MIN_SWEEP_ROWS,
                select.scans[0].query.filters.len().abs_diff(2),
            )
        });
        let (mut sweeps, steps): (Vec<_>, Vec<_>) = candidates
            .into_iter()
            .filter_map(|(select, _)| build_sweep(scope, select))
            .take(SWEEPS)
            .unzip();
        let all: Vec<&Select> = steps.iter().flatten().collect();
        let mut counts =
            label(context, scope, FOCUS, &all, (LabelMethod::Scan, seed), None)?.into_iter();
        for sweep in &mut sweeps {
            sweep.truth = counts
                .by_ref()
                .take(sweep.values.len())
                .map(|count| count as f64 * scope.scale(FOCUS))
                .collect();
        }
        Ok(Self {
            workload,
            sweeps,
            steps,
        })
    }

    pub fn plotted_truth(&self) -> Vec<f64> {
        self.workload
            .truths
            .iter()
            .take(PLOTTED_QUERIES)
            .map(|rows| *rows as f64)
            .collect()
    }

    pub fn evaluate(&self, estimate: &mut Estimate) -> Result<Evaluation> {
        let scores = self.workload.score(estimate)?.into();
        let mut rows_of = |selects: &[Select]| {
            estimate(&selects.iter().take(PLOTTED_QUERIES).collect::<Vec<_>>())
        };
        let estimates = rows_of(&self.workload.queries)?;
        Ok(Evaluation {
            scores,
            estimates,
            sweeps: self
                .steps
                .iter()
                .map(|steps| rows_of(steps))
                .collect::<Result<_, _>>()?,
        })
    }
}

/// Builds a sweep: replaces one of the query's filters with `column <= x`, for x at evenly spaced quantiles. Prefers a
/// non-categorical column, and then the one with the largest dictionary. Returns `None` if the query has no filter, or
/// the column has fewer than three distinct quantiles.
fn build_sweep(scope: &Scope, select: &Select) -> Option<(Sweep, Vec<Select>)> {
    let source = &scope.tables[0];
    let columns = select.scans[0]
        .query
        .filters
        .iter()
        .map(|filter| filter.column);
    let column = columns.max_by_key(|&column| {
        (
            !source.operands[column].base_type.is_categorical,
            source.dictionaries[column].len(),
        )
    })?;
    let marginal = &source.marginals[column];
    let ranks =
        (1..=SWEEP_STEPS).map(|step| marginal.rank_at((marginal.rows() - 1) * step / SWEEP_STEPS));
    // A gap's rank stands for no value, so use the dictionary value just below it.
    let mut ranks: Vec<Rank> = ranks.map(|rank| rank - Rank::from(is_gap(rank))).collect();
    ranks.retain(|rank| *rank != NULL_RANK);
    ranks.dedup();
    let up_to = |rank: &Rank| {
        let range = std::iter::once(NULL_RANK + 1..rank + 1);
        select.with_selection(0, column, Selection::of_ranks(range))
    };
    let steps: Vec<Select> = ranks.iter().map(up_to).collect();
    if steps.len() < 3 {
        return None;
    }
    let dictionary = &source.dictionaries[column];
    let value = |rank: &Rank| dictionary.get(usize::from(rank / 2) - 1).into();
    let sweep = Sweep {
        query: scope.to_statement(steps.last()?).to_sql(),
        column: source.operands[column].name.clone(),
        values: ranks.iter().map(value).collect(),
        truth: Vec::new(),
    };
    Some((sweep, steps))
}
