//! Tests the rules that join estimates keep for any weights.

use monom_models::NewRows;
use monom_models::join::{JoinKind, JoinTree};
use monom_models::network::Architecture::Monotone;
use monom_models::query::Query;
use rand::Rng;
use rand::seq::SliceRandom;

use crate::support::clause::Clause;
use crate::support::schema::{GROUPS, Join, Schema};
use crate::support::table::{SPACING, TableSpec};
use crate::support::{Random, noise, pick, seeds};

const KINDS: [JoinKind; 3] = [JoinKind::Left, JoinKind::Semi, JoinKind::Anti];

fn filters(schema: &Schema, join: &Join, random: &mut Random) -> Vec<Vec<Clause>> {
    join.tables
        .iter()
        .map(|&table| Clause::conjuncts(&schema.tables[table], 1, random))
        .collect()
}

fn queries(schema: &Schema, join: &Join, filters: &[Vec<Clause>]) -> Vec<Query> {
    join.tables
        .iter()
        .zip(filters)
        .map(|(&table, clauses)| schema.tables[table].query(clauses))
        .collect()
}

fn estimate(schema: &Schema, join: &Join, filters: &[Vec<Clause>]) -> f64 {
    schema
        .estimator(join, &queries(schema, join, filters))
        .estimate(&join.tree)
}

/// Asserts that the estimate is monotone while one member's filters are loosened step by step and then removed.
fn assert_monotone_in_members(kinds: &[JoinKind]) {
    let mut changes = 0;
    for (seed, mut random) in seeds(0..200) {
        let schema = Schema::random(Monotone, noise(&mut random), &mut random);
        for _ in 0..25 {
            let join = Join::random(&schema, kinds, &mut random);
            let mut filters = filters(&schema, &join, &mut random);
            let member = random.random_range(0..join.tables.len());
            let table = &schema.tables[join.tables[member]];
            filters[member].extend(
                (0..pick(&[1, 2], &mut random)).map(|_| Clause::tree(table, 1, &mut random)),
            );
            let mut before = estimate(&schema, &join, &filters);
            while let Some(last) = filters[member].last_mut() {
                last.loosen(table, pick(&[1, SPACING, 50], &mut random), &mut random);
                if random.random_ratio(1, 4) {
                    filters[member].pop();
                }
                let after = estimate(&schema, &join, &filters);
                let holds = if join.rises[member] {
                    before <= after
                } else {
                    before >= after
                };
                assert!(
                    holds,
                    "seed {seed}: {before}, then {after} with {filters:?}, member {member} of {join:?}"
                );
                changes += usize::from(before != after);
                before = after;
            }
        }
    }
    assert!(changes > 1_000, "only {changes} steps changed an estimate");
}

#[test]
fn an_inner_join_rises_with_each_table() {
    assert_monotone_in_members(&[]);
}

#[test]
fn a_left_join_rises_with_both_sides() {
    assert_monotone_in_members(&[JoinKind::Left]);
}

#[test]
fn a_semi_join_rises_with_both_sides() {
    assert_monotone_in_members(&[JoinKind::Semi]);
}

#[test]
fn an_anti_join_rises_with_its_outer_side_and_falls_with_its_inner() {
    assert_monotone_in_members(&[JoinKind::Anti]);
}

#[test]
fn mixed_and_nested_joins_are_monotone_in_each_table() {
    assert_monotone_in_members(&KINDS);
}

