//! Which joins to learn for the equalities of a statement.

use monom_pipeline::joins;
use monom_pipeline::joins::{Join, Side};

use super::tables;
use super::tables::{Tables, Trainable};
use crate::pg::{Oid, catalog};
use crate::watch::summary::{Equality, QuerySummary};

/// Foreign keys where those explain the equalities, since they also serve statements yet to come.
/// Otherwise the join as it is written.
pub fn wanted(tables: &mut Tables, outline: &QuerySummary) -> Vec<Join> {
    let mut wanted = Vec::new();
    for equalities in outline.joins() {
        wanted.extend(between(tables, outline, &equalities).into_iter().flatten());
    }
    // No refresh could train the tables of several owners.
    wanted.retain(|join| {
        let is_trained_itself = |&table: &u32| {
            let trainable = tables.trainable(table);
            trainable.is_some_and(|found| found.relation.to_u32() == table)
        };
        let [left, right] = join.tables().map(|table| catalog::owner(table.into()));
        left == right && join.tables().iter().all(is_trained_itself)
    });
    wanted
}

/// For the equalities between two mentions of tables.
fn between(
    tables: &mut Tables,
    outline: &QuerySummary,
    equalities: &[Equality],
) -> Option<Vec<Join>> {
    let mentioned = equalities[0].tables.map(|at| outline.tables[at].relation);
    let [left, right] = mentioned.map(|relation| tables.trainable(relation));
    let sides = [left?, right?];
    let names = |equality: &Equality| {
        let name = |side: usize| catalog::attribute(mentioned[side].into(), equality.columns[side]);
        Some([name(0)?.name, name(1)?.name])
    };
    let mut pairs: Vec<_> = equalities.iter().filter_map(names).collect();
    let join_of = |pairs: &[[String; 2]]| {
        Join([0, 1].map(|side| Side {
            table: sides[side].relation.to_u32(),
            columns: pairs.iter().map(|pair| pair[side].clone()).collect(),
        }))
    };

    let keys = sides.iter().flat_map(|side| &side.foreign_keys);
    let mut wanted: Vec<_> = keys
        .filter(|key| join_of(&pairs).implies(key))
        .cloned()
        .collect();
    let has_foreign_key = !wanted.is_empty();
    let through_parents: Vec<_> = pairs
        .iter()
        .map(|pair| to_one_parent(&sides, pair))
        .collect();
    let are_all_through_parents = through_parents.iter().all(Option::is_some);
    wanted.extend(through_parents.into_iter().flatten().flatten());

    // What GROUP BY has merged is no longer spread as its table's rows are.
    let is_merged = equalities.iter().any(|equality| equality.is_merged);
    if !(has_foreign_key || are_all_through_parents || is_merged) {
        // A key names each column once.
        for side in [0, 1] {
            pairs.sort_by(|left, right| left[side].cmp(&right[side]));
            pairs.dedup_by(|left, right| left[side] == right[side]);
        }
        wanted.push(join_of(&pairs));
    }
    Some(wanted)
}

/// The foreign keys by which both columns refer to the same one.
fn to_one_parent(sides: &[impl AsRef<Trainable>; 2], pair: &[String; 2]) -> Option<[Join; 2]> {
    let keys = |side: usize| {
        let all = sides[side].as_ref().foreign_keys.iter();
        all.filter(move |Join([child, _])| child.columns == pair[side..=side])
    };
    keys(0).find_map(|left| {
        let right = keys(1).find(|Join([_, parent])| *parent == left.0[1])?;
        Some([left.clone(), right.clone()])
    })
}

/// Those of the `new` joins that can be trained together with the `learned` ones.
pub fn trainable_with(learned: &[Join], new: Vec<Join>) -> Vec<Join> {
    let is_sound = |new: &[Join]| {
        let all = [learned, new].concat();
        let relations: Vec<_> = all.iter().flat_map(Join::tables).map(Oid::from).collect();
        tables::attempt(&relations, |context| joins::check(context.database, &all)).is_some()
    };
    let (mut accepted, mut pending) = (Vec::new(), vec![&new[..]]);
    // Halving finds the few that are at fault with few checks.
    while let Some(some) = pending.pop() {
        if is_sound(&[&accepted[..], some].concat()) {
            accepted.extend_from_slice(some);
        } else if some.len() > 1 {
            let (first, second) = some.split_at(some.len() / 2);
            pending.extend([second, first]);
        }
    }
    accepted
}
