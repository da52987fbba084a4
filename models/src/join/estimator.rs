//! Estimates for the joins of one query. All are in rows of the tables as training read them.

use std::ops::Deref;

use rustc_hash::FxHashMap;

use super::forest::{Class, End, Forest, Kind, Tree, each_member, has_member};
use super::graph::Graph;
use super::inputs;
use super::lookups::{Reached, Star};
use super::member::Member;
use super::messages::{Inputs, Messages, Step};
use super::model::{Fast, JoinModel};
use super::trials::Trials;
use super::walk::Walk;
use crate::limits;
use crate::network::{classic, join};
use crate::summary::{Bounds, GroupProfile, Marginal, add_to_keys, count_bits, spread_rows};

/// A star's groups are read from its synopsis only if this many drawn rows pass.
const FEWEST_GROUPED_ROWS: usize = 48;

/// A learned column that a query groups by.
pub struct GroupColumn<'a> {
    pub member: usize,
    pub column: usize,
    pub counts: &'a Marginal,
}

pub struct Estimator<M> {
    graph: Graph<M>,
    messages: Messages,
    trials: Trials,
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
            trials: Trials::default(),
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

    /// The same joins, with one member filtered differently.
    pub fn with_member(&self, number: usize, member: Member<M>) -> Self
    where
        M: Clone,
    {
        let mut graph = self.graph.clone();
        graph.members[number] = member;
        Self {
            graph,
            trials: self.trials.without(number),
            ..Self::default()
        }
    }

    /// Records keys of one group, each of another member, that inner joins make equal.
    pub fn equate(&mut self, ends: &[End]) {
        self.equate_further(ends, &[]);
    }

    /// The same, where wider keys make some of them equal already: those of each `implied` set of members.
    pub fn equate_further(&mut self, ends: &[End], implied: &[u64]) {
        // Where equalities form a cycle, the tree is made of those on the finest keys.
        let values = self.graph.values(ends[0]);
        let at = self
            .graph
            .classes
            .partition_point(|class| self.graph.values(class.ends[0]) >= values);
        let class = Class {
            ends: ends.into(),
            implied: implied.into(),
        };
        self.graph.classes.insert(at, class);
        self.known.clear();
    }

    /// Whether `tree` can be the inner side of a left, semi or anti join.
    pub fn can_branch(&self, tree: &Tree) -> bool {
        self.graph.forest(tree.members).components.len() == 1
            && each_member(tree.members).all(|member| !self.is_classic(member))
    }

    /// Whether a row joins at most one row of `tree` through `to`, which makes a semi join an inner one.
    pub fn is_lookup(&self, tree: &Tree, to: End) -> bool {
        let is_star = || {
            self.graph
                .star(&self.graph.forest(tree.members), to.member)
                .members
                == tree.members
        };
        self.graph.key(to).is_unique && tree.branches.is_empty() && is_star()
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
        // Unless a synopsis shows otherwise, an equality that closes a cycle is independent of the rest.
        let cycle_share = |&ends: &[End; 2]| {
            let measured = self
                .trials
                .cycle_share(&self.graph, &forest, tree.members, ends);
            measured.unwrap_or_else(|| self.graph.selectivity(ends))
        };
        let mut rows: f64 = forest.cycles.iter().map(cycle_share).product();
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
        let pair = 1 << outer.member | 1 << inner.member;
        let forest = self.graph.forest(pair);
        let bounds = self
            .graph
            .stars(&forest, pair)
            .find(|star| star.members == pair)
            .map_or(Bounds::NONE, |mut star| {
                star.reached
                    .iter_mut()
                    .for_each(|reached| reached.is_filtered = reached.member == outer.member);
                self.trials.bounds(&self.graph, &star)
            });
        (passing > 0.0).then(|| bounds.clamp(joined) / passing)
    }

