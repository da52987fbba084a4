//! Chooses the joins to learn for a statement's equi-join clauses.

use std::rc::Rc;

use monom_pipeline::joins::{self, Join, Side};

use super::tables::{TableCache, Trainable, try_reading};
use crate::pg::{Oid, catalog};
use crate::watch::summary::{Equality, QuerySummary};

/// Returns the joins that would serve a statement, less those that could not be trained or refreshed: joins of tables
/// with different owners, and joins of a partition that its parent's model serves.
pub fn for_statement(cache: &mut TableCache, summary: &QuerySummary) -> Vec<Join> {
    let mut wanted = Vec::new();
    for equalities in summary.joins() {
        wanted.extend(for_pair(cache, summary, &equalities).unwrap_or_default());
    }
    wanted.retain(|join| {
        let has_own_model = |&table: &u32| {
            let trainable = cache.trainable(table);
            trainable.is_some_and(|found| found.relation.to_u32() == table)
        };
        let [left, right] = join.tables().map(|table| catalog::owner(table.into()));
        left == right && join.tables().iter().all(has_own_model)
    });
    wanted
}

/// Returns the joins for the equalities between two table references. Prefers foreign keys that explain them, which
/// also serve future statements, and falls back on the join as it is written.
fn for_pair(
    cache: &mut TableCache,
    summary: &QuerySummary,
    equalities: &[Equality],
) -> Option<Vec<Join>> {
    let references = equalities[0].tables;
    let relations = references.map(|index| summary.tables[index].relation);
    let [left, right] = relations.map(|relation| cache.trainable(relation));
    let sides = [left?, right?];
    let names = |equality: &Equality| {
        let name = |side: usize| catalog::attribute(relations[side].into(), equality.columns[side]);
        Some([name(0)?.name, name(1)?.name])
    };
    let mut pairs: Vec<_> = equalities.iter().filter_map(names).collect();
    let join_of = |pairs: &[[String; 2]]| {
        Join([0, 1].map(|side| Side {
            table: sides[side].relation.to_u32(),
            columns: pairs.iter().map(|pair| pair[side].clone()).collect(),
        }))
    };

    let written = join_of(&pairs);
    let keys = sides.iter().flat_map(|side| &side.foreign_keys);
    let mut wanted: Vec<_> = keys.filter(|key| written.implies(key)).cloned().collect();
    let indirect = Vec::from_iter(pairs.iter().map(|pair| keys_to_same_parent(&sides, pair)));
    let is_explained = !wanted.is_empty() || indirect.iter().all(Option::is_some);
    wanted.extend(indirect.into_iter().flatten().flatten());

    // After GROUP BY a column is not distributed as it is in its table, so learning the written join would not help.
    if !is_explained && !equalities.iter().any(|equality| equality.is_merged) {
        // A key may name each column only once.
        for side in [0, 1] {
            pairs.sort_by(|left, right| left[side].cmp(&right[side]));
            pairs.dedup_by(|left, right| left[side] == right[side]);
        }
        wanted.push(join_of(&pairs));
    }
    Some(wanted)
}

/// Returns a foreign key of each side by which the two columns of `pair` reference the same column.
fn keys_to_same_parent(sides: &[Rc<Trainable>; 2], pair: &[String; 2]) -> Option<[Join; 2]> {
    let keys = |side: usize| {
        let all = sides[side].foreign_keys.iter();
        all.filter(move |Join([child, _])| child.columns == pair[side..=side])
    };
    keys(0).find_map(|left| {
        let right = keys(1).find(|Join([_, parent])| *parent == left.0[1])?;
        Some([left.clone(), right.clone()])
    })
}

/// Returns the `new` joins that can be trained together with the `learned` ones, bisecting to find any that cannot.
pub fn trainable_with(learned: &[Join], new: &[Join]) -> Vec<Join> {
    let (mut accepted, mut pending) = (Vec::new(), vec![new]);
    while let Some(batch) = pending.pop().filter(|batch| !batch.is_empty()) {
        let all = [learned, &accepted, batch].concat();
        let relations: Vec<_> = all.iter().flat_map(Join::tables).map(Oid::from).collect();
        if try_reading(&relations, |context| joins::check(context.database, &all)).is_some() {
            accepted.extend_from_slice(batch);
        } else if batch.len() > 1 {
            let (first, second) = batch.split_at(batch.len() / 2);
            pending.extend([second, first]);
        }
    }
    accepted
}
