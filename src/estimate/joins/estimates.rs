//! The join estimates of one query level. Each set of relations is sized once, so every join order agrees.

use monom_models::join::{Estimator, GroupByColumn, JoinKind, JoinTree, Matches};
use monom_models::summary::GroupProfile;
use rustc_hash::FxHashMap;

use super::graph::{JoinGraph, PairSelectivity, SetEstimate, SubqueryProxy, as_member, table_rows};
use super::probes::{self, ProbeSelectivity};
use super::{inclusion, pairs};
use crate::estimate::groups::key::LearnedKey;
use crate::estimate::scan::{LearnedEstimate, ScanEstimate};
use crate::pg::nodes::{Expr, Var};
use crate::pg::optimizer::{Join, ParamPathInfo, Rel, Relids, RestrictInfo, Root};
use crate::store::model::cache;
use crate::store::model::file::JoinFile;

#[derive(Default)]
pub struct JoinEstimates<'p> {
    graph: JoinGraph<'p>,
    sets: FxHashMap<Relids, SetEstimate<'p>>,
}

impl<'p> JoinEstimates<'p> {
    /// Adds one of the query's tables, if it has learned joins.
    pub fn add_table(&mut self, root: Root<'p>, table: &ScanEstimate<'p>) -> Option<()> {
        let (rel, rti) = (table.scan.rel, table.scan.rel.rti());
        let var = |attnum| Some(Var { rti, attnum });
        let member = self.graph.add_member(root, rel, table, false, &var)?;
        let trained_rows = self.graph.members[member].trained_rows;
        let residual = table.other_selectivity * table_rows(table) / trained_rows;
        let tree = JoinTree::of_member(member);
        let mut set = self.graph.estimate(tree, residual, Vec::new());
        set.selections
            .extend(inclusion::by_unknown_values(member, table));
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
        inclusion::apply(&self.graph, join, [left, right], &mut set);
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

    /// See [`probes::skew`].
    pub fn probe_skew(&mut self, join: Join, info: ParamPathInfo) -> Option<f64> {
        let (source, outer) = (info.required_outer(), join.outer.relids());
        if source == outer {
            return None;
        }
        let [source, outer, inner] =
            [source, outer, join.inner.relids()].map(|relids| self.sets.get(&relids));
        probes::skew(&mut self.graph, source?, outer?, inner?)
    }

    /// See [`JoinGraph::pair_selectivities`].
    pub fn pair_selectivities(&mut self) -> Vec<PairSelectivity<'p>> {
        self.graph.pair_selectivities()
    }

    /// Profiles the groups that the keys in one star of the whole join form, and moves those keys out of `keys`.
    pub fn take_group_profile<'a>(
        &mut self,
        keys: &mut Vec<LearnedKey<'a>>,
        narrowed: Option<&ScanEstimate>,
        sampled: usize,
    ) -> Option<(GroupProfile, Vec<LearnedKey<'a>>)> {
        let whole = self.whole_join()?.members;
        let mut other = narrowed.and_then(|table| self.estimator_with(table, &table.learned));
        let (estimator, members) = (
            other.as_mut().unwrap_or(&mut self.graph.estimator),
            &self.graph.members,
        );
        let member = |rel| members.iter().position(|member| member.rel == rel);
        let column = |key: &LearnedKey<'a>| {
            Some(GroupByColumn {
                member: member(key.table.scan.rel)?,
                column: key.column,
                counts: key.table.scan.serving.value_counts(key.column),
            })
        };
        let columns: Vec<_> = keys.iter().filter_map(column).collect();
        let (profile, star) = estimator.group_profile(whole, &columns, sampled)?;
        let is_in_star = |rel| member(rel).is_some_and(|member| star >> member & 1 == 1);
        let taken = keys.extract_if(.., |key| is_in_star(key.table.scan.rel));
        Some((profile, taken.collect()))
    }

    /// Returns the tree of the largest set that has been sized.
    fn whole_join(&self) -> Option<&JoinTree> {
        let sets = self.sets.iter();
        Some(&sets.max_by_key(|(relids, _)| relids.iter().count())?.1.tree)
    }

    /// Returns an estimator for the same joins, in which one of the tables has the estimate `learned`.
    fn estimator_with(
        &self,
        table: &ScanEstimate,
        learned: &LearnedEstimate,
    ) -> Option<Estimator<JoinFile>> {
        let index = self.members().position(|rel| rel == table.scan.rel)?;
        let member = as_member(cache::joins(&table.scan.serving.bound)?, table, learned);
        Some(self.graph.estimator.with_member(index, member))
    }

    /// Returns the fraction of the whole join's rows that are left if one of its tables has a `narrowed` estimate.
    pub fn selectivity_in_whole_join(
        &self,
        table: &ScanEstimate,
        narrowed: &ScanEstimate,
    ) -> Option<f64> {
        let index = self.members().position(|rel| rel == table.scan.rel)?;
        let tree = self.whole_join().filter(|tree| tree.has(index))?;
        let rows = |table: &ScanEstimate| {
            Some(
                self.estimator_with(table, &table.learned)?.estimate(tree)
                    * table.other_selectivity,
            )
        };
        Some(rows(narrowed)? / rows(table)?).filter(|selectivity| selectivity.is_finite())
    }

    /// Returns how many inner rows the groups have, if each group is one outer row of a learned left join. That join is
    /// to the `narrowed` table, or else it is the only one that can add rows.
    pub fn matches_per_group(
        &self,
        keys: &[Expr],
        narrowed: Option<&ScanEstimate>,
    ) -> Option<Vec<Matches>> {
        let (graph, tree) = (&self.graph, self.whole_join()?);
        let key = |end| graph.keys.iter().find(|key| key.end == end);
        let is_unique = |end| key(end).is_some_and(|key| key.file.schema().keys[end.key].is_unique);
        let mut multiplying = tree
            .branches
            .iter()
            .filter(|it| it.kind == JoinKind::Left && !is_unique(it.to));
        let branch = multiplying
            .next()
            .filter(|_| multiplying.next().is_none())?;
        let is_key = |column: &Var| keys.iter().any(|key| key.var() == Some(*column));
        let is_of_outer_row = keys.iter().all(|key| {
            key.var()
                .is_some_and(|it| it.rti != graph.members[branch.to.member].rel.rti())
        });
        let is_per_row = is_unique(branch.from)
            && key(branch.from)?.columns.iter().all(is_key)
            && is_of_outer_row;
        if !is_per_row
            || branch.filter.is_some()
            || !graph.estimator.is_lookup(
                &JoinTree {
                    members: tree.members,
                    branches: Vec::new(),
                },
                branch.from,
            )
        {
            return None;
        }
        let other = match narrowed {
            Some(table) if table.scan.rel != graph.members[branch.to.member].rel => return None,
            Some(table) => Some(self.estimator_with(table, &table.learned)?),
            None => None,
        };
        let inner = other
            .as_ref()
            .unwrap_or(&graph.estimator)
            .member(branch.to.member);
        inner.matches_for_rows_of(branch.from.key, branch.to.key)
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
        let tree = &self.sets.get(&join.relids())?.tree;
        Some(self.estimator_with(table, learned)?.estimate(tree))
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
