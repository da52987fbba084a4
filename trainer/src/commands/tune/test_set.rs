//! The test that `tune` gives each estimator: labelled queries, and sweeps that loosen one predicate step by step.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use monom_models::query::{NULL_RANK, Rank, Selection, is_gap};
use monom_pipeline::context::Context;
use monom_pipeline::label::true_rows;
use monom_pipeline::options::LabelMethod;
use monom_pipeline::queries::{LearnedSchema, Select};
use monom_pipeline::scope::Scope;
use monom_pipeline::score::{Estimate, LabelledWorkload};
use monom_pipeline::train::{Experiment, UserWorkload};

use crate::files::results::{Evaluation, Sweep};
use crate::terminal;

/// How many test queries keep their estimates, for the plot against the true row counts.
const PLOTTED_QUERIES: usize = 600;
const SWEEPS: usize = 12;
const SWEEP_STEPS: u64 = 50;
/// Sweeps prefer to start from queries with at least this many rows.
const MIN_SWEEP_ROWS: u64 = 100;

/// The test queries and sweeps, which are the same for every run.
pub struct TestSet {
    pub workload: LabelledWorkload,
    pub sweeps: Vec<Sweep>,
    /// The queries of each sweep, from the tightest to the loosest.
    steps: Vec<Vec<Select>>,
}

impl TestSet {
    /// Takes the `given` queries and pairs, and generates as many more as `sizes` says. Leaves out whatever the
    /// experiment trains or validates on, and whatever its network cannot estimate.
    pub fn new(
        context: Context,
        scope: &Scope,
        experiment: &Experiment,
        given: UserWorkload,
        sizes: [usize; 2],
        seed: u64,
    ) -> Result<Self> {
        let schema = LearnedSchema::of_scope(scope);
        let seen =
            HashSet::<_>::from_iter(experiment.seen_queries().map(|select| schema.hash(select)));
        let is_seen = |select: &Select| seen.contains(&schema.hash(select));
        report_left_out(&given, is_seen, "are also training queries");
        report_left_out(
            &given,
            |select| !experiment.can_estimate(select),
            "have an OR across columns or a table twice, which a classic network cannot estimate",
        );
        let mut workload =
            LabelledWorkload::generate(context, scope, given.queries, sizes, seed, &is_seen)?;
        workload.pairs.extend(given.pairs);
        workload.retain(|select| experiment.can_estimate(select) && !is_seen(select));
        ensure!(
            !workload.queries.is_empty(),
            "no test query is left\nHINT:  Give --test-workload other queries than those of --workload."
        );

        // Prefer queries with enough rows to plot, and then those nearest to two filters, which are easy to read.
        let mut candidates: Vec<_> = workload.queries.iter().zip(&workload.truths).collect();
        candidates.sort_by_key(|(select, rows)| {
            (
                **rows < MIN_SWEEP_ROWS,
                filtered_columns(select).count().abs_diff(2),
            )
        });
        let (mut sweeps, steps): (Vec<_>, Vec<_>) = candidates
            .into_iter()
            .filter_map(|(select, _)| build_sweep(scope, select))
            .take(SWEEPS)
            .unzip();
        let all = Vec::from_iter(steps.iter().flatten().map(|step| (step.clone(), None)));
        let mut counts =
            true_rows(context, scope, &all, (LabelMethod::Scan, seed), None)?.into_iter();
        for sweep in &mut sweeps {
            sweep.truth = counts
                .by_ref()
                .take(sweep.values.len())
                .map(|count| count as f64)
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

/// Gives a notice of how many of the user's test queries are left out for one reason.
fn report_left_out(given: &UserWorkload, is_left_out: impl Fn(&Select) -> bool, reason: &str) {
    let count = given
        .queries
        .iter()
        .filter(|(select, _)| is_left_out(select))
        .count();
    if count > 0 {
        let all = given.queries.len();
        terminal::notice(format!(
            "left out {count} of {all} test queries, with their pairs: they {reason}"
        ));
    }
}

/// Iterates over a query's filters, each as the index of its scan and of its column.
fn filtered_columns(select: &Select) -> impl Iterator<Item = (usize, usize)> {
    let scans = select.scans.iter().enumerate();
    scans.flat_map(|(index, scan)| {
        scan.query
            .filters
            .iter()
            .map(move |filter| (index, filter.column))
    })
}

/// Builds a sweep: replaces one of the query's filters with `column <= x`, for x at evenly spaced quantiles. Prefers a
/// non-categorical column, and then the one with the largest dictionary. Returns `None` if the query has no filter, ranks
/// alone cannot express it, or the column has fewer than three distinct quantiles.
fn build_sweep(scope: &Scope, select: &Select) -> Option<(Sweep, Vec<Select>)> {
    let has_alternatives = select
        .scans
        .iter()
        .any(|scan| !scan.query.alternatives.is_empty());
    if has_alternatives || !select.is_decided_by_ranks() {
        return None;
    }
    let source_of = |scan: usize| &scope.tables[select.scans[scan].table];
    let (scan, column) = filtered_columns(select).max_by_key(|&(scan, column)| {
        let source = source_of(scan);
        (
            !source.operands[column].base_type.is_categorical,
            source.dictionaries[column].len(),
        )
    })?;
    let source = source_of(scan);
    let marginal = &source.marginals[column];
    let ranks =
        (1..=SWEEP_STEPS).map(|step| marginal.rank_at((marginal.rows() - 1) * step / SWEEP_STEPS));
    // A gap's rank stands for no value, so use the dictionary value just below it.
    let mut ranks: Vec<Rank> = ranks.map(|rank| rank - Rank::from(is_gap(rank))).collect();
    ranks.retain(|rank| *rank != NULL_RANK);
    ranks.dedup();
    let up_to = |rank: &Rank| {
        let range = std::iter::once(NULL_RANK + 1..rank + 1);
        select.with_selection(scan, column, Selection::of_ranks(range))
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
