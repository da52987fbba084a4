//! Estimates equalities whose values come only when the plan runs, from a parameter or a subquery.
//!
//! Every combination of values that occurs in the table is taken to be equally likely. The resulting selectivity does
//! not depend on the scan's other clauses, and a further equality can only lower it, so estimates stay monotone.

use monom_models::query::{Condition, Filter, NULL_RANK, Op, Query, Rank, Selection, is_gap};
use monom_models::summary::Marginal;

use crate::estimate::fallback::{Fallback, Result};
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::distinct;
use crate::pg::nodes::{Binary, Expr, ExprKind};
use crate::pg::optimizer::{Rel, RestrictInfo, Root};

/// How many sample rows supply combinations of values to average over.
const DRAWS: usize = 16;

/// Returns the selectivity of a scan's clauses that did not become conditions. Equalities with unknown values get the
/// model's average and are marked [`Fallback::Averaged`]. The rest keep PostgreSQL's selectivity.
pub fn average_or_fall_back<'a, 'p>(
    root: Root<'p>,
    rel: Rel,
    serving: &ServingModel,
    clauses: impl Iterator<Item = (RestrictInfo<'p>, &'a mut Result<Condition>)>,
) -> f64 {
    let (mut columns, mut others) = (Vec::new(), Vec::new());
    for (clause, condition) in clauses {
        let Err(why) = condition else { continue };
        if *why == Fallback::NotConstant
            && let Some(column) = column_of_equality(serving, rel, clause)
            && !columns.contains(&column)
            && knows_distinct_count(serving, column)
            && serving.is_visible(root, rel, 1 << column, &[])
        {
            *why = Fallback::Averaged;
            columns.push(column);
        } else {
            others.push(clause);
        }
    }
    selectivity(serving, &columns) * root.selectivity(others, None)
}

/// Like [`equated_column`], for a clause that is a plain operator.
pub fn column_of_equality(serving: &ServingModel, rel: Rel, clause: RestrictInfo) -> Option<usize> {
    match ExprKind::of(clause.expression()) {
        ExprKind::Binary(binary) => equated_column(serving, rel, binary),
        _ => None,
    }
}

/// Returns the learned column that an operator equates with an unknown value, or with a list of them.
pub fn equated_column(serving: &ServingModel, rel: Rel, binary: Binary) -> Option<usize> {
    let column_of = |side: Expr, value: Expr, is_commuted: bool| {
        let column = serving.column_of(rel, side)?;
        let learned = serving.bound.column(column);
        let operator = learned.operator(binary.operator, is_commuted)?;
        let is_equality = operator.comparison.op == Op::Eq && binary.collation == learned.collation;
        (is_equality && !value.contains_vars() && value.constant().is_none()).then_some(column)
    };
    column_of(binary.left, binary.right, false)
        .or_else(|| column_of(binary.right, binary.left, true))
}

/// Whether the model's count of a column's distinct values holds. A partition has only some of the values, a stale
/// table has new ones, training may have read only some rows, and an `n_distinct` that the user has set overrides it.
fn knows_distinct_count(serving: &ServingModel, column: usize) -> bool {
    let (counts, layout) = (serving.value_counts(column), &serving.layout);
    let source = layout.sources[column].as_ref();
    let plain = source.filter(|source| source.expression.is_none());
    !serving.is_child
        && !serving.change.is_stale()
        && counts.distinct_values() > 0
        && (counts.rows() == serving.model().description.rows || counts.is_exact())
        && !plain.is_some_and(|plain| distinct::is_set_by_user(layout.relation, plain.attnums[0]))
}

/// Returns the average selectivity of equalities on `columns`: the non-NULL fraction over the distinct combinations.
///
/// A combination with n rows is drawn n times as often as one with a single row, so the table's rows times the mean of
/// 1 / n over drawn rows estimates their number. That is clamped between the largest of the columns' distinct counts
/// and their product. For one column the two agree, and nothing is drawn.
pub fn selectivity(serving: &ServingModel, columns: &[usize]) -> f64 {
    let (mut min, mut max, mut not_null) = (1.0_f64, 1.0, 1.0_f64);
    for counts in columns.iter().map(|&column| serving.value_counts(column)) {
        let values = counts.distinct_values() as f64;
        (min, max) = (min.max(values), max * values);
        not_null = not_null.min(1.0 - counts.count(NULL_RANK) as f64 / counts.rows() as f64);
    }
    if min == max {
        return not_null / max;
    }
    let model = serving.model();
    let rarity = |values| 1.0 / model.estimate(&Query::conjunction(values)).max(1.0);
    let mean_rarity = draws(serving, columns).map(rarity).sum::<f64>() / DRAWS as f64;
    not_null / (mean_rarity * model.summary().rows() as f64).clamp(min, max)
}

/// Returns equality filters for the columns' values in evenly spaced sample rows, which are the same for any columns.
pub fn draws(serving: &ServingModel, columns: &[usize]) -> impl Iterator<Item = Vec<Filter>> {
    let sample = serving.model().summary().sample();
    (0..DRAWS).map(move |draw| {
        let row = (2 * draw + 1) * sample.rows() / (2 * DRAWS);
        let value = |&column: &usize| one_value(serving, column, sample.rank(row, column));
        columns.iter().map(value).collect()
    })
}

/// Returns an equality filter for one of the values that have this rank.
pub fn one_value(serving: &ServingModel, column: usize, rank: Rank) -> Filter {
    let distinct = distinct_in_rank(serving.value_counts(column), rank);
    let selection = Selection::of_one_value(rank, distinct);
    Filter { column, selection }
}

/// Returns how many distinct values share a rank, which only those in a gap of the dictionary do.
pub fn distinct_in_rank(counts: &Marginal, rank: Rank) -> u32 {
    match is_gap(rank) {
        true => counts.distinct_in_gap(rank).max(1),
        false => 1,
    }
}