#[test]
fn a_set_of_tables_gets_one_size_in_any_order_and_after_any_sub_plans() {
    for (seed, mut random) in seeds(0..150) {
        let schema = Schema::random(Monotone, 0.3, &mut random);
        for _ in 0..10 {
            let join = Join::random(&schema, &KINDS[..random.random_range(0..=3)], &mut random);
            let queries = queries(&schema, &join, &filters(&schema, &join, &mut random));
            let at_once = schema.estimator(&join, &queries).estimate(&join.tree);
            let mut estimator = schema.estimator(&join, &queries);
            for _ in 0..3 {
                let mut parts: Vec<JoinTree> = (0..64)
                    .filter(|&member| join.tree.has(member))
                    .map(JoinTree::of_member)
                    .collect();
                let mut branches = join.tree.branches.clone();
                branches.shuffle(&mut random);
                while parts.len() > 1 || !branches.is_empty() {
                    parts.shuffle(&mut random);
                    if let Some(branch) = branches.pop_if(|_| random.random()) {
                        assert!(parts.iter_mut().any(|part| part.attach(&branch)));
                    } else if parts.len() > 1 {
                        parts[0] = parts.pop().unwrap().inner_join(&parts[0]);
                    }
                    estimator.estimate(&parts[0]);
                }
                assert_eq!(
                    estimator.estimate(&parts[0]),
                    at_once,
                    "seed {seed}: {join:?}"
                );
            }
        }
    }
}

#[test]
fn a_table_with_no_passing_rows_empties_the_join() {
    for (seed, mut random) in seeds(0..150) {
        let schema = Schema::random(Monotone, noise(&mut random), &mut random);
        let mut join = Join::random(&schema, &KINDS[..random.random_range(0..=3)], &mut random);
        let mut filters = filters(&schema, &join, &mut random);
        (filters[0], join.new_rows[0]) = (vec![Clause::Unknown], NewRows::default());
        assert_eq!(
            estimate(&schema, &join, &filters),
            0.0,
            "seed {seed}: {join:?}"
        );
    }
}

#[test]
fn a_left_join_keeps_its_outer_rows_and_semi_and_anti_joins_add_none() {
    for (seed, mut random) in seeds(0..150) {
        let schema = Schema::random(Monotone, noise(&mut random), &mut random);
        for kind in KINDS {
            let join = Join::random(&schema, &[kind], &mut random);
            let queries = queries(&schema, &join, &filters(&schema, &join, &mut random));
            let mut estimator = schema.estimator(&join, &queries);
            let outer = estimator.estimate(&JoinTree {
                members: join.tree.members,
                branches: Vec::new(),
            });
            let joined = estimator.estimate(&join.tree);
            assert!(
                if kind == JoinKind::Left {
                    joined >= outer
                } else {
                    joined <= outer
                },
                "seed {seed}: {join:?}"
            );
        }
    }
}

#[test]
fn messages_count_small_tables_exactly() {
    const ROWS: usize = 14;
    let spec = TableSpec {
        rows: ROWS,
        columns: 2,
        clusters: 2,
        sample_rows: ROWS,
        has_gaps: false,
    };
    let mut joined = 0;
    for (seed, mut random) in seeds(0..100) {
        let schema = Schema::new(&[spec; 4], ROWS, Monotone, (2, 0.0), &mut random);
        let join = Join::of_all(&schema, &mut random);
        let filters = filters(&schema, &join, &mut random);
        let is_joined = |combination: &usize| {
            let row = |member: usize| combination / ROWS.pow(member as u32) % ROWS;
            let key = |key: usize| schema.keys[key][row(key / GROUPS)];
            join.classes.iter().all(|ends| {
                ends.iter()
                    .all(|end| key(end.key).is_some() && key(end.key) == key(ends[0].key))
            }) && (0..4).all(|member| schema.tables[member].passes(row(member), &filters[member]))
        };
        let truth = (0..ROWS.pow(4)).filter(is_joined).count();
        let (input, bounds) = schema
            .estimator(&join, &queries(&schema, &join, &filters))
            .monotone_input();
        assert_eq!(
            input.message_estimate, truth as f32,
            "seed {seed}: {join:?}"
        );
        assert!(bounds.max >= truth as f64, "seed {seed}: {join:?}");
        joined += usize::from(truth > 0);
    }
    assert!(joined > 20, "only {joined} joins had rows");
}
