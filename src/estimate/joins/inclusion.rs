//! The inclusion assumption: where a parameter or a subquery selects some of a table's rows, they have matches.
//!
//! A calendar may span two centuries and its sales five years. A week that a subquery names is then far more likely to
//! have sales than a random week. PostgreSQL assumes the same of `sales.day = $1`, but not across a join.

use pgrx::pg_sys::JoinType;

use super::graph::{JoinGraph, Selector, SetEstimate, UnknownSelection};
use crate::estimate::clause::param_equality;
use crate::estimate::scan::ScanEstimate;
use crate::pg::nodes::{ExprKind, Var};
use crate::pg::optimizer::{Join, RestrictInfo};

/// Returns the selection that a table's equalities with parameters make.
pub fn by_unknown_values(member: usize, table: &ScanEstimate) -> Option<UnknownSelection> {
    let columns: Vec<_> = table
        .scan
        .param_equalities()
        .map(|(_, column)| column)
        .collect();
    (!columns.is_empty()).then(|| UnknownSelection {
        member,
        selector: Selector::Values,
        selectivity: param_equality::selectivity(&table.scan.serving, &columns),
        factor: 1.0,
    })
}

/// Returns the selections that an equality of a semi or an inner join makes, on a column that is in no learned key.
fn by_equality(graph: &JoinGraph, join: Join, clause: RestrictInfo) -> Vec<UnknownSelection> {
    let ExprKind::Binary(binary) = ExprKind::of(clause.expression()) else {
        return Vec::new();
    };
    let member_of = |column: Var| {
        graph
            .members
            .iter()
            .position(|member| member.rel.rti() == column.rti)
    };
    let selection = |(own, other): (Option<Var>, Option<Var>)| {
        let own = own.filter(|own| graph.keys.iter().all(|key| !key.columns.contains(own)))?;
        let (selector, selectivity) = match join.join_type() {
            JoinType::JOIN_SEMI if join.left.relids().has(own.rti) => {
                (Selector::Values, join.rows_per_left_row())
            }
            JoinType::JOIN_INNER => {
                let rows = join.root.rel(other?.rti)?.rows();
                (
                    Selector::Relation(member_of(other?)),
                    (rows * clause.cached_selectivity(false)?).min(1.0),
                )
            }
            _ => return None,
        };
        Some(UnknownSelection {
            member: member_of(own)?,
            selector,
            selectivity,
            factor: 1.0,
        })
    };
    let (left, right) = (binary.left.var(), binary.right.var());
    [(left, right), (right, left)]
        .into_iter()
        .filter_map(selection)
        .collect()
}

/// Raises a join's rows as if each selection were made among the rows that the other tables refer to, up to all of them.
pub fn apply(
    graph: &JoinGraph,
    join: Join,
    [left, right]: [&SetEstimate; 2],
    joined: &mut SetEstimate,
) {
    let (mut selections, members) = (
        [&left.selections[..], &right.selections].concat(),
        joined.tree.members,
    );
    let is_unlearned =
        |clause: &RestrictInfo| clause.is_equality() && !joined.learned.contains(clause);
    for new in join
        .clauses()
        .filter(is_unlearned)
        .flat_map(|clause| by_equality(graph, join, clause))
    {
        // A second selection on the same table must not raise the rows again.
        if selections.iter().all(|known| known.member != new.member) {
            selections.push(new);
        }
    }
    selections
        .retain(|it| joined.tree.has(it.member) && !graph.estimator.member(it.member).has_filter());
    for selection in &mut selections {
        let referenced = |member| graph.estimator.referenced_fraction(member, members);
        let selectivity = match selection.selector {
            // The other table's filter must not count, or loosening it could lower the rows of its own joins.
            Selector::Relation(Some(other)) if graph.is_joined(other, members) => referenced(other),
            _ => selection.selectivity,
        };
        let full = referenced(selection.member)
            .max(selectivity)
            .max(f64::MIN_POSITIVE)
            .recip();
        // A join may also select at random, so it gets the geometric mean of that and of inclusion.
        let factor = if selection.selector == Selector::Values {
            full
        } else {
            full.sqrt()
        };
        joined.scale(factor / std::mem::replace(&mut selection.factor, factor));
    }
    joined.selections = selections;
}
