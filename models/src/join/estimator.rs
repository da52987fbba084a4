//! Estimates the joins of one query. All counts are in rows of the tables as training read them.
//!
//! [`super`] defines members, units, ends and messages.

use std::ops::Deref;

use rustc_hash::FxHashMap;

use super::forest::{Class, Forest, JoinEnd, JoinKind, JoinTree, each_member, has_member};
use super::graph::Graph;
use super::inputs;
use super::member::Member;
use super::messages::{MessageIds, Messages, Step};
use super::model::{JoinModel, PlainNetwork};
use super::star::{Reached, Star};
use super::synopsis_hits::{DEVIATIONS, DEVIATIONS_AFTER_AVERAGING, SynopsisHits};
use super::traversal::Traversal;
use crate::limits;
use crate::network::{classic, join};
use crate::summary::{Bounds, GroupProfile, Marginal, count_bits, hash_group_column, spread_rows};

/// A star's groups are estimated from its synopsis only if at least this many of its rows pass.
const MIN_GROUPED_ROWS: usize = 48;

/// A learned column that a query groups by.
pub struct GroupByColumn<'a> {
    pub member: usize,
    pub column: usize,
    pub counts: &'a Marginal,
}

/// The inner rows that an outer row joins on average: all of them, and those that pass the inner table's filters.
pub struct MatchesPerRow {
    pub all: f64,
    pub passing: f64,
}

/// One query's join graph, with caches that all of its sub-plans share.
pub struct Estimator<M> {
    graph: Graph<M>,
    messages: Messages,
    hits: SynopsisHits,
    /// The rows of each connected set of members whose inner join has been estimated.
    cached_rows: FxHashMap<u64, f64>,
}

impl<M> Default for Estimator<M> {
    fn default() -> Self {
        Self {
            graph: Graph {
                members: Vec::new(),
                classes: Vec::new(),
            },
            messages: Messages::default(),
            hits: SynopsisHits::default(),
            cached_rows: FxHashMap::default(),
        }
    }
}

impl<M: Deref<Target = JoinModel>> Estimator<M> {
    /// Adds a member and returns its index; `None` if there are too many, or a classic network would see a table twice.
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

    /// Returns an estimator for the same joins, with one member replaced by a differently filtered one.
    pub fn with_member(&self, index: usize, member: Member<M>) -> Self
    where
        M: Clone,
    {
        let mut graph = self.graph.clone();
        graph.members[index] = member;
        Self {
            graph,
            hits: self.hits.without(index),
            ..Self::default()
        }
    }

    /// Records an equivalence class: keys of one group, each of a different member, that inner joins make equal.
    pub fn equate(&mut self, ends: &[JoinEnd]) {
        self.equate_with_implied(ends, &[]);
    }

    /// Like [`Self::equate`], where a wider key already equates the members within each `implied` set.
    pub fn equate_with_implied(&mut self, ends: &[JoinEnd], implied: &[u64]) {
        // Keep the classes with more distinct values first, so that a cycle is broken at its coarsest key.
        let values = self.graph.distinct_values(ends[0]);
        let position = self
            .graph
            .classes
            .partition_point(|class| self.graph.distinct_values(class.ends[0]) >= values);
        let class = Class {
            ends: ends.into(),
            implied: implied.into(),
        };
        self.graph.classes.insert(position, class);
        self.cached_rows.clear();
    }

    pub fn member(&self, index: usize) -> &Member<M> {
        &self.graph.members[index]
    }

    /// Returns the smallest fraction of a member's rows that another of the `members` refers to by its unique key, whatever
    /// their filters. It is 1 if there is none.
    pub fn referenced_fraction(&self, member: usize, members: u64) -> f64 {
        let distinct = |end: JoinEnd| {
            f64::from(
                self.graph
                    .key(end)
                    .counts
                    .distinct
                    .iter()
                    .skip(1)
                    .sum::<f32>(),
            )
        };
        let mut fraction = 1.0_f64;
        for class in &self.graph.classes {
            let is_own = |end: &&JoinEnd| end.member == member && self.graph.key(**end).is_unique;
            if let Some(&own) = class.ends.iter().find(is_own) {
                let others = class
                    .ends
                    .iter()
                    .filter(|end| has_member(members, end.member));
                fraction = others.fold(fraction, |least, &end| {
                    least.min(distinct(end) / distinct(own))
                });
            }
        }
        fraction
    }

    /// Whether `tree` can be the inner side of a left, semi or anti join.
    pub fn can_be_inner_side(&self, tree: &JoinTree) -> bool {
        self.graph.forest(tree.members).components.len() == 1
            && each_member(tree.members).all(|member| !self.is_classic(member))
    }

