//! Estimates for the joins of one query. All are in rows of the tables as training read them.

use std::ops::Deref;

use rustc_hash::FxHashMap;

use super::forest::{End, Forest, Kind, Tree, each_member, has_member};
use super::graph::Graph;
use super::inputs;
use super::member::Member;
use super::messages::{Inputs, Messages, Step};
use super::model::{Fast, JoinModel};
use super::walk::Walk;
use crate::limits;
use crate::network::{classic, join};

pub struct Estimator<M> {
    graph: Graph<M>,
    messages: Messages,
    /// The inner joins of connected members that have been estimated.
    known: FxHashMap<u64, f64>,
}

impl<M> Default for Estimator<M> {
    fn default() -> Self {
        Self {
            graph: Graph {
                members: Vec::new(),
                classes: Vec::new(),
            },
            messages: Messages::default(),
            known: FxHashMap::default(),
        }
    }
}

impl<M: Deref<Target = JoinModel>> Estimator<M> {
    /// Gives the member's number, unless there are too many or a classic network would see a table twice.
    pub fn add(&mut self, member: Member<M>) -> Option<usize> {
        let members = &mut self.graph.members;
        let is_same_table = |other: &Member<M>| {
            std::ptr::eq(&*other.model, &*member.model) && other.table == member.table
        };
        if members.len() == limits::JOINED_TABLES
            || (member.classic_scan.is_some() && members.iter().any(is_same_table))
        {
            return None;
        }
        members.push(member);
        Some(members.len() - 1)
    }

    /// Records keys of one group, each of another member, that inner joins make equal.
    pub fn equate(&mut self, ends: &[End]) {
        self.graph.classes.push(ends.into());
        self.known.clear();
    }

    /// Whether `tree` can be the inner side of a left, semi or anti join.
    pub fn can_branch(&self, tree: &Tree) -> bool {
        self.graph.forest(tree.members).components.len() == 1
            && each_member(tree.members).all(|member| !self.is_classic(member))
    }

    /// The rows of the inner join of some members, given as a bit for each.
    pub fn rows_of(&mut self, members: u64) -> f64 {
        self.estimate(&Tree {
            members,
            branches: Vec::new(),
        })
    }

    /// The rows of a join, which depend on the tree alone and not on what was estimated before.
    /// Unconnected members multiply.
    pub fn estimate(&mut self, tree: &Tree) -> f64 {
        self.messages.make_room();
        let forest = self.graph.forest(tree.members);
        let mut rows = self.graph.cycle_share(&forest);
        for &component in &forest.components {
            rows *= self.with_branches(tree, &forest, component);
        }
        rows.min(f64::MAX)
    }

    /// The rows of `inner`, whatever its filters, that each passing row of `outer` joins.
    /// `None` if no row of `outer` passes, or if the network is classic.
    pub fn matches_per_row(&mut self, outer: End, inner: End) -> Option<f64> {
        if self.is_classic(outer.member) {
            return None;
        }
        let source = self.graph.members[outer.member].source();
        let up = self.messages.get(Step::Up(outer, Inputs::new()), source);
        let inner_rows = &self.graph.key(inner).counts.rows;
        let joined = self.messages.total(inner_rows, None, &[up]);
        let passing = self.messages.total(source.units(), source.weights, &[]);
        (passing > 0.0).then(|| joined / passing)
    }

    /// The join module's input for an inner join of all the members, and the most rows it can have.
    pub fn monotone_input(&mut self) -> (join::Input, f64) {
        let all = self.all_members();
        let forest = self.graph.forest(all);
        bounded_input(
            &Walk::new(&self.graph, &forest, &[]),
            &mut self.messages,
            all,
        )
    }

    /// The classic network's input for an inner join of all the members.
    pub fn classic_input(&self) -> classic::Input {
        let all = self.all_members();
        inputs::classic(&self.graph, &self.graph.forest(all), all)
    }

    pub fn all_members(&self) -> u64 {
        !u64::MAX.unbounded_shl(self.graph.members.len() as u32)
    }

    fn is_classic(&self, member: usize) -> bool {
        self.graph.members[member].classic_scan.is_some()
    }

    /// A component with the branches that hang from it. Left joins never take rows from its inner
    /// join, and semi and anti joins never add any.
    fn with_branches(&mut self, tree: &Tree, forest: &Forest, component: u64) -> f64 {
        let inner_rows = self.inner_join(forest, component);
        let (mut adds, mut removes) = (false, false);
        for branch in &tree.branches {
            if has_member(component, branch.from.member) && !self.graph.keeps_count(branch) {
                adds |= branch.kind == Kind::Left;
                removes |= branch.kind != Kind::Left;
            }
        }
        if !adds && !removes {
            return inner_rows;
        }
        let walk = Walk::new(&self.graph, forest, &tree.branches);
        let rows = walk.rows_at(&mut self.messages, component.trailing_zeros() as usize);
        match (adds, removes) {
            (true, true) => rows,
            (true, false) => rows.max(inner_rows),
            (false, _) => rows.min(inner_rows),
        }
    }

    fn inner_join(&mut self, forest: &Forest, component: u64) -> f64 {
        if component.count_ones() == 1 {
            return self.graph.members[component.trailing_zeros() as usize].passing_rows;
        }
        if let Some(&rows) = self.known.get(&component) {
            return rows;
        }
        let rows = self.through_network(forest, component);
        self.known.insert(component, rows);
        rows
    }

    fn through_network(&mut self, forest: &Forest, component: u64) -> f64 {
        let first = &self.graph.members[component.trailing_zeros() as usize];
        match &first.model.fast {
            Fast::Classic(network) => {
                let input = inputs::classic(&self.graph, forest, component);
                // `max` turns a NaN into a number.
                f64::from(network.log_rows(&input)).exp().max(0.0)
            }
            Fast::Monotone(network) => {
                let walk = Walk::new(&self.graph, forest, &[]);
                let (input, most) = bounded_input(&walk, &mut self.messages, component);
                f64::from(network.log_rows(&input)).exp().min(most)
            }
        }
    }
}

fn bounded_input<M: Deref<Target = JoinModel>>(
    walk: &Walk<'_, M>,
    messages: &mut Messages,
    component: u64,
) -> (join::Input, f64) {
    let first_estimate = walk.rows(messages, component);
    (
        inputs::monotone(walk.graph, walk.forest, component, first_estimate),
        walk.graph.most_rows(walk.forest, component),
    )
}
