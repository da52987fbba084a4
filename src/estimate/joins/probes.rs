//! Estimates a parameterised scan, which a nested loop repeats for each row of another relation.

use super::graph::{JoinGraph, SetEstimate};
use super::links::{self, KeyJoin};
use crate::pg::optimizer::{ParamPathInfo, Rel, RestrictInfo, Root};

/// The estimate of a parameterised scan's join clauses, for one outer row.
pub struct ProbeSelectivity<'a> {
    /// The selectivity among the inner rows that pass their own filters, which gives the scan's rows.
    pub selectivity: f64,
    pub key: ProbedKey<'a>,
}

/// The equalities of a learned key, by which an index may find a probe's rows.
pub struct ProbedKey<'a> {
    pub clauses: Vec<RestrictInfo<'a>>,
    /// The rows that they match in the whole inner table, divided by those that PostgreSQL expects.
    pub factor: f64,
}

/// Returns the join's rows over the product of the sides' rows, times PostgreSQL's selectivity for unlearned clauses.
/// Returns `None` unless the clauses equate a learned key of `outer` with one of `inner`, in a join of any type.
pub fn selectivity<'a>(
    graph: &mut JoinGraph,
    root: Root,
    rel: Rel,
    info: ParamPathInfo<'a>,
    outer: &SetEstimate,
    inner: &SetEstimate,
) -> Option<ProbeSelectivity<'a>> {
    let mut others: Vec<_> = info.clauses().collect();
    let [outer_keys, inner_keys] =
        [outer, inner].map(|set| graph.keys.iter().filter(|key| set.tree.has(key.end.member)));
    let KeyJoin { from, to, clauses } = links::key_join(&others, outer_keys, inner_keys)?;
    let matches = graph.estimator.matches_per_row(from, to)?;
    let is_linked = |clause: &RestrictInfo| graph.is_linked(*clause, &outer.tree, &inner.tree);
    let is_inner_join = clauses.iter().all(is_linked);
    others.retain(|clause| !clauses.contains(clause) && !is_linked(clause));
    // For an inner join the network has a better estimate, with which the scan's rows should agree.
    let passing = match is_inner_join {
        true => {
            graph
                .estimator
                .estimate(&outer.tree.inner_join(&inner.tree))
                / (outer.rows / outer.residual)
        }
        false => matches.passing,
    };
    let selectivity = root.selectivity(others, Some(rel)) * passing / (inner.rows / inner.residual);
    let factor = matches.all
        / graph.members[to.member].trained_rows
        / root.selectivity(clauses.iter().copied(), Some(rel));
    (selectivity.is_finite() && factor.is_finite()).then_some(ProbeSelectivity {
        selectivity,
        key: ProbedKey { clauses, factor },
    })
}

/// Returns how many times as many index entries a probe finds for each row of `outer` as for each row of `source`, the
/// part of `outer` whose key it takes. Another table on that key repeats its commonest values.
pub fn skew(
    graph: &mut JoinGraph,
    source: &SetEstimate,
    outer: &SetEstimate,
    inner: &SetEstimate,
) -> Option<f64> {
    let mut links = graph.links.iter();
    let link = links.find(|link| link.connects(&source.tree, &inner.tree))?;
    let [source, outer, inner] = [source, outer, inner].map(|set| set.tree.members);
    let (from, to) = (link.end_among(source)?, link.end_among(inner)?);
    let estimator = &mut graph.estimator;
    let mut matches = |end| Some(estimator.matches_per_row(end, to)?.all);
    let others = link.ends.iter().copied();
    let others = others.filter(|end| (outer & !source) >> end.member & 1 == 1);
    let by_key = others.filter_map(&mut matches).reduce(f64::max)? / matches(from)?;
    // That ratio ignores the other outer tables' filters. The next does not, but also grows with the share of the
    // matches that pass the inner table's own.
    let mut fan_out = |members| estimator.rows_of(members | inner) / estimator.rows_of(members);
    Some(by_key.min(fan_out(outer) / fan_out(source))).filter(|skew| skew.is_finite())
}
