//! What every estimator of an experiment is put through: the test queries, and some sweeps.

use anyhow::Result;
use monom_models::query::{NULL_RANK, Rank, Selection, is_gap};
use monom_pipeline::context::Context;
use monom_pipeline::label::label;
use monom_pipeline::options::Labels;
use monom_pipeline::queries::Select;
use monom_pipeline::scope::{Focus, Scope};
use monom_pipeline::score::{Estimate, LabelledWorkload};

use crate::results::{Evaluation, Sweep};

/// Estimates kept for plotting against the truth.
const PLOTTED: usize = 600;
const SWEEPS: usize = 12;
const SWEEP_STEPS: u64 = 50;
const SWEEP_ROWS: u64 = 100;
const FOCUS: Focus = Focus::Table(0);

pub struct Trial {
    pub exam: LabelledWorkload,
    pub sweeps: Vec<Sweep>,
    /// The queries of each sweep, from the tightest to the loosest.
    steps: Vec<Vec<Select>>,
}

impl Trial {
    pub fn new(context: Context, scope: &Scope, sizes: [usize; 2], seed: u64) -> Result<Self> {
        let exam = LabelledWorkload::fresh(context, scope, FOCUS, Vec::new(), sizes, seed)?;
        // A sweep says most on a query that is easy to read and has rows to show.
        let mut candidates: Vec<(&Select, &u64)> = exam.queries.iter().zip(&exam.truths).collect();
        candidates.sort_by_key(|(select, rows)| {
            (
                **rows < SWEEP_ROWS,
                select.scans[0].query.filters.len().abs_diff(2),
            )
        });
        let (mut sweeps, steps): (Vec<Sweep>, Vec<Vec<Select>>) = candidates
            .into_iter()
            .filter_map(|(select, _)| sweep(scope, select))
            .take(SWEEPS)
            .unzip();
        let all: Vec<&Select> = steps.iter().flatten().collect();
        let mut counts =
            label(context, scope, FOCUS, &all, (Labels::Scan, seed), None)?.into_iter();
        for sweep in &mut sweeps {
            sweep.truth = counts
                .by_ref()
                .take(sweep.values.len())
                .map(|count| count as f64 * scope.scale(FOCUS))
                .collect();
        }
        Ok(Self {
            exam,
            sweeps,
            steps,
        })
    }

    pub fn plotted_truth(&self) -> Vec<f64> {
        self.exam
            .truths
            .iter()
            .take(PLOTTED)
            .map(|rows| *rows as f64)
            .collect()
    }

    pub fn evaluate(&self, estimate: &mut Estimate) -> Result<Evaluation> {
        let scores = self.exam.score(estimate)?.into();
        let mut rows_of =
            |selects: &[Select]| estimate(&selects.iter().take(PLOTTED).collect::<Vec<_>>());
        let estimates = rows_of(&self.exam.queries)?;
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

/// Replaces the filter on the query's richest column with `<= x`, for x at even shares of the rows.
/// `None` if the query has no filter, or the column under three such values.
fn sweep(scope: &Scope, select: &Select) -> Option<(Sweep, Vec<Select>)> {
    let source = &scope.tables[0];
    let columns = select.scans[0]
        .query
        .filters
        .iter()
        .map(|filter| filter.column);
    let column = columns.max_by_key(|&column| {
        (
            !source.operands[column].kind.is_categorical,
            source.dictionaries[column].len(),
        )
    })?;
    let marginal = &source.marginals[column];
    let ranks =
        (1..=SWEEP_STEPS).map(|step| marginal.rank_at((marginal.rows() - 1) * step / SWEEP_STEPS));
    let mut ranks: Vec<Rank> = ranks.map(|rank| rank - Rank::from(is_gap(rank))).collect();
    ranks.retain(|rank| *rank != NULL_RANK);
    ranks.dedup();
    let up_to = |rank: &Rank| {
        select.with(
            0,
            column,
            Selection::of_ranks(std::iter::once(NULL_RANK + 1..rank + 1)),
        )
    };
    let steps: Vec<Select> = ranks.iter().map(up_to).collect();
    let sweep = Sweep {
        query: scope
            .statement(steps.last().filter(|_| steps.len() > 2)?)
            .to_sql(),
        column: source.operands[column].name.clone(),
        values: ranks
            .iter()
            .map(|rank| {
                source.dictionaries[column]
                    .get(usize::from(rank / 2) - 1)
                    .into()
            })
            .collect(),
        truth: Vec::new(),
    };
    Some((sweep, steps))
}
