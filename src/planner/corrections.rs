//! Applying the corrections that `watch` has learned from executions to unmodelled relations, which no model can size.
//!
//! A correction does not depend on the statement's constants, so estimates stay monotone in them.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;

use super::overrides::{self, PlanOverrides, UnmodelledRelation};
use super::query_level::{self, QueryLevel, with_level};
use crate::estimate::fallback::Fallback;
use crate::estimate::scan::ScanEstimate;
use crate::pg::optimizer::{Rel, RestrictInfo, Root, subquery};

/// Adds the relation to the planning's report if it is unmodelled, so that `watch` can count its rows.
pub fn report_if_unmodelled(root: Root, rel: Rel) {
    let by_level = with_level(root, |level| is_unmodelled(root, rel, level.estimated(rel)));
    if by_level.unwrap_or_else(|| is_unmodelled(root, rel, None)) {
        let relation = UnmodelledRelation {
            fingerprint: fingerprint(root, rel),
            rte_id: root.rte_id(rel),
        };
        overrides::report(root, |report| report.unmodelled.push(relation));
    }
}

/// Returns the relation's rows times its correction, or `None` if it has none. The rows are `learned_rows`, or else
/// PostgreSQL's. The result is at least one row, and a correction takes no table past its tuples.
pub fn corrected_rows(
    level: &mut QueryLevel,
    rel: Rel,
    learned_rows: Option<f64>,
    overrides: &PlanOverrides,
) -> Option<f64> {
    let root = level.root;
    if !overrides.has_corrections() || !is_unmodelled(root, rel, level.estimated(rel)) {
        return None;
    }
    let fingerprint = fingerprint(root, rel);
    let mut corrections = overrides.corrections.iter().flatten();
    let own = corrections.find(|correction| correction.fingerprint == fingerprint);
    // A recursive CTE's estimate follows its work table's, whose own correction must not count twice.
    let inherited = subquery::recursive_subroot(root, rel)
        .and_then(|subroot| with_level(subroot, |level| level.work_table_factor)?);
    if own.is_none() && inherited.is_none() {
        return None;
    }
    let factor = own.map_or(1.0, |own| f64::from(own.factor)) / inherited.unwrap_or(1.0);

    let rows = learned_rows.unwrap_or(rel.rows()).max(1.0);
    let max_rows = root.table(rel).map_or(f64::MAX, |_| rel.tuples().max(rows));
    let corrected = (rows * factor).clamp(1.0, max_rows);
    if let (Some(table), Some(learned)) = (level.table_mut(rel), learned_rows)
        && learned > 0.0
    {
        table.scale(corrected / learned);
    }
    if let Some(cte) = subquery::root_of_work_table(root, rel) {
        query_level::mark_rows_replaced(cte);
        with_level(cte, |cte| cte.work_table_factor = Some(corrected / rows));
    }
    overrides::report(root, |report| report.is_corrected = true);
    Some(corrected)
}

/// Whether the relation is a recursive CTE or its work table, a function, or a plain table with a clause whose
/// selectivity is a guess: one that its model cannot take or, without a model, one that calls a user's function.
fn is_unmodelled(root: Root, rel: Rel, estimate: Option<&ScanEstimate>) -> bool {
    let is_guessed = |clause: RestrictInfo| match estimate {
        Some(estimate) => matches!(
            estimate.scan.condition_of(clause),
            Some(Err(reason)) if ![Fallback::Redundant, Fallback::Averaged].contains(reason)
        ),
        None => clause.calls_user_function(),
    };
    rel.is_base_or_join()
        && !rel.is_dummy()
        && ((root.is_plain_table(rel) && rel.clauses().any(is_guessed))
            || subquery::is_function_scan(root, rel)
            || subquery::recursive_subroot(root, rel).is_some()
            || subquery::root_of_work_table(root, rel).is_some())
}

/// Identifies a relation in every planning of its statement, whose query levels are always planned in the same order.
fn fingerprint(root: Root, rel: Rel) -> u32 {
    let level_number = overrides::query_level_number(root);
    FxBuildHasher.hash_one((level_number, rel.rti(), root.name(rel))) as u32
}
