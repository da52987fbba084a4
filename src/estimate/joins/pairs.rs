//! Estimates the join of two sets of relations, for each join type.

use monom_models::join::{Branch, JoinKind, JoinTree, OuterFilter};
use pgrx::pg_sys::JoinType;

use super::graph::{JoinGraph, SetEstimate};
use super::links::{self, KeyJoin};
use super::null_tests::NullTest;
use crate::pg::optimizer::{Join, Rel, RestrictInfo};

/// Caps the factor on a branch's matches, which includes the rows of unlearned relations, so that it fits an `f32`.
const MAX_BRANCH_FACTOR: f64 = 1e18;

/// Estimates a join from its two sides. Returns `None` for a full join.
///
/// An inner join merges the sides' trees, and multiplies in PostgreSQL's selectivity for the clauses that are not
/// learned. A left, semi or anti join on no learned key gets PostgreSQL's rows for each left row.
pub fn estimate<'p>(
    graph: &mut JoinGraph<'p>,
    join: Join<'p, '_>,
    left: &SetEstimate,
    right: &SetEstimate,
) -> Option<SetEstimate<'p>> {
    let kind = match join.join_type() {
        JoinType::JOIN_INNER => None,
        JoinType::JOIN_SEMI if has_unique_inner(graph, join, &left.tree, &right.tree) => None,
        JoinType::JOIN_SEMI => Some(JoinKind::Semi),
        JoinType::JOIN_LEFT => Some(JoinKind::Left),
        JoinType::JOIN_ANTI => Some(JoinKind::Anti),
        _ => return None,
    };
    let Some(kind) = kind else {
        let is_linked = |&clause: &_| graph.is_linked(clause, &left.tree, &right.tree);
        let (learned, others) = join.clauses().partition(is_linked);
        let residual = left.residual * right.residual * fallback_selectivity(graph, join, others);
        return Some(graph.estimate(left.tree.inner_join(&right.tree), residual, learned));
    };
    attach_branch(graph, join, kind, left, right).or_else(|| {
        let residual = left.residual * join.rows_per_left_row();
        Some(graph.estimate(left.tree.clone(), residual, Vec::new()))
    })
}

/// Returns PostgreSQL's selectivity for an inner join's unlearned clauses, corrected for equalities with a subquery.
///
/// PostgreSQL multiplies the selectivities of several equalities between two relations. But a subquery's join columns
/// are usually its own key, so the product is raised to at least one over the larger side's tuples.
fn fallback_selectivity(graph: &JoinGraph, join: Join, mut clauses: Vec<RestrictInfo>) -> f64 {
    let is_subquery = |rel: Rel| graph.subqueries.contains(&rel.rti());
    let equated_pair = |clause: &RestrictInfo| {
        let relids = clause.relids();
        let mut rels = relids.iter().filter_map(|rti| join.root.rel(rti));
        let pair = [rels.next()?, rels.next()?];
        let has_subquery = rels.next().is_none() && pair.into_iter().any(is_subquery);
        (has_subquery && clause.is_equality()).then_some(pair)
    };
    let mut selectivity = 1.0;
    while !graph.subqueries.is_empty()
        && let Some(pair @ [left, right]) = clauses.iter().find_map(equated_pair)
    {
        let equalities = clauses.extract_if(.., |clause| equated_pair(clause) == Some(pair));
        let equalities: Vec<_> = equalities.collect();
        let (count, independent) = (equalities.len(), join.selectivity(equalities));
        selectivity *= match (count, pair.map(is_subquery)) {
            (2.., _) => independent.max(left.tuples().max(right.tuples()).max(1.0).recip()),
            (_, [true, false]) => with_likely_overlap(left, right, independent),
            (_, [false, true]) => with_likely_overlap(right, left, independent),
            _ => independent,
        };
    }
    selectivity * join.selectivity(clauses)
}

/// Raises the selectivity of one equality between a subquery and a filtered table. The subquery may have few of the
/// table's values, and the filter may pick exactly those, as a year picks the weeks that had sales.
///
/// The result is the geometric mean of independence and full overlap. With full overlap the filter removes no joined
/// row, but a table row joins at most one subquery row. Under both, the join's rows never fall as the filter loosens.
fn with_likely_overlap(subquery: Rel, table: Rel, independent: f64) -> f64 {
    let unfiltered = independent * table.tuples() / table.rows().max(1.0);
    let overlapping = unfiltered.min(subquery.rows().max(1.0).recip());
    (independent * overlapping.max(independent)).sqrt()
}

/// Whether a semi join's right side is plain tables joined through a unique key, which makes it an inner join.
fn has_unique_inner(graph: &JoinGraph, join: Join, left: &JoinTree, right: &JoinTree) -> bool {
    let rtis = join.root.base_rels_of(join.right);
    let links = graph.links.iter().filter(|link| link.connects(left, right));
    let mut ends = links.filter_map(|link| link.end_among(right.members));
    rtis.len() == right.members.count_ones() as usize
        && !rtis.iter().any(|rti| graph.subqueries.contains(rti))
        && ends.any(|end| graph.estimator.is_lookup(right, end))
}

/// Estimates a left, semi or anti join on learned keys, by attaching the right tree to the left one. The other join
/// clauses thin out the matches, and pushed-down clauses filter the result, both by PostgreSQL's selectivity. A left
/// join's tests for NULL are applied to its matched and its unmatched rows apart.
/// Returns `None` if no learned key joins the two sides, or if the right tree cannot be an inner side.
fn attach_branch<'p>(
    graph: &mut JoinGraph<'p>,
    join: Join<'p, '_>,
    kind: JoinKind,
    left: &SetEstimate,
    right: &SetEstimate,
) -> Option<SetEstimate<'p>> {
    let (relids, left_relids) = (join.joinrel.relids(), join.left.relids());
    let (mut join_quals, mut pushed_down): (Vec<_>, Vec<_>) = join
        .clauses()
        .partition(|clause| kind == JoinKind::Semi || !clause.is_pushed_down(&relids));
    let keys = || graph.keys.iter();
    let left_keys = keys().filter(|key| left_relids.has(key.columns[0].rti));
    let right_keys = keys().filter(|key| right.tree.has(key.end.member));
    let KeyJoin { from, to, clauses } = links::key_join(&join_quals, left_keys, right_keys)?;
    if !graph.estimator.can_be_inner_side(&right.tree) {
        return None;
    }
    join_quals.retain(|clause| !clauses.contains(clause));
    let selectivity = (right.residual * join.selectivity(join_quals)).min(MAX_BRANCH_FACTOR) as f32;
    let mut filter = None;
    pushed_down.retain(|&clause| {
        let test = (kind == JoinKind::Left)
            .then(|| NullTest::of(join, clause))
            .flatten();
        if let Some(test) = test {
            let both = filter.get_or_insert(OuterFilter::NONE);
            both.of_matched *= test.of_matched as f32;
            both.of_unmatched *= test.of_unmatched as f32;
        }
        test.is_none()
    });
    let branch = Branch {
        kind,
        filter,
        from,
        to,
        selectivity,
        tree: right.tree.clone(),
    };
    let mut tree = left.tree.clone();
    tree.attach(&branch)
        .then(|| graph.estimate(tree, left.residual * join.selectivity(pushed_down), clauses))
}
