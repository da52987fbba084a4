//! Estimates for the joins of one query.

use std::ops::Deref;

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::forest::{Forest, Node, each_member};
use super::messages::{Id, Inputs, Messages, Source, Step};
use super::model::Fast;
use super::{Branch, End, JoinModel, JoinSchema, Kind, Tree};
use crate::network::monotone::LOG_SCALE;
use crate::network::{Element, classic, join};
use crate::query::Query;
use crate::summary::Summary;
use crate::{kernels, limits};

/// The rows of a table that came after training, and that a model cannot speak for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NewRows {
    /// Their share of the table.
    pub share: f64,
    /// The share of them that pass the query.
    pub passing: f64,
}

impl NewRows {
    /// The passing share of the whole table, given that of the rows that training saw.
    pub fn blend(self, learned: f64) -> f64 {
        (1.0 - self.share) * learned + self.share * self.passing
    }
}

/// One use of a table in a query, with its filters. `M` is a reference to the joins' model.
pub struct Member<M> {
    model: M,
    table: usize,
    /// The table's own estimate, and its size, among the rows that training read.
    rows: f64,
    all_rows: f64,
    weights: Option<Vec<f32>>,
    scan: Option<classic::Scan>,
}

impl<M: Deref<Target = JoinModel>> Member<M> {
    /// `summary` must fit the model's table, and `share` is the table model's selectivity.
    pub fn new(
        model: M,
        table: usize,
        summary: &Summary,
        query: &Query,
        share: f64,
        new_rows: NewRows,
    ) -> Self {
        let tables = &model.schema().tables;
        let (mut weights, mut scan): (Option<Vec<f32>>, Option<classic::Scan>) = (None, None);
        if let Fast::Classic(_) = model.fast {
            scan = Some(summary.classic_scan(
                table,
                tables[..table].iter().map(|own| own.columns).sum(),
                query,
            ));
        } else if !query.filters.is_empty() || !query.alternatives.is_empty() {
            let mut passing: Vec<f32> = match summary.mixture() {
                _ if tables[table].by_row => summary.sample().bitmap(query),
                Some(mixture) => mixture.soft_bitmap(summary.marginals(), query).to_vec(),
                None => vec![share as f32],
            };
            if new_rows.share > 0.0 {
                passing
                    .iter_mut()
                    .for_each(|own| *own = new_rows.blend(f64::from(*own)).min(1.0) as f32);
            }
            weights = Some(passing);
        }
        let all_rows: f64 = summary.rows() as f64;
        Self {
            model,
            table,
            rows: share * all_rows,
            all_rows,
            weights,
            scan,
        }
    }

    fn source(&self) -> Source<'_> {
        Source {
            schema: self.model.schema(),
            table: self.table,
            weights: self.weights.as_deref(),
        }
    }
}

pub struct Estimator<M> {
    members: Vec<Member<M>>,
    classes: Vec<Node>,
    messages: Messages,
    /// The inner joins of connected members that have been estimated.
    known: FxHashMap<u64, f64>,
}

/// Where in a join the messages are being gathered.
#[derive(Clone, Copy)]
struct Walk<'a> {
    forest: &'a Forest,
    branches: &'a [Branch],
    /// Inside a semi or anti join, where only the existence of a match counts.
    existence: bool,
}

impl<M: Deref<Target = JoinModel>> Default for Estimator<M> {
    fn default() -> Self {
        Self {
            members: Vec::new(),
            classes: Vec::new(),
            messages: Messages::default(),
            known: FxHashMap::default(),
        }
    }
}

impl<M: Deref<Target = JoinModel>> Estimator<M> {
    /// Gives the member's number, unless there are too many or a classic network would see a table twice.
    pub fn add(&mut self, member: Member<M>) -> Option<usize> {
        let same = |other: &Member<M>| {
            std::ptr::eq(&*other.model, &*member.model) && other.table == member.table
        };
        if self.members.len() == limits::JOINED_TABLES
            || (member.scan.is_some() && self.members.iter().any(same))
        {
            return None;
        }
        self.members.push(member);
        Some(self.members.len() - 1)
    }

    /// Records keys of one group, each of another member, that inner joins make equal.
    pub fn equate(&mut self, ends: &[End]) {
        self.classes.push(ends.into());
        self.known.clear();
    }

    /// Whether `tree` can be the inner side of a left, semi or anti join.
    pub fn can_branch(&self, tree: &Tree) -> bool {
        Forest::new(&self.classes, tree.members).components.len() == 1
            && each_member(tree.members).all(|member| self.members[member].scan.is_none())
    }

