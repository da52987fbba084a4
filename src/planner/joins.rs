//! Writing the rows of a level's joins, and the selectivities of their clauses.

use super::origins::Origin;
use super::query_level::QueryLevel;
use super::sizes::Costed;
use super::table::Table;
use super::{origins, sizes};
use crate::estimate::joins::{JoinEstimates, PairSelectivity, SubqueryProxy};
use crate::pg::nodes::Var;
use crate::pg::optimizer::{Join, Rel};

pub fn correct<'p>(level: &mut QueryLevel<'p>, join: Join<'p, '_>) {
    if level.hints.record(join) {
        return;
    }
    let Some(rows) = estimates(level).estimate(join) else {
        return;
    };
    let before = join.joinrel.rows();
    join.joinrel.set_rows(rows);
    if join.joinrel.rows() != before {
        // PostgreSQL found these with the selectivity that it had for the whole join.
        let factor = join.joinrel.rows() / before;
        for parameterisation in join.joinrel.param_path_infos() {
            parameterisation.set_rows((parameterisation.rows() * factor).min(rows));
        }
        join.paths().update_rows();
    }
}

/// Those of the level's joins, which the first call builds.
pub fn estimates<'l, 'p>(level: &'l mut QueryLevel<'p>) -> &'l mut JoinEstimates<'p> {
    sizes::set_base_rel_sizes(level, Costed::NoJoins);
    let joins = level.joins.take().unwrap_or_else(|| build(level));
    level.joins.insert(joins)
}

fn build<'p>(level: &mut QueryLevel<'p>) -> Box<JoinEstimates<'p>> {
    let (root, mut joins) = (level.root, Box::<JoinEstimates>::default());
    let subqueries: Vec<_> = root
        .rels()
        .filter(|&rel| rel.is_base_or_join() && origins::is_learned_subquery(root, rel))
        .collect();
    let sets: Vec<_> = level
        .tables
        .iter()
        .map(|table| join_set(table).map(str::to_owned))
        .collect();
    for (table, set) in level
        .tables
        .iter_mut()
        .zip(&sets)
        .filter(|(_, set)| set.is_some())
    {
        // A join model is loaded only if it may be used.
        let may_be_joined =
            !subqueries.is_empty() || sets.iter().filter(|&other| other == set).count() > 1;
        if let Some(estimate) = may_be_joined.then(|| table.estimate(root)).flatten() {
            joins.add_table(root, estimate);
        }
    }
    for subquery in subqueries {
        add_subquery(level, &mut joins, subquery);
    }
    joins.link(root);
    // PostgreSQL costs a hash or merge join by its clause's selectivity, not by the join's rows.
    // Telling it ours also spares it comparing two lists of common values.
    for PairSelectivity {
        rels: [left, right],
        class,
        selectivity,
    } in joins.pair_selectivities()
    {
        let equalities = root
            .implied_equalities(left, right)
            .chain(root.implied_equalities(right, left));
        equalities
            .filter(|clause| clause.equivalence_class() == Some(class))
            .for_each(|clause| clause.set_norm_selec(Some(selectivity)));
    }
    joins
}

fn join_set<'t>(table: &'t Table) -> Option<&'t str> {
    let place = table.serving().ok()?.bound.join_membership.as_ref()?;
    (table.rel.is_base_or_join() && !table.rel.is_dummy()).then_some(&place.set)
}

/// Each table whose keys the subquery passes on to a join stands in for it on those keys.
fn add_subquery<'p>(level: &mut QueryLevel<'p>, joins: &mut JoinEstimates<'p>, subquery: Rel<'p>) {
    let root = level.root;
    joins.add_subquery(subquery, level.rows(subquery));
    let is_joined = |column: &Var| {
        root.join_classes()
            .any(|class| class.members().any(|member| member.var() == Some(*column)))
    };
    let with_origin = |column: Var| Some((column, origins::origin(root, column)?));
    let mut columns: Vec<_> = subquery
        .target_vars()
        .into_iter()
        .filter(is_joined)
        .filter_map(with_origin)
        .collect();
    while let Some(&(_, table)) = columns.first() {
        let of_table: Vec<(Var, Origin)> = columns
            .extract_if(.., |(_, origin)| origin.is_same_table(table))
            .collect();
        let column_for = |number: i16| {
            of_table
                .iter()
                .find(|(_, origin)| origin.number == number)
                .map(|&(column, _)| column)
        };
        let stand_in = SubqueryProxy {
            subquery,
            root: table.root,
            is_merged: table.is_merged,
            column_for: &column_for,
        };
        table.with_estimate(level, |estimate| {
            joins.add_subquery_proxy(&stand_in, estimate)
        });
    }
}
