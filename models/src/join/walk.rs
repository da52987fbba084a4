//! Walking a join tree from one member outwards, to gather the messages that reach it.

use std::ops::Deref;

use smallvec::smallvec;

use super::forest::{Branch, End, Forest, Kind, each_member};
use super::graph::Graph;
use super::messages::{Id, Inputs, Messages, Step};
use super::model::JoinModel;

pub(super) struct Walk<'a, M> {
    pub graph: &'a Graph<M>,
    pub forest: &'a Forest,
    branches: &'a [Branch],
    /// Inside a semi or anti join, only the existence of a match counts.
    counts_existence: bool,
}

impl<'a, M: Deref<Target = JoinModel>> Walk<'a, M> {
    pub fn new(graph: &'a Graph<M>, forest: &'a Forest, branches: &'a [Branch]) -> Self {
        Self {
            graph,
            forest,
            branches,
            counts_existence: false,
        }
    }

    /// The rows of a component of two or more members. With one node they meet in its buckets, and
    /// else at the member that most others join.
    pub fn rows(&self, messages: &mut Messages, component: u64) -> f64 {
        let mut nodes = self.forest.nodes_in(component);
        let ends = nodes.clone().flatten();
        let degree = |member: &usize| ends.clone().filter(|end| end.member == *member).count();
        let hub = each_member(component).max_by_key(degree).unwrap_or(0);
        let Some(node) = nodes.next().filter(|_| degree(&hub) == 1) else {
            return self.rows_at(messages, hub);
        };
        let ups: Inputs = node.iter().map(|&end| self.up(messages, end)).collect();
        let values = &self.graph.schema(hub).groups[self.graph.key(node[0]).group];
        messages.total(values, None, &ups)
    }

    /// The rows of the component that holds `member`, added up over that member's units.
    pub fn rows_at(&self, messages: &mut Messages, member: usize) -> f64 {
        let downs = self.downs(messages, member, None);
        let source = self.graph.members[member].source();
        messages.total(source.units(), source.weights, &downs)
    }

    /// What the part of the join behind `end` offers to the node that `end` is in.
    fn up(&self, messages: &mut Messages, end: End) -> Id {
        let downs = self.downs(messages, end.member, Some(end));
        let up = self.step(messages, Step::Up(end, downs));
        if self.counts_existence {
            self.step(messages, Step::matching(Kind::Semi, end, up, 1.0))
        } else {
            up
        }
    }

    /// What reaches a member through each of its joins, but for the node it was reached by.
    fn downs(&self, messages: &mut Messages, member: usize, reached_by: Option<End>) -> Inputs {
        let mut downs = Inputs::new();
        for node in &self.forest.nodes {
            let leads_on = |end: &&End| end.member == member && Some(**end) != reached_by;
            if let Some(&near) = node.iter().find(leads_on) {
                let far_ends = node.iter().filter(|&&end| end != near);
                let ups = far_ends.map(|&end| self.up(messages, end)).collect();
                downs.push(self.step(messages, Step::Down(near, ups)));
            }
        }
        for branch in self.branches {
            let is_idle = branch.kind == Kind::Left
                && (self.counts_existence || self.graph.keeps_count(branch));
            if branch.from.member == member && !is_idle {
                let matched = self.matched(messages, branch);
                downs.push(self.step(messages, Step::Down(branch.from, smallvec![matched])));
            }
        }
        downs
    }

    /// For each bucket, the rows that a branch makes of one outer row.
    fn matched(&self, messages: &mut Messages, branch: &Branch) -> Id {
        let forest = self.graph.forest(branch.tree.members);
        let cycles = forest
            .cycles
            .iter()
            .map(|&ends| self.graph.selectivity(ends));
        let share = branch.share * cycles.product::<f64>() as f32;
        let inner = Walk {
            graph: self.graph,
            forest: &forest,
            branches: &branch.tree.branches,
            counts_existence: branch.kind != Kind::Left,
        };
        let behind = inner.downs(messages, branch.to.member, None);
        let up = self.step(messages, Step::Up(branch.to, behind));
        self.step(messages, Step::matching(branch.kind, branch.to, up, share))
    }

    fn step(&self, messages: &mut Messages, step: Step) -> Id {
        let source = self.graph.members[step.end().member].source();
        messages.get(step, source)
    }
}
