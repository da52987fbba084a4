//! Estimates a parameterised scan, which a nested loop repeats for each row of another table.

use super::graph::{JoinGraph, MAX_TABLES_PER_KEY, SetEstimate};
use crate::pg::optimizer::{ParamPathInfo, Rel, Root};

/// The selectivity of a parameterised scan's join clauses, for one outer row.
#[derive(Clone, Copy)]
pub struct ProbeSelectivity {
    /// The selectivity among the inner rows that pass their own filters, which gives the scan's rows.
    pub filtered: f64,
    /// The selectivity among all inner rows, which gives the rows that an index finds.
    pub unfiltered: f64,
}

/// Returns the join's rows over the product of the sides' rows, times the worst skew and PostgreSQL's selectivity for
/// unlearned clauses. Returns `None` unless `outer` is one table that has a learned join to `inner`.
pub fn selectivity(
    graph: &mut JoinGraph,
    root: Root,
    rel: Rel,
    info: ParamPathInfo,
    outer: &SetEstimate,
    inner: &SetEstimate,
) -> Option<ProbeSelectivity> {
    let [outer_mask, inner_mask] = [outer, inner].map(|set| set.tree.members);
    if outer_mask.count_ones() != 1 {
        return None;
    }
    let mut links = graph.links.iter();
    let link = links.find(|link| link.connects(&outer.tree, &inner.tree))?;
    let (from, to) = (link.end_among(outer_mask)?, link.end_among(inner_mask)?);
    let is_linked = |&clause: &_| graph.is_linked(clause, &outer.tree, &inner.tree);
    let (learned, others): (Vec<_>, Vec<_>) = info.clauses().partition(is_linked);
    if learned.is_empty() {
        return None;
    }
    let estimator = &mut graph.estimator;
    let per_outer_row = estimator.matches_per_row(from, to)?;
    let joined = estimator.estimate(&outer.tree.inner_join(&inner.tree));
    // The planner uses the same path after joining the outer table to a third one on this key, which repeats the most
    // common values. Size it for the worst such skew, since underestimating a nested loop does more harm.
    let mut fan_out = |outer| estimator.rows_of(outer | inner_mask) / estimator.rows_of(outer);
    let members = link.ends.iter().map(|end| 1 << end.member);
    let skew = members
        .filter(|third| {
            third & (outer_mask | inner_mask) == 0 && link.ends.len() <= MAX_TABLES_PER_KEY
        })
        .map(|third| fan_out(outer_mask | third) / fan_out(outer_mask))
        .fold(1.0, f64::max);
    let factor = root.selectivity(others, Some(rel)) * skew;
    let filtered = factor * joined / (outer.rows / outer.residual) / (inner.rows / inner.residual);
    filtered.is_finite().then(|| ProbeSelectivity {
        filtered,
        unfiltered: factor * per_outer_row / graph.members[to.member].trained_rows,
    })
}
