//! Setting the rows of a query level's joins, and the selectivities of their clauses.

use super::origins;
use super::query_level::QueryLevel;
use super::table::Table;
use crate::estimate::joins::{JoinEstimates, SubqueryProxy, null_tests, self_joins};
use crate::pg::nodes::Var;
use crate::pg::optimizer::{Join, Rel};

/// Replaces the rows of a join and of its paths, unless another extension has hinted them or we have no estimate.
/// Returns whether the join has our rows.
pub fn set_rows<'p>(level: &mut QueryLevel<'p>, join: Join<'p, '_>) -> bool {
    if level.hints.check(join) || join.joinrel.is_dummy() {
        return false;
    }
    let Some(rows) = estimates(level)
        .rows(join.joinrel)
        .or_else(|| estimate(level, join))
    else {
        return false;
    };
    let old_rows = join.joinrel.rows();
    join.joinrel.set_rows(rows);
    if join.joinrel.rows() != old_rows {
        // PostgreSQL sized the parameterisations with the same selectivity as the join, so they scale with it.
        let factor = join.joinrel.rows() / old_rows;
        for param_info in join.joinrel.param_path_infos() {
            param_info.set_rows((param_info.rows() * factor).min(rows));
        }
        join.paths().update_rows();
    }
    true
}

/// Estimates a join that has not been sized by us yet.
fn estimate<'p>(level: &mut QueryLevel<'p>, join: Join<'p, '_>) -> Option<f64> {
    let has_null_tests = !level.sizes.is_empty() && null_tests::cache_selectivities(join);
    let mut known = std::mem::take(&mut level.self_join_dependences);
    let dependence = self_joins::dependence(join, &mut known, |rel| level.estimated(rel));
    level.self_join_dependences = known;
    let factor = level.corrections.of_join(join) * dependence;
    estimates(level).estimate(join, factor, has_null_tests)
}

/// Returns the estimator for all the level's joins, which the first call builds. The base relations must be sized.
pub fn estimates<'l, 'p>(level: &'l mut QueryLevel<'p>) -> &'l mut JoinEstimates<'p> {
    let joins = level.joins.take().unwrap_or_else(|| build_estimates(level));
    level.joins.insert(joins)
}

/// Gathers the tables and subqueries that a join model covers, and links them by the query's equalities.
fn build_estimates<'p>(level: &mut QueryLevel<'p>) -> Box<JoinEstimates<'p>> {
    let (root, mut joins) = (level.root, Box::<JoinEstimates>::default());
    let is_learned = |&rel: &Rel| rel.is_base_or_join() && origins::is_learned_subquery(root, rel);
    let subqueries: Vec<_> = root.rels().filter(is_learned).collect();
    // Adding a table loads its join model, which is needless unless a subquery or a second table may use it too.
    let join_sets = || level.tables.iter().map(join_set);
    let is_shared = |set| join_sets().filter(|&other| other == set).count() > 1;
    let is_needed = |set: Option<_>| set.is_some() && (!subqueries.is_empty() || is_shared(set));
    let needed: Vec<_> = join_sets().map(is_needed).collect();
    for (index, _) in needed
        .into_iter()
        .enumerate()
        .filter(|&(_, is_needed)| is_needed)
    {
        let rel = level.tables[index].rel;
        level.tables[index].estimate(root);
        // Each partition knows its own size and its own new rows, so their sum is better than the parent's estimate.
        if root.is_parent_table(rel) {
            let (rows, correction) = (level.rows(rel), level.corrections.of_base_rel(root, rel));
            level.tables[index].scale(correction);
            level.tables[index].set_rows(rows);
        }
        if let Some(estimate) = level.tables[index].estimated() {
            joins.add_table(root, estimate);
        }
    }
    for subquery in subqueries {
        add_subquery(level, &mut joins, subquery);
    }
    joins.link(root);
    // PostgreSQL costs a hash or merge join by its clause's selectivity, not by the join's rows. Caching ours in the
    // clause also saves it from comparing two MCV lists.
    for pair in joins.pair_selectivities() {
        let [left, right] = pair.rels;
        root.implied_equalities(left, right)
            .chain(root.implied_equalities(right, left))
            .filter(|clause| clause.equivalence_class() == Some(pair.class))
            .for_each(|clause| clause.set_norm_selec(Some(pair.selectivity)));
    }
    joins
}

/// Returns the name of the set of tables that this one was trained with, which share a join model.
fn join_set<'t>(table: &'t Table) -> Option<&'t str> {
    let membership = table.serving().ok()?.bound.join_membership.as_ref()?;
    (table.rel.is_base_or_join() && !table.rel.is_dummy()).then_some(&membership.set)
}

/// Adds a subquery to the joins. Each table that some of its join keys come from is its proxy on those keys.
fn add_subquery<'p>(level: &mut QueryLevel<'p>, joins: &mut JoinEstimates<'p>, subquery: Rel<'p>) {
    let root = level.root;
    joins.add_subquery(subquery, level.rows(subquery));
    let is_join_key = |column: &Var| {
        let mut members = root.join_classes().flat_map(|class| class.members());
        members.any(|member| member.var() == Some(*column))
    };
    let keys = subquery.target_vars().into_iter().filter(is_join_key);
    let with_origin = |key| Some((key, origins::trace(root, key)?));
    let mut keys: Vec<_> = keys.filter_map(with_origin).collect();
    while let Some(&(_, table)) = keys.first() {
        let of_table = keys.extract_if(.., |(_, origin)| origin.is_same_table(table));
        let of_table: Vec<_> = of_table.collect();
        let key_for = |attnum| {
            let mut keys = of_table.iter();
            keys.find_map(|&(key, origin)| (origin.attnum == attnum).then_some(key))
        };
        let proxy = SubqueryProxy {
            subquery,
            root: table.root,
            is_merged: table.is_merged,
            column_for: &key_for,
        };
        table.with_estimate(level, |estimate| joins.add_subquery_proxy(&proxy, estimate));
    }
}
