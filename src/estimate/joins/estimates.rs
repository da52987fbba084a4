//! The join estimates of one query level. Each set of relations is sized once, so every join order agrees.

use monom_models::join::{GroupByColumn, JoinTree};
use monom_models::summary::GroupProfile;
use rustc_hash::FxHashMap;

use super::graph::{JoinGraph, PairSelectivity, SetEstimate, SubqueryProxy, as_member, table_rows};
use super::pairs;
use super::probes::{self, ProbeSelectivity};
use crate::estimate::groups::key::LearnedKey;
use crate::estimate::scan::{LearnedEstimate, ScanEstimate};
use crate::pg::nodes::Var;
use crate::pg::optimizer::{Join, ParamPathInfo, Rel, Relids, RestrictInfo, Root};
use crate::store::model::cache;

#[derive(Default)]
pub struct JoinEstimates<'p> {
    graph: JoinGraph<'p>,
    sets: FxHashMap<Relids, SetEstimate<'p>>,
}

impl<'p> JoinEstimates<'p> {
    /// Adds one of the query's tables, which has been given `rows`, if it has learned joins.
    pub fn add_table(&mut self, root: Root<'p>, table: &ScanEstimate<'p>, rows: f64) -> Option<()> {
        let (rel, rti) = (table.scan.rel, table.scan.rel.rti());
        let var = |attnum| Some(Var { rti, attnum });
        let member = self.graph.add_member(root, rel, table, false, &var)?;
        let trained_rows = self.graph.members[member].trained_rows;
        let residual = table.other_selectivity * table_rows(table) / trained_rows;
        let tree = JoinTree::of_member(member);
        let mut set = self.graph.estimate(tree, residual, Vec::new());
        // A parent's rows are the sum of its partitions', each of which knows its own size and its own new rows.
        if root.is_parent_table(rel) && set.rows > 0.0 {
            set.scale(rows.max(1.0) / set.rows);
        }
        self.sets.insert(rel.relids(), set);
        Some(())
    }

    /// Adds a subquery whose rows depend on a model.
    pub fn add_subquery(&mut self, subquery: Rel, rows: f64) {
        self.graph.subqueries.push(subquery.rti());
        let set = SetEstimate::unlearned(rows);
        self.sets.insert(subquery.relids(), set);
    }

    /// Lets a table supply the key distributions of a subquery that has been added. The subquery keeps its rows.
    pub fn add_subquery_proxy(
        &mut self,
        proxy: &SubqueryProxy<'_, 'p>,
        table: &ScanEstimate<'p>,
    ) -> Option<()> {
        let (graph, rel) = (&mut self.graph, proxy.subquery);
        let set = self.sets.get_mut(&rel.relids())?;
        let member = graph.add_member(proxy.root, rel, table, proxy.is_merged, proxy.column_for)?;
        set.tree = set.tree.inner_join(&JoinTree::of_member(member));
        set.residual = set.rows / graph.estimator.estimate(&set.tree);
        Some(())
    }

    /// Finds the learned joins among the relations that have been added. Call this once, before any estimate.
    pub fn link(&mut self, root: Root<'p>) {
        if self.graph.members.len() < 2 && self.graph.subqueries.is_empty() {
            *self = Self::default();
        } else {
            self.graph.find_links(root);
        }
    }

    /// Estimates the rows of a join that has none yet, and multiplies them by `factor`. Returns `None` if they would be
    /// PostgreSQL's, as for a full join or if no model has sized either side, unless those are `outdated`.
    pub fn estimate(&mut self, join: Join<'p, '_>, factor: f64, is_outdated: bool) -> Option<f64> {
        let [left, right] = [join.left, join.right].map(|side| self.sets.get(&side.relids()));
        let unlearned = [join.left, join.right].map(|side| SetEstimate::unlearned(side.rows()));
        let is_ours = left.is_some() || right.is_some() || is_outdated;
        let (left, right) = (
            left.unwrap_or(&unlearned[0]),
            right.unwrap_or(&unlearned[1]),
        );
        let learned = is_ours
            .then(|| pairs::estimate(&mut self.graph, join, left, right))
            .flatten();
        let mut set = learned
            .or_else(|| (factor != 1.0).then(|| SetEstimate::unlearned(join.joinrel.rows())))?;
        set.scale(factor);
        let rows = set.rows;
        self.sets.insert(join.joinrel.relids(), set);
        Some(rows)
    }