    /// The join's rows among those that training read. Unconnected members multiply.
    pub fn estimate(&mut self, tree: &Tree) -> f64 {
        self.messages.make_room();
        let forest: Forest = Forest::new(&self.classes, tree.members);
        let mut rows: f64 = self.cycle_share(&forest);
        for &component in &forest.components {
            let inner: f64 = self.inner_join(&forest, component);
            let own = |branch: &&Branch| {
                component >> branch.from.member & 1 == 1 && !self.is_idle(branch)
            };
            let kinds: SmallVec<[Kind; 4]> = tree
                .branches
                .iter()
                .filter(own)
                .map(|branch| branch.kind)
                .collect();
            if kinds.is_empty() {
                rows *= inner;
                continue;
            }
            let walk: Walk<'_> = Walk {
                forest: &forest,
                branches: &tree.branches,
                existence: false,
            };
            let passed: f64 = self.total_at(walk, component.trailing_zeros() as usize);
            rows *= match kinds.iter().filter(|kind| **kind == Kind::Left).count() {
                0 => passed.min(inner),
                lefts if lefts == kinds.len() => passed.max(inner),
                _ => passed,
            };
        }
        rows.min(f64::MAX)
    }

    /// The rows of `inner`, whatever its filters, that each passing row of `outer` joins.
    pub fn matches_per_row(&mut self, outer: End, inner: End) -> Option<f64> {
        self.members[outer.member].scan.is_none().then_some(())?;
        let source: Source<'_> = self.members[outer.member].source();
        let up: Id = self.messages.get(Step::Up(outer, Inputs::new()), source);
        let joined: f64 =
            self.messages
                .total(&source.schema.keys[inner.key].counts.rows, None, &[up]);
        let passing: f64 = self.messages.total(
            &source.schema.tables[source.table].units,
            source.weights,
            &[],
        );
        (passing > 0.0).then(|| joined / passing)
    }

    /// The join module's input for an inner join of all the members, and the most rows it can have.
    pub fn monotone_input(&mut self) -> (join::Input, f64) {
        let (forest, all) = self.whole();
        (self.module_input(&forest, all), self.most(&forest, all))
    }

    /// The classic network's input for an inner join of all the members.
    pub fn classic_input(&self) -> classic::Input {
        let (forest, all) = self.whole();
        self.mscn_input(&forest, all)
    }

    fn whole(&self) -> (Forest, u64) {
        let all: u64 = u64::MAX >> (64 - self.members.len());
        (Forest::new(&self.classes, all), all)
    }

    fn schema(&self, member: usize) -> &JoinSchema {
        self.members[member].model.schema()
    }

    fn is_unique(&self, end: End) -> bool {
        self.schema(end.member).keys[end.key].is_unique
    }

    /// A left join to one table by its unique key keeps the number of rows.
    fn is_idle(&self, branch: &Branch) -> bool {
        branch.kind == Kind::Left
            && branch.tree.members.count_ones() == 1
            && self.is_unique(branch.to)
            && branch
                .tree
                .branches
                .iter()
                .all(|own| own.kind != Kind::Left || self.is_idle(own))
    }

    fn inner_join(&mut self, forest: &Forest, component: u64) -> f64 {
        let first: usize = component.trailing_zeros() as usize;
        if component.count_ones() == 1 {
            return self.members[first].rows;
        }
        if let Some(&rows) = self.known.get(&component) {
            return rows;
        }
        let rows: f64 = self.through_network(forest, component);
        self.known.insert(component, rows);
        rows
    }

    fn through_network(&mut self, forest: &Forest, component: u64) -> f64 {
        let first: usize = component.trailing_zeros() as usize;
        if let Fast::Classic(network) = &self.members[first].model.fast {
            return f64::from(network.log_rows(&self.mscn_input(forest, component)))
                .exp()
                .max(0.0);
        }
        let input: join::Input = self.module_input(forest, component);
        let Fast::Monotone(network) = &self.members[first].model.fast else {
            return 0.0;
        };
        f64::from(network.log_rows(&input))
            .exp()
            .min(self.most(forest, component))
    }

    /// An empty table empties the join, and joining only unique keys to a table cannot add to its rows.
    fn most(&self, forest: &Forest, component: u64) -> f64 {
        if each_member(component).any(|member| self.members[member].rows == 0.0) {
            return 0.0;
        }
        let mut looked_up: u64 = 0;
        for node in forest.nodes_in(component) {
            let from: End = node
                .iter()
                .copied()
                .find(|&end| !self.is_unique(end))
                .unwrap_or(node[0]);
            for &end in node.iter().filter(|&&end| end != from) {
                if !self.is_unique(end) || looked_up >> end.member & 1 == 1 {
                    return f64::MAX;
                }
                looked_up |= 1 << end.member;
            }
        }
        self.members[(component & !looked_up).trailing_zeros() as usize].rows
    }

    fn module_input(&mut self, forest: &Forest, component: u64) -> join::Input {
        let walk: Walk<'_> = Walk {
            forest,
            branches: &[],
            existence: false,
        };
        let ends = forest.nodes_in(component).flatten();
        let degree = |member: &usize| ends.clone().filter(|end| end.member == *member).count();
        let hub: usize = each_member(component).max_by_key(degree).unwrap_or(0);
        // With one node the tables meet in its buckets; else at the table that most others join.
        let first_estimate: f64 = match forest
            .nodes_in(component)
            .next()
            .filter(|_| degree(&hub) == 1)
        {
            Some(node) => {
                let ups: Inputs = node.iter().map(|&end| self.up(walk, end)).collect();
                let schema: &JoinSchema = self.schema(hub);
                self.messages
                    .total(&schema.groups[schema.keys[node[0].key].group], None, &ups)
            }
            None => self.total_at(walk, hub),
        };
        let mut keys: SmallVec<[f32; 16]> = smallvec![0.0; self.schema(hub).keys.len()];
        let each: f32 = (ends.clone().count() as f32).recip();
        ends.for_each(|end| keys[end.key] += each);
        let element = |member: usize| {
            let Member {
                table,
                rows,
                all_rows,
                ..
            } = self.members[member];
            Element {
                kind: table,
                features: [LOG_SCALE * kernels::ln(((rows + 1.0) / (all_rows + 1.0)) as f32)],
            }
        };
        join::Input {
            first_estimate: first_estimate as f32,
            tables: each_member(component).map(element).collect(),
            keys,
        }
    }

    fn mscn_input(&self, forest: &Forest, component: u64) -> classic::Input {
        let edges = &self.schema(component.trailing_zeros() as usize).edges;
        let mut joins: Vec<usize> = Vec::new();
        for node in forest.nodes_in(component) {
            let within = |edge: &usize| {
                edges[*edge]
                    .keys
                    .iter()
                    .filter(|&&key| node.iter().any(|end| end.key == key))
                    .count()
            };
            // Each key counts as its declared join, by preference one whose other key is here too.
            for end in node {
                joins.extend(
                    (0..edges.len())
                        .filter(|&edge| edges[edge].keys.contains(&end.key))
                        .max_by_key(within),
                );
            }
        }
        joins.sort_unstable();
        joins.dedup();
        let scans = each_member(component).filter_map(|member| self.members[member].scan.clone());
        classic::Input {
            scans: scans.collect(),
            joins,
        }
    }

    /// Equalities that close a cycle count as if independent of the rest, as PostgreSQL counts them.
    fn cycle_share(&self, forest: &Forest) -> f64 {
        let share = |ends: &[End; 2]| {
            let schema: &JoinSchema = self.schema(ends[0].member);
            let [left, right] = ends.map(|end| &schema.keys[end.key]);
            let buckets = left
                .counts
                .rows
                .iter()
                .zip(&right.counts.rows)
                .zip(&schema.groups[left.group])
                .skip(1);
            let joined: f64 = buckets
                .map(|((&a, &b), &values)| f64::from(a) * f64::from(b) / f64::from(values))
                .sum();
            (joined / self.members[ends[0].member].all_rows / self.members[ends[1].member].all_rows)
                .min(1.0)
        };
        forest.cycles.iter().map(share).product()
    }

    fn total_at(&mut self, walk: Walk<'_>, member: usize) -> f64 {
        let downs: Inputs = self.downs(walk, member, None);
        let source: Source<'_> = self.members[member].source();
        self.messages.total(
            &source.schema.tables[source.table].units,
            source.weights,
            &downs,
        )
    }

    fn step(&mut self, member: usize, step: Step) -> Id {
        self.messages.get(step, self.members[member].source())
    }

    /// What the part of the join behind `end` offers to the node that `end` is in.
    fn up(&mut self, walk: Walk<'_>, end: End) -> Id {
        let downs: Inputs = self.downs(walk, end.member, Some(end));
        let up: Id = self.step(end.member, Step::Up(end, downs));
        if walk.existence {
            self.step(end.member, Step::Match(Kind::Semi, end, up, 1f32.to_bits()))
        } else {
            up
        }
    }

    /// What reaches a member through each of its joins, but for the node it was reached by.
    fn downs(&mut self, walk: Walk<'_>, member: usize, except: Option<End>) -> Inputs {
        let mut downs: Inputs = Inputs::new();
        for node in &walk.forest.nodes {
            if let Some(&own) = node
                .iter()
                .find(|&&end| end.member == member && Some(end) != except)
            {
                let ups: Inputs = node
                    .iter()
                    .filter(|&&end| end != own)
                    .map(|&end| self.up(walk, end))
                    .collect();
                downs.push(self.step(member, Step::Down(own, ups)));
            }
        }
        for branch in walk
            .branches
            .iter()
            .filter(|branch| branch.from.member == member)
        {
            if branch.kind == Kind::Left && (walk.existence || self.is_idle(branch)) {
                continue;
            }
            let forest: Forest = Forest::new(&self.classes, branch.tree.members);
            let share: f32 = branch.share * self.cycle_share(&forest) as f32;
            let inner: Walk<'_> = Walk {
                forest: &forest,
                branches: &branch.tree.branches,
                existence: branch.kind != Kind::Left,
            };
            let behind: Inputs = self.downs(inner, branch.to.member, None);
            let up: Id = self.step(branch.to.member, Step::Up(branch.to, behind));
            let matched: Id = self.step(
                branch.to.member,
                Step::Match(branch.kind, branch.to, up, share.to_bits()),
            );
            downs.push(self.step(member, Step::Down(branch.from, smallvec![matched])));
        }
        downs
    }
}
