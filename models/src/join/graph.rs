//! A query's join graph, and the bounds and selectivities that follow from its keys alone.

use std::ops::Deref;

use super::forest::{Branch, Class, Forest, JoinEnd, JoinKind, each_member, has_member};
use super::member::Member;
use super::model::JoinModel;
use super::schema::{JoinSchema, Key};

#[derive(Clone)]
pub(super) struct Graph<M> {
    pub members: Vec<Member<M>>,
    pub classes: Vec<Class>,
}

impl<M: Deref<Target = JoinModel>> Graph<M> {
    pub fn schema(&self, member: usize) -> &JoinSchema {
        self.members[member].model.schema()
    }

    pub fn key(&self, end: JoinEnd) -> &Key {
        &self.schema(end.member).keys[end.key]
    }

    /// Returns the number of distinct values in a key's group.
    pub fn distinct_values(&self, end: JoinEnd) -> f32 {
        let buckets = &self.schema(end.member).groups[self.key(end).group];
        buckets.iter().sum()
    }

    pub fn forest(&self, members: u64) -> Forest {
        Forest::new(&self.classes, members)
    }

    /// Whether a branch leaves the row count unchanged, as a left join to one table by its unique key does.
    pub fn keeps_row_count(&self, branch: &Branch) -> bool {
        let mut further = branch.tree.branches.iter();
        branch.kind == JoinKind::Left
            && branch.filter.is_none()
            && branch.tree.members.count_ones() == 1
            && self.key(branch.to).is_unique
            && further.all(|next| next.kind != JoinKind::Left || self.keeps_row_count(next))
    }

    /// Returns the most rows that a component's inner join can have, or `f64::MAX` if nothing limits it. An empty table
    /// empties the join, and joining only unique keys to a table cannot add to its rows.
    pub fn max_rows(&self, forest: &Forest, component: u64) -> f64 {
        if each_member(component).any(|member| self.members[member].passing_rows == 0.0) {
            return 0.0;
        }
        let mut looked_up = 0;
        for node in forest.nodes_in(component) {
            let repeating = node.iter().find(|&&end| !self.key(end).is_unique);
            let from = repeating.unwrap_or(&node[0]);
            for &end in node.iter().filter(|&end| end != from) {
                if !self.key(end).is_unique || has_member(looked_up, end.member) {
                    return f64::MAX;
                }
                looked_up |= 1 << end.member;
            }
        }
        self.members[(component & !looked_up).trailing_zeros() as usize].passing_rows
    }

    /// Returns the unfiltered selectivity of an equality.
    pub fn selectivity(&self, ends: [JoinEnd; 2]) -> f64 {
        let [left_rows, right_rows] = ends.map(|end| self.members[end.member].all_rows);
        let joined = self
            .schema(ends[0].member)
            .joined_rows(ends.map(|end| end.key));
        (joined / left_rows / right_rows).min(1.0)
    }
}