    /// Estimates the join clauses of a scan that is run for each row of one other table, if their join is learned.
    pub fn probe_selectivity<'a>(
        &mut self,
        root: Root,
        rel: Rel,
        info: ParamPathInfo<'a>,
    ) -> Option<ProbeSelectivity<'a>> {
        let inner = self.sets.get(&rel.relids())?;
        let outer = self.sets.get(&info.required_outer())?;
        probes::selectivity(&mut self.graph, root, rel, info, outer, inner)
    }

    /// See [`JoinGraph::pair_selectivities`].
    pub fn pair_selectivities(&mut self) -> Vec<PairSelectivity<'p>> {
        self.graph.pair_selectivities()
    }

    /// Profiles the groups that the keys in one star of the whole join form, and moves those keys out of `keys`.
    pub fn take_group_profile<'a>(
        &mut self,
        keys: &mut Vec<LearnedKey<'a>>,
        sampled: usize,
    ) -> Option<(GroupProfile, Vec<LearnedKey<'a>>)> {
        let (estimator, members) = (&mut self.graph.estimator, &self.graph.members);
        let sets = self.sets.iter();
        let (_, whole) = sets.max_by_key(|(relids, _)| relids.iter().count())?;
        let member = |rel| members.iter().position(|member| member.rel == rel);
        let column = |key: &LearnedKey<'a>| {
            Some(GroupByColumn {
                member: member(key.table.scan.rel)?,
                column: key.column,
                counts: key.table.scan.serving.value_counts(key.column),
            })
        };
        let columns: Vec<_> = keys.iter().filter_map(column).collect();
        let (profile, star) = estimator.group_profile(whole.tree.members, &columns, sampled)?;
        let is_in_star = |rel| member(rel).is_some_and(|member| star >> member & 1 == 1);
        let taken = keys.extract_if(.., |key| is_in_star(key.table.scan.rel));
        Some((profile, taken.collect()))
    }

    /// Returns the rows of a relation that has been sized here.
    pub fn rows(&self, rel: Rel) -> Option<f64> {
        self.sets.get(&rel.relids()).map(|set| set.rows)
    }

    /// Returns the relations that have learned joins.
    pub fn members(&self) -> impl Iterator<Item = Rel<'p>> {
        self.graph.members.iter().map(|member| member.rel)
    }

    /// Estimates a join's tree again, without the residual, as if one of its tables had the estimate `learned`.
    pub fn tree_rows_with(
        &self,
        join: Rel,
        table: &ScanEstimate,
        learned: &LearnedEstimate,
    ) -> Option<f64> {
        let (tree, estimator) = (&self.sets.get(&join.relids())?.tree, &self.graph.estimator);
        let index = self.members().position(|rel| rel == table.scan.rel)?;
        let member = as_member(cache::joins(&table.scan.serving.bound)?, table, learned);
        Some(estimator.with_member(index, member).estimate(tree))
    }

    /// Whether a join model has estimated a clause between relations of the join `rel`.
    pub fn is_learned(&self, rel: Rel, clause: RestrictInfo) -> bool {
        let (relids, class) = (rel.relids(), clause.equivalence_class());
        let is_same = |learned: &RestrictInfo| {
            *learned == clause || (class.is_some() && learned.equivalence_class() == class)
        };
        let mut sets = self.sets.iter();
        sets.any(|(subset, set)| subset.is_subset(&relids) && set.learned.iter().any(is_same))
    }
}