    /// Whether a row joins at most one row of `tree` through `to`, which makes a semi join an inner one.
    pub fn is_lookup(&self, tree: &JoinTree, to: JoinEnd) -> bool {
        let forest = || self.graph.forest(tree.members);
        let is_star = || self.graph.star(&forest(), to.member).members == tree.members;
        self.graph.key(to).is_unique && tree.branches.is_empty() && is_star()
    }

    /// Estimates the rows of the inner join of a bitmask of members.
    pub fn rows_of(&mut self, members: u64) -> f64 {
        self.estimate(&JoinTree {
            members,
            branches: Vec::new(),
        })
    }

    /// Estimates the rows of a join: the product of its connected components' rows, and of the selectivities of the
    /// equalities that close cycles. The result depends only on the tree, not on what was estimated before.
    pub fn estimate(&mut self, tree: &JoinTree) -> f64 {
        self.messages.evict_if_full();
        let forest = self.graph.forest(tree.members);
        // Unless a synopsis shows otherwise, an equality that closes a cycle is independent of the rest.
        let cycle_selectivity = |&ends: &[JoinEnd; 2]| {
            let measured = self
                .hits
                .cycle_selectivity(&self.graph, &forest, tree.members, ends);
            measured.unwrap_or_else(|| self.graph.selectivity(ends))
        };
        let mut rows: f64 = forest.cycles.iter().map(cycle_selectivity).product();
        for &component in &forest.components {
            rows *= self.component_rows(tree, &forest, component);
        }
        rows.min(f64::MAX)
    }

    /// Estimates how many rows of `inner` each passing row of `outer` joins. Returns `None` if
    /// no row of `outer` passes, or if the network is classic.
    pub fn matches_per_row(&mut self, outer: JoinEnd, inner: JoinEnd) -> Option<MatchesPerRow> {
        if self.is_classic(outer.member) {
            return None;
        }
        let source = self.graph.members[outer.member].source();
        let up = self
            .messages
            .get(Step::Up(outer, MessageIds::new()), source);
        let inner_rows = &self.graph.key(inner).counts.rows;
        let joined = self.messages.total(inner_rows, None, &[up]);
        let passing = self.messages.total(source.units(), source.weights, &[]);
        let pair = 1 << outer.member | 1 << inner.member;
        let forest = self.graph.forest(pair);
        let mut bounds = Bounds::UNBOUNDED;
        if let Some(mut star) = self.graph.star_of_all(&forest, pair) {
            for reached in &mut star.reached {
                reached.is_filtered = reached.member == outer.member;
            }
            bounds = self.hits.count(&self.graph, &star).bounds(DEVIATIONS);
        }
        let inner_source = self.graph.members[inner.member].source();
        let inner_up = self
            .messages
            .get(Step::Up(inner, MessageIds::new()), inner_source);
        let values = &self.graph.schema(inner.member).groups[self.graph.key(inner).group];
        (passing > 0.0).then(|| MatchesPerRow {
            all: bounds.clamp(joined) / passing,
            passing: self.messages.total(values, None, &[up, inner_up]) / passing,
        })
    }