    /// The groups that some columns form in the inner join of `members`, read from the synopsis of the
    /// star that has most of them. Gives that star's members too. If too few drawn rows pass every
    /// filter, those of the members that lead to no grouped column are left out.
    pub fn group_profile(
        &mut self,
        members: u64,
        columns: &[GroupColumn<'_>],
        most_rows: usize,
    ) -> Option<(GroupProfile, u64)> {
        let forest = self.graph.forest(members);
        let held = |star: &Star| {
            columns
                .iter()
                .filter(|column| has_member(star.members, column.member))
                .count()
        };
        let star = self
            .graph
            .stars(&forest, members)
            .max_by_key(held)
            .filter(|star| held(star) > 0 && star.reached.len() > 1)?;
        let grouped = || {
            columns
                .iter()
                .filter_map(|column| Some((column, star.path_to(column.member)?)))
        };
        let leads_to_a_column =
            |reached: &&Reached| grouped().any(|(_, path)| path.starts_with(&reached.path));
        let choices: [Vec<_>; 2] = [
            star.reached.iter().collect(),
            star.reached.iter().filter(leads_to_a_column).collect(),
        ];
        let (passing, used) = choices.iter().find_map(|used| {
            let passing = self
                .trials
                .passing(&self.graph, star.centre(), used.iter().copied())
                .possibly;
            (count_bits(&passing) >= FEWEST_GROUPED_ROWS).then_some((passing, used))
        })?;
        let drawn = spread_rows(&passing, most_rows);
        let mut keys = vec![0; drawn.len()];
        for (column, path) in grouped() {
            let mut rows: Vec<_> = drawn.iter().map(|&row| row as u32).collect();
            self.graph.follow(path, &mut rows);
            let sample = &self.graph.members[column.member].synopsis().rows;
            let rows: Vec<_> = rows
                .into_iter()
                .map(|row| (row as usize).min(sample.rows() - 1))
                .collect();
            add_to_keys(&mut keys, &rows, sample, column.column, column.counts);
        }
        let population = self.rows_of(
            used.iter()
                .fold(0, |bits, reached| bits | 1 << reached.member),
        );
        Some((GroupProfile::new(&keys, population)?, star.members))
    }

    /// The join module's input for an inner join of all the members, and the bounds on its rows.
    pub fn monotone_input(&mut self) -> (join::Input, Bounds) {
        let all = self.all_members();
        self.bounded_input(&self.graph.forest(all), all)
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
        let first = component.trailing_zeros() as usize;
        let monotone = (!self.is_classic(first)).then(|| self.bounded_input(forest, component));
        match (&self.graph.members[first].model.fast, monotone) {
            (Fast::Monotone(_), Some((input, bounds))) if cfg!(feature = "without-network") => {
                bounds.clamp(f64::from(input.first_estimate))
            }
            (Fast::Monotone(network), Some((input, bounds))) => {
                bounds.clamp(f64::from(network.log_rows(&input)).exp())
            }
            (Fast::Classic(network), _) => {
                let input = inputs::classic(&self.graph, forest, component);
                // `max` turns a NaN into a number.
                f64::from(network.log_rows(&input)).exp().max(0.0)
            }
            (Fast::Monotone(_), None) => unreachable!("a member is classic only if its network is"),
        }
    }

    /// The bounds are what unique keys prove, and what the synopsis shows if the component is one star.
    fn bounded_input(&mut self, forest: &Forest, component: u64) -> (join::Input, Bounds) {
        let graph = &self.graph;
        let first_estimate = Walk::new(graph, forest, &[]).rows(&mut self.messages, component);
        let most = graph.most_rows(forest, component);
        let bounds = match graph
            .stars(forest, component)
            .find(|star| star.members == component)
        {
            Some(star) => {
                let tried = self.trials.bounds(graph, &star);
                Bounds {
                    least: tried.least.min(most),
                    most: tried.most.min(most),
                }
            }
            None => Bounds { least: 0.0, most },
        };
        (
            inputs::monotone(graph, forest, component, first_estimate),
            bounds,
        )
    }
}
