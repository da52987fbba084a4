//! Equalities whose values come only when the plan runs, from a parameter or a subquery.
//!
//! Each combination of values that the table holds is taken to be as likely as any other. That share
//! does not depend on the scan's other clauses, and another such equality can only lower it, so the
//! order of estimates is kept.

use monom_models::query::{Condition, Filter, NULL_RANK, Op, Query, Rank, Selection, is_gap};
use monom_models::summary::Marginal;

use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::distinct;
use crate::pg::nodes::{Binary, Expr, ExprKind, tree};
use crate::pg::optimizer::{Rel, RestrictInfo, Root};

/// The rows of the sample whose values are tried, where several columns have unknown ones.
const DRAWS: usize = 16;

/// That of a scan's clauses which are not learned: the model's for equalities with unknown values,
/// which this marks, and PostgreSQL's for the rest.
pub fn fallback_selectivity<'a, 'p>(
    root: Root<'p>,
    rel: Rel,
    serving: &ServingModel,
    clauses: impl Iterator<Item = (RestrictInfo<'p>, &'a mut Result<Condition, Fallback>)>,
) -> f64 {
    let (mut columns, mut others) = (Vec::new(), Vec::new());
    for (clause, condition) in clauses {
        let Err(why) = condition else { continue };
        let column = (*why == Fallback::NotConstant)
            .then(|| column_of_equality(serving, rel, clause))
            .flatten()
            .filter(|&column| !columns.contains(&column) && knows_values(serving, column))
            .filter(|&column| !is_counted_by_user(serving, column))
            .filter(|column| serving.is_visible(root, rel, 1 << column, &[]));
        match column {
            Some(column) => {
                *why = Fallback::Averaged;
                columns.push(column);
            }
            None => others.push(clause),
        }
    }
    selectivity(serving, &columns) * root.selectivity(others, None)
}

pub fn column_of_equality(serving: &ServingModel, rel: Rel, clause: RestrictInfo) -> Option<usize> {
    match ExprKind::of(clause.expression()) {
        ExprKind::Binary(binary) => equated_column(serving, rel, binary),
        _ => None,
    }
}

/// The learned column that is compared for equality with an unknown value, or with a list of them.
pub fn equated_column(serving: &ServingModel, rel: Rel, binary: Binary) -> Option<usize> {
    let column_of = |side: Expr, value: Expr, is_commuted: bool| {
        let column = serving.column_of(rel, side)?;
        let learned = serving.bound.column(column);
        let is_equality = learned
            .operator(binary.operator, is_commuted)?
            .comparison
            .op
            == Op::Eq
            && binary.collation == learned.collation;
        (is_equality && !value.contains_vars() && !tree::params(value).is_empty()).then_some(column)
    };
    column_of(binary.left, binary.right, false)
        .or_else(|| column_of(binary.right, binary.left, true))
}

/// A partition has only some of the table's values, and training may have read only some of its rows.
fn knows_values(serving: &ServingModel, column: usize) -> bool {
    let counts = serving.value_counts(column);
    !serving.is_child
        && !serving.change.is_stale()
        && counts.distinct_values() > 0
        && (counts.rows() == serving.model().description.rows || counts.is_exact())
}

/// An `n_distinct` that the user has set outranks the model's count.
fn is_counted_by_user(serving: &ServingModel, column: usize) -> bool {
    let source = serving.layout.sources[column].as_ref();
    source.is_some_and(|source| {
        source.expression.is_none()
            && distinct::is_set_by_user(serving.layout.relation, source.attnums[0])
    })
}

/// The share of the table that one combination of the columns' values has, on average.
pub fn selectivity(serving: &ServingModel, columns: &[usize]) -> f64 {
    let (mut fewest, mut most, mut not_null) = (1.0_f64, 1.0, 1.0_f64);
    for counts in columns.iter().map(|&column| serving.value_counts(column)) {
        let values = counts.distinct_values() as f64;
        (fewest, most) = (fewest.max(values), most * values);
        not_null = not_null.min(1.0 - counts.count(NULL_RANK) as f64 / counts.rows() as f64);
    }
    if fewest == most {
        return not_null / most;
    }
    // A combination that has n rows is drawn n times as often as one that has one.
    let model = serving.model();
    let rarity = |values| 1.0 / model.estimate(&Query::conjunction(values)).max(1.0);
    let mean_rarity = draws(serving, columns).map(rarity).sum::<f64>() / DRAWS as f64;
    not_null / (mean_rarity * model.summary().rows() as f64).clamp(fewest, most)
}

/// The columns' values in some rows, which are the same for any columns.
pub fn draws(serving: &ServingModel, columns: &[usize]) -> impl Iterator<Item = Vec<Filter>> {
    let sample = serving.model().summary().sample();
    (0..DRAWS).map(move |draw| {
        let row = (2 * draw + 1) * sample.rows() / (2 * DRAWS);
        let value = |&column: &usize| one_value(serving, column, sample.rank(row, column));
        columns.iter().map(value).collect()
    })
}

pub fn one_value(serving: &ServingModel, column: usize, rank: Rank) -> Filter {
    Filter {
        column,
        selection: Selection::of_one_value(rank, values_in(serving.value_counts(column), rank)),
    }
}

pub fn values_in(counts: &Marginal, rank: Rank) -> u32 {
    if is_gap(rank) {
        counts.distinct_in_gap(rank).max(1)
    } else {
        1
    }
}