    /// Profiles the groups that `columns` form in the inner join of `members`, from the synopsis of the star that has
    /// most of those columns. Also returns that star's members. If too few drawn rows pass every filter, drops the
    /// filters of members that lead to no grouped column; if there are still too few, returns `None`.
    pub fn group_profile(
        &mut self,
        members: u64,
        columns: &[GroupByColumn<'_>],
        max_rows: usize,
    ) -> Option<(GroupProfile, u64)> {
        let forest = self.graph.forest(members);
        let columns_in = |star: &Star| {
            let is_in_star = |column: &&GroupByColumn| has_member(star.members, column.member);
            columns.iter().filter(is_in_star).count()
        };
        let star = self
            .graph
            .stars(&forest, members)
            .max_by_key(columns_in)
            .filter(|star| columns_in(star) > 0 && star.reached.len() > 1)?;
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
            let reached = used.iter().copied();
            let rows = self.hits.passing(&self.graph, star.centre(), reached);
            (count_bits(&rows.possibly) >= MIN_GROUPED_ROWS).then_some((rows.possibly, used))
        })?;
        let drawn = spread_rows(&passing, max_rows);
        let mut keys = vec![0; drawn.len()];
        for (column, path) in grouped() {
            let mut rows: Vec<_> = drawn.iter().map(|&row| row as u32).collect();
            self.graph.follow(path, &mut rows);
            let sample = &self.graph.members[column.member].synopsis().rows;
            let rows: Vec<_> = rows
                .into_iter()
                .map(|row| (row as usize).min(sample.rows() - 1))
                .collect();
            hash_group_column(&mut keys, &rows, sample, column.column, column.counts);
        }
        let used = used.iter().map(|reached| 1 << reached.member);
        let population = self.rows_of(used.fold(0, |all, bit| all | bit));
        Some((GroupProfile::new(&keys, population)?, star.members))
    }

    /// For training: returns the join module's input for an inner join of all the members, and the bounds on its rows.
    pub fn monotone_input(&mut self) -> (join::Input, Bounds) {
        let all = self.all_members();
        self.bounded_input(&self.graph.forest(all), all)
    }

    /// The classic network's input for an inner join of all the members.
    pub fn classic_input(&self) -> classic::Input {
        let all = self.all_members();
        inputs::classic(&self.graph, &self.graph.forest(all), all)
    }

    /// Runs a classic network on the inner join of connected members, or on just one. Returns `None` for a monotone one.
    pub fn classic_rows(&self, members: u64) -> Option<f64> {
        let first = &self.graph.members[members.trailing_zeros() as usize];
        let PlainNetwork::Classic(network) = &first.model.network else {
            return None;
        };
        let input = inputs::classic(&self.graph, &self.graph.forest(members), members);
        // `max` turns a NaN into a number.
        Some(f64::from(network.log_rows(&input)).exp().max(0.0))
    }

    pub fn all_members(&self) -> u64 {
        !u64::MAX.unbounded_shl(self.graph.members.len() as u32)
    }

    fn is_classic(&self, member: usize) -> bool {
        self.graph.members[member].classic_scan.is_some()
    }

    /// Estimates a component together with its branches. Left joins never take rows from the component's inner join,
    /// and semi and anti joins never add any.
    fn component_rows(&mut self, tree: &JoinTree, forest: &Forest, component: u64) -> f64 {
        let inner_rows = self.inner_join_rows(forest, component);
        let (mut adds, mut removes) = (false, false);
        for branch in &tree.branches {
            if has_member(component, branch.from.member) && !self.graph.keeps_row_count(branch) {
                adds |= branch.kind == JoinKind::Left;
                removes |= branch.kind != JoinKind::Left || branch.filter.is_some();
            }
        }
        if !adds && !removes {
            return inner_rows;
        }
        let traversal = Traversal::new(&self.graph, forest, &tree.branches);
        let rows = traversal.rows_at(&mut self.messages, component.trailing_zeros() as usize);
        match (adds, removes) {
            (true, true) => rows,
            (true, false) => rows.max(inner_rows),
            (false, _) => rows.min(inner_rows),
        }
    }

    /// Estimates a component's inner join, through the cache.
    fn inner_join_rows(&mut self, forest: &Forest, component: u64) -> f64 {
        if component.count_ones() == 1 {
            return self.graph.members[component.trailing_zeros() as usize].passing_rows;
        }
        if let Some(&rows) = self.cached_rows.get(&component) {
            return rows;
        }
        let rows = self.network_estimate(forest, component);
        self.cached_rows.insert(component, rows);
        rows
    }

    /// Runs the join network on a component's inner join. A monotone network's result is clamped to the bounds.
    fn network_estimate(&mut self, forest: &Forest, component: u64) -> f64 {
        let first = component.trailing_zeros() as usize;
        if let Some(rows) = self.classic_rows(component) {
            return rows;
        }
        let (input, bounds) = self.bounded_input(forest, component);
        bounds.clamp(match &self.graph.members[first].model.network {
            PlainNetwork::Monotone(network) if !cfg!(feature = "without-network") => {
                f64::from(network.log_rows(&input)).exp()
            }
            _ => f64::from(input.message_estimate),
        })
    }

    /// Returns the join module's input for a component, and the bounds on its rows: what unique keys prove, narrowed by
    /// the synopsis if the component is one star.
    fn bounded_input(&mut self, forest: &Forest, component: u64) -> (join::Input, Bounds) {
        let graph = &self.graph;
        let message_estimate =
            Traversal::new(graph, forest, &[]).rows(&mut self.messages, component);
        let max = graph.max_rows(forest, component);
        let mut bounds = Bounds { min: 0.0, max };
        let mut synopsis_estimate = None;
        if let Some(star) = graph.star_of_all(forest, component) {
            let hits = self.hits.count(graph, &star);
            synopsis_estimate = Some(hits.estimate(message_estimate));
            let deviations = match graph.members[star.centre()].model.averages_with_synopsis() {
                true => DEVIATIONS_AFTER_AVERAGING,
                false => DEVIATIONS,
            };
            let (sampled, proven) = (hits.bounds(deviations), graph.min_rows(&star));
            (bounds.min, bounds.max) = (
                sampled.min.max(proven).min(max),
                sampled.max.max(proven).min(max),
            );
        }
        let input = inputs::monotone(
            graph,
            forest,
            component,
            message_estimate,
            synopsis_estimate,
        );
        (input, bounds)
    }
}
