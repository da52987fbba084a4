//! The rows of a scan that is repeated for each row of another table.

use super::{JoinEstimates, MAX_TABLES_PER_KEY, ProbeSelectivity};
use crate::pg::optimizer::{ParamPathInfo, Rel, Root};

impl<'p> JoinEstimates<'p> {
    /// For a scan that is run for each row of one other table, to which it has a learned join.
    pub fn probe_selectivity(
        &mut self,
        root: Root,
        rel: Rel,
        parameterisation: ParamPathInfo,
    ) -> Option<ProbeSelectivity> {
        let inner = self.sets.get(&rel.relids())?.clone();
        let outer = self
            .sets
            .get(&parameterisation.required_outer())
            .filter(|outer| outer.tree.members.count_ones() == 1)?
            .clone();
        let link = self
            .links
            .iter()
            .position(|link| link.connects(outer.tree.members, inner.tree.members))?;
        let (from, to) = (
            self.links[link].end_among(outer.tree.members)?,
            self.links[link].end_among(inner.tree.members)?,
        );
        let (learned, others): (Vec<_>, Vec<_>) = parameterisation
            .clauses()
            .partition(|&clause| self.is_linked(clause, &outer.tree, &inner.tree));
        (!learned.is_empty()).then_some(())?;
        let per_outer_row = self.estimator.matches_per_row(from, to)?;
        let joined = self.estimator.estimate(&outer.tree.inner_join(&inner.tree));
        let factor = root.selectivity(others, Some(rel))
            * self.worst_skew(link, outer.tree.members, inner.tree.members);
        let filtered = factor * joined / (outer.rows / outer.rest) / (inner.rows / inner.rest);
        filtered.is_finite().then(|| ProbeSelectivity {
            filtered,
            unfiltered: factor * per_outer_row / self.members[to.member].trained_rows,
        })
    }

    /// The same scan serves once the outer table has been joined to a third on the link's key, which
    /// repeats its busiest values. It is sized for the worst, since a nested loop too cheap does more harm.
    fn worst_skew(&mut self, link: usize, outer: u64, inner: u64) -> f64 {
        let ends = &self.links[link].ends;
        let thirds = ends
            .iter()
            .map(|end| 1 << end.member)
            .filter(|third| third & (outer | inner) == 0 && ends.len() <= MAX_TABLES_PER_KEY);
        let mut fan_out =
            |from: u64| self.estimator.rows_of(from | inner) / self.estimator.rows_of(from);
        thirds
            .map(|third| fan_out(outer | third) / fan_out(outer))
            .fold(1.0, f64::max)
    }
}
