//! Traverses a join tree outwards from one member, and computes the messages that reach that member.

use std::ops::Deref;

use smallvec::smallvec;

use super::forest::{Branch, Forest, JoinEnd, JoinKind, each_member};
use super::graph::Graph;
use super::messages::{MessageId, MessageIds, Messages, Step};
use super::model::JoinModel;

pub(super) struct Traversal<'a, M> {
    pub graph: &'a Graph<M>,
    pub forest: &'a Forest,
    branches: &'a [Branch],
    /// Whether only the existence of a match counts, as inside a semi or anti join.
    counts_existence: bool,
}

impl<'a, M: Deref<Target = JoinModel>> Traversal<'a, M> {
    pub fn new(graph: &'a Graph<M>, forest: &'a Forest, branches: &'a [Branch]) -> Self {
        Self {
            graph,
            forest,
            branches,
            counts_existence: false,
        }
    }

    /// Estimates the rows of a component of two or more members. If all join on one node, sums over that node's
    /// buckets; otherwise sums over the units of the member with the most joins.
    pub fn rows(&self, messages: &mut Messages, component: u64) -> f64 {
        let mut nodes = self.forest.nodes_in(component);
        let ends = nodes.clone().flatten();
        let degree = |member: &usize| ends.clone().filter(|end| end.member == *member).count();
        let hub = each_member(component).max_by_key(degree).unwrap_or(0);
        let Some(node) = nodes.next().filter(|_| degree(&hub) == 1) else {
            return self.rows_at(messages, hub);
        };
        let ups: MessageIds = node.iter().map(|&end| self.up(messages, end)).collect();
        let values = &self.graph.schema(hub).groups[self.graph.key(node[0]).group];
        messages.total(values, None, &ups)
    }

    /// Estimates the rows of the component that contains `member`, summed over that member's units.
    pub fn rows_at(&self, messages: &mut Messages, member: usize) -> f64 {
        let downs = self.downs(messages, member, None);
        let source = self.graph.members[member].source();
        messages.total(source.units(), source.weights, &downs)
    }

    /// Returns the message that the subtree behind `end` sends to the node that contains `end`.
    fn up(&self, messages: &mut Messages, end: JoinEnd) -> MessageId {
        let downs = self.downs(messages, end.member, Some(end));
        let up = self.step(messages, Step::Up(end, downs));
        if self.counts_existence {
            self.step(messages, Step::matching(JoinKind::Semi, end, up, 1.0))
        } else {
            up
        }
    }

    /// Returns the messages that reach a member through each of its joins, except the one it was `reached_by`.
    fn downs(
        &self,
        messages: &mut Messages,
        member: usize,
        reached_by: Option<JoinEnd>,
    ) -> MessageIds {
        let mut downs = MessageIds::new();
        for node in &self.forest.nodes {
            let leads_on = |end: &&JoinEnd| end.member == member && Some(**end) != reached_by;
            if let Some(&near) = node.iter().find(leads_on) {
                let far_ends = node.iter().filter(|&&end| end != near);
                let ups = far_ends.map(|&end| self.up(messages, end)).collect();
                downs.push(self.step(messages, Step::Down(near, ups)));
            }
        }
        for branch in self.branches {
            let has_no_effect = branch.kind == JoinKind::Left
                && branch.filter.is_none()
                && (self.counts_existence || self.graph.keeps_row_count(branch));
            if branch.from.member == member && !has_no_effect {
                let matched = self.matched(messages, branch);
                downs.push(self.step(messages, Step::Down(branch.from, smallvec![matched])));
            }
        }
        downs
    }

    /// Returns, for each bucket, the rows that a left, semi or anti join produces from one outer row.
    fn matched(&self, messages: &mut Messages, branch: &Branch) -> MessageId {
        let forest = self.graph.forest(branch.tree.members);
        let cycles = forest
            .cycles
            .iter()
            .map(|&ends| self.graph.selectivity(ends));
        let selectivity = branch.selectivity * cycles.product::<f64>() as f32;
        let inner = Traversal {
            graph: self.graph,
            forest: &forest,
            branches: &branch.tree.branches,
            counts_existence: branch.kind != JoinKind::Left,
        };
        let behind = inner.downs(messages, branch.to.member, None);
        let up = self.step(messages, Step::Up(branch.to, behind));
        let mut rows = |kind| self.step(messages, Step::matching(kind, branch.to, up, selectivity));
        let Some(filter) = branch.filter else {
            return rows(branch.kind);
        };
        let all = (rows(JoinKind::Left), filter.of_matched.to_bits());
        let further = (
            rows(JoinKind::Anti),
            (filter.of_unmatched - filter.of_matched).to_bits(),
        );
        self.step(messages, Step::Sum(branch.to, [all, further]))
    }

    fn step(&self, messages: &mut Messages, step: Step) -> MessageId {
        let source = self.graph.members[step.end().member].source();
        messages.get(step, source)
    }
}
