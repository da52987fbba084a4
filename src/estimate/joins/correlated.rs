//! Estimates the matches of a correlated subquery, which compares a column with one of an outer query's.
//!
//! The outer query has not been sized when its subquery is planned, so every row of the outer table counts alike.

use std::sync::Arc;

use monom_models::join::Matches;

use super::graph::as_member;
use crate::estimate::scan::{Correlation, ScanEstimate};
use crate::estimate::serving::may_use_values;
use crate::pg::Oid;
use crate::pg::catalog::{self, distinct};
use crate::pg::nodes::ExprKind;
use crate::pg::optimizer::Root;
use crate::pg::optimizer::initplan::{self, OuterColumn};
use crate::settings;
use crate::store::model::bound::BoundJoins;
use crate::store::model::cache;

/// A table that costs no more than this to read whole is not worth loading its joins for.
const TRIVIAL_COST: f64 = 50.0;

/// Adds to a table's estimate what its correlation, if it has one, says of its rows.
pub fn refine<'p>(root: Root<'p>, mut table: ScanEstimate<'p>) -> ScanEstimate<'p> {
    table.correlation = root.parent().and_then(|_| Correlation::of(root, &table));
    table.other_selectivity *= table.correlation.as_ref().map_or(1.0, |it| it.factor);
    table
}

impl<'p> Correlation<'p> {
    /// Returns `None` unless the scan has exactly one equality with an unknown value, and that is a table's column.
    fn of(root: Root<'p>, table: &ScanEstimate<'p>) -> Option<Self> {
        let (scan, mut equalities) = (&table.scan, table.scan.param_equalities());
        let (clause, column) = equalities.next().filter(|_| equalities.next().is_none())?;
        let ExprKind::Binary(binary) = ExprKind::of(clause.expression()) else {
            return None;
        };
        let (own, outer) = [(binary.left, binary.right), (binary.right, binary.left)]
            .into_iter()
            .find_map(|(own, other)| Some((own.var()?, initplan::outer_column(root, other)?)))?;
        if scan.rel.seq_scan_cost() <= TRIVIAL_COST
            || scan.rel.unique_columns().any(|unique| unique == own)
            || (outer.is_under_row_security && !settings::serves_under_row_security())
            || !may_use_values(outer.relation, Oid::INVALID, [outer.attnum].into_iter())
        {
            return None;
        }
        let distinct = scan.serving.value_counts(column).distinct_values() as f64;
        let (factor, mut runs) = match by_join_model(table, own.attnum, outer) {
            Some((selectivity, runs)) => (selectivity * distinct, runs),
            None => {
                let matched = matched_by_distinct_values(distinct, outer)?;
                let runs = [(matched, 1.0), (1.0 - matched, 0.0)];
                (
                    matched,
                    runs.map(|(fraction, rows)| Matches { fraction, rows })
                        .into(),
                )
            }
        };
        let mean: f64 = runs.iter().map(|run| run.fraction * run.rows).sum();
        let scale = table.rows() * factor / mean.max(f64::MIN_POSITIVE);
        runs.iter_mut().for_each(|run| run.rows *= scale);
        // The outer query may select the rows that have matches, so the rows are never lowered. Nor are they raised
        // for a scan that stops early, whose cost the runs with few matches decide.
        let factor = if root.tuple_fraction().is_some() {
            1.0
        } else {
            factor.max(1.0)
        };
        Some(Self {
            clause,
            factor,
            runs,
        })
    }

    /// Returns the mean fraction of a scan that is read until `wanted` rows are found.
    pub fn fraction_read(&self, wanted: f64) -> f64 {
        let read = |run: &Matches| run.fraction * (wanted / run.rows).min(1.0);
        self.runs.iter().map(read).sum()
    }
}

/// Returns the equality's selectivity in the whole table, and the rows of each run. The join must be learned.
fn by_join_model(
    table: &ScanEstimate,
    attnum: i16,
    outer: OuterColumn,
) -> Option<(f64, Vec<Matches>)> {
    let key_on = |joins: &BoundJoins, attnum| {
        let key = joins.keys.iter().find(|key| key.attnums == [attnum])?;
        Some((key.key, key.key_group))
    };
    let serving = &table.scan.serving;
    let (outer_model, own_joins) = (
        cache::bound_model(outer.relation)?,
        cache::joins(&serving.bound)?,
    );
    let outer_joins = cache::joins(&outer_model)?;
    let ((from, from_group), (to, to_group)) = (
        key_on(outer_joins, outer.attnum)?,
        key_on(own_joins, attnum)?,
    );
    if from_group != to_group || !Arc::ptr_eq(own_joins.file.parsed(), outer_joins.file.parsed()) {
        return None;
    }
    let runs = as_member(own_joins, table, &table.learned).matches_for_rows_of(from, to)?;
    Some((own_joins.file.schema().selectivity([from, to]), runs))
}

/// Returns the fraction of the outer column's values that the scan's column, with `own` values, has too. As PostgreSQL
/// does for a semi join, this assumes that the smaller set of values is a subset of the larger.
fn matched_by_distinct_values(own: f64, outer: OuterColumn) -> Option<f64> {
    let of_outer = match distinct::analysed_n_distinct(outer.relation, outer.attnum)? {
        fraction @ ..0.0 => -fraction * catalog::class(outer.relation)?.tuples,
        count => count,
    };
    Some((own / of_outer.max(1.0)).min(1.0))
}
