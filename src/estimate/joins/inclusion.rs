//! Assumes that a query which selects rows by unknown values asks for rows that its joins will match.
//!
//! A calendar may span two centuries and its sales five years. A week that a subquery names is then far more likely to
//! have sales than a random week. PostgreSQL assumes the same of `sales.day = $1`, but not across a join.

use pgrx::pg_sys::JoinType;

use super::graph::{JoinGraph, SetEstimate, UnknownSelection};
use crate::estimate::clause::param_equality;
use crate::estimate::scan::ScanEstimate;
use crate::pg::optimizer::Join;

/// Returns the selection that a table's equalities with parameters make.
pub fn by_unknown_values(member: usize, table: &ScanEstimate) -> Option<UnknownSelection> {
    let columns: Vec<_> = table
        .scan
        .param_equalities()
        .map(|(_, column)| column)
        .collect();
    (!columns.is_empty()).then(|| UnknownSelection {
        member,
        selectivity: param_equality::selectivity(&table.scan.serving, &columns),
        factor: 1.0,
    })
}

/// Returns the selection that a semi join makes on columns of one member, if they are no learned key.
fn by_semi_join(
    graph: &JoinGraph,
    join: Join,
    left: &SetEstimate,
    joined: &SetEstimate,
) -> Option<UnknownSelection> {
    if join.join_type() != JoinType::JOIN_SEMI || !joined.learned.is_empty() {
        return None;
    }
    let is_compared = |&member: &usize| {
        let rti = graph.members[member].rel.rti();
        join.clauses()
            .any(|clause| clause.is_equality() && clause.relids().has(rti))
    };
    let mut members = (0..graph.members.len()).filter(|&member| left.tree.has(member));
    Some(UnknownSelection {
        member: members.find(is_compared)?,
        selectivity: join.rows_per_left_row(),
        factor: 1.0,
    })
}

/// Raises a join's rows as if each selection were made among the rows that the other tables refer to, up to all of them.
pub fn apply(
    graph: &JoinGraph,
    join: Join,
    [left, right]: [&SetEstimate; 2],
    joined: &mut SetEstimate,
) {
    let of_sides = left.selections.iter().chain(&right.selections).copied();
    let mut selections: Vec<_> = of_sides.filter(|it| joined.tree.has(it.member)).collect();
    let new = by_semi_join(graph, join, left, joined).filter(|new| joined.tree.has(new.member));
    // Only one selection of a member is taken to have found the rows that are referred to.
    selections.extend(new.filter(|new| selections.iter().all(|it| it.member != new.member)));
    for selection in &mut selections {
        let referenced = graph
            .estimator
            .referenced_fraction(selection.member, joined.tree.members);
        let factor = referenced
            .max(selection.selectivity)
            .max(f64::MIN_POSITIVE)
            .recip();
        joined.scale(factor / std::mem::replace(&mut selection.factor, factor));
    }
    joined.selections = selections;
}
