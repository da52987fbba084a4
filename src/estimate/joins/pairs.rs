//! The rows of the join of two sets of relations, for each kind of join.

use std::rc::Rc;

use monom_models::join::{Branch, JoinKind};
use pgrx::pg_sys::JoinType;

use super::links::KeyJoin;
use super::{JoinEstimates, SetEstimate, links};
use crate::pg::optimizer::{Join, Rel, RestrictInfo};

impl<'p> JoinEstimates<'p> {
    /// The join's rows. `None` if neither side has a learned part, and for a full join.
    pub fn estimate(&mut self, join: Join<'p, '_>) -> Option<f64> {
        if let Some(rows) = self.rows(join.joinrel) {
            return Some(rows);
        }
        let [left, right] =
            [join.left, join.right].map(|side| self.sets.get(&side.relids()).cloned());
        (left.is_some() || right.is_some()).then_some(())?;
        let (left, right) = (
            left.unwrap_or_else(|| SetEstimate::unlearned(join.left.rows())),
            right.unwrap_or_else(|| SetEstimate::unlearned(join.right.rows())),
        );
        let estimate = match join.join_type() {
            JoinType::JOIN_INNER => self.inner_join(join, &left, &right),
            JoinType::JOIN_LEFT => self.preserving_join(join, JoinKind::Left, &left, &right),
            JoinType::JOIN_SEMI if self.is_lookup(join, &left, &right) => {
                self.inner_join(join, &left, &right)
            }
            JoinType::JOIN_SEMI => self.preserving_join(join, JoinKind::Semi, &left, &right),
            JoinType::JOIN_ANTI => self.preserving_join(join, JoinKind::Anti, &left, &right),
            _ => return None,
        };
        let rows = estimate.rows;
        self.sets.insert(join.joinrel.relids(), Rc::new(estimate));
        Some(rows)
    }

    fn inner_join(
        &mut self,
        join: Join<'p, '_>,
        left: &SetEstimate<'p>,
        right: &SetEstimate<'p>,
    ) -> SetEstimate<'p> {
        let (learned, others): (Vec<_>, Vec<_>) = join
            .clauses()
            .partition(|&clause| self.is_linked(clause, &left.tree, &right.tree));
        self.set_estimate(
            left.tree.inner_join(&right.tree),
            left.rest * right.rest * self.unlearned_selectivity(join, others),
            learned,
        )
    }

    /// PostgreSQL multiplies the selectivities of several equalities between two relations. Where one is
    /// a subquery, its columns are mostly its own key, and cannot have more values than it has rows.
    fn unlearned_selectivity(&self, join: Join, mut clauses: Vec<RestrictInfo>) -> f64 {
        let mut selectivity = 1.0;
        let pair_of = |clause: &RestrictInfo| {
            let [left, right] = clause
                .relids()
                .iter()
                .filter_map(|number| join.root.rel(number))
                .collect::<Vec<_>>()[..]
            else {
                return None;
            };
            let has_subquery = [left, right]
                .iter()
                .any(|rel| self.subqueries.contains(&rel.rti()));
            (has_subquery && clause.is_equality()).then_some([left, right])
        };
        while let Some(pair) = clauses
            .iter()
            .filter(|_| !self.subqueries.is_empty())
            .find_map(pair_of)
        {
            let equalities: Vec<_> = clauses
                .extract_if(.., |clause| pair_of(clause) == Some(pair))
                .collect();
            let are_several = equalities.len() > 1;
            let independent = join.selectivity(equalities);
            selectivity *= if are_several {
                independent.max(pair[0].tuples().max(pair[1].tuples()).max(1.0).recip())
            } else {
                self.with_likely_overlap(pair, independent)
            };
        }
        selectivity * join.selectivity(clauses)
    }

    /// A subquery may have few of a table's values, and a filter on the table may well pick those very
    /// ones, as a year picks the weeks that had sales. This is the geometric mean of no such tie and the
    /// closest one. With either, the join's rows never fall as the filter loosens.
    fn with_likely_overlap(&self, pair: [Rel; 2], independent: f64) -> f64 {
        let (subquery, table) = match pair.map(|rel| self.subqueries.contains(&rel.rti())) {
            [true, false] => (pair[0], pair[1]),
            [false, true] => (pair[1], pair[0]),
            _ => return independent,
        };
        let unfiltered = independent * table.tuples() / table.rows().max(1.0);
        let closest = unfiltered.min(subquery.rows().max(1.0).recip());
        (independent * closest.max(independent)).sqrt()
    }

    /// Whether a semi join finds at most one row for each, through a unique key of plain tables.
    fn is_lookup(&self, join: Join, left: &SetEstimate, right: &SetEstimate) -> bool {
        let rels = join.root.base_rels_of(join.right);
        let are_plain = rels.len() == right.tree.members.count_ones() as usize
            && !rels.iter().any(|rel| self.subqueries.contains(rel));
        let mut links = self
            .links
            .iter()
            .filter(|link| link.connects(left.tree.members, right.tree.members));
        are_plain
            && links.any(|link| {
                link.end_among(right.tree.members)
                    .is_some_and(|to| self.estimator.is_lookup(&right.tree, to))
            })
    }

    /// A left, semi or anti join. Unless it is on learned keys, each left row gives PostgreSQL's rows.
    fn preserving_join(
        &mut self,
        join: Join<'p, '_>,
        kind: JoinKind,
        left: &SetEstimate<'p>,
        right: &SetEstimate<'p>,
    ) -> SetEstimate<'p> {
        self.branch(join, kind, left, right).unwrap_or_else(|| {
            self.set_estimate(
                left.tree.clone(),
                left.rest * join.rows_per_left_row(),
                Vec::new(),
            )
        })
    }

    fn branch(
        &mut self,
        join: Join<'p, '_>,
        kind: JoinKind,
        left: &SetEstimate<'p>,
        right: &SetEstimate<'p>,
    ) -> Option<SetEstimate<'p>> {
        let (rels, left_rels) = (join.joinrel.relids(), join.left.relids());
        let (mut matching, filtering): (Vec<_>, Vec<_>) = join
            .clauses()
            .partition(|clause| kind == JoinKind::Semi || !clause.is_pushed_down(&rels));
        let left_keys = self
            .keys
            .iter()
            .filter(|key| left_rels.has(key.columns[0].rti));
        let right_keys = self
            .keys
            .iter()
            .filter(|key| right.tree.has(key.end.member));
        let KeyJoin { from, to, clauses } = links::key_join(&matching, left_keys, right_keys)?;
        self.estimator
            .can_be_inner_side(&right.tree)
            .then_some(())?;
        matching.retain(|clause| !clauses.contains(clause));
        let share = (right.rest * join.selectivity(matching)).min(1e18) as f32;
        let mut tree = left.tree.clone();
        tree.attach(&Branch {
            kind,
            from,
            to,
            selectivity: share,
            tree: right.tree.clone(),
        })
        .then_some(())?;
        Some(self.set_estimate(tree, left.rest * join.selectivity(filtering), clauses))
    }
}
