//! A table's estimate never falls as its query loosens: for any weights, and with no tolerance.

use monom_models::limits;
use monom_models::network::Architecture::Monotone;
use monom_models::query::Op;
use rand::Rng;

use crate::support::clause::Clause;
use crate::support::table::{RandomNetwork, SPACING, Table};
use crate::support::{Random, noise, pick, seeds};

/// Asserts that estimates never fall along the ever looser queries that `chain` returns.
fn assert_never_falls(chain: impl Fn(&Table, &mut Random) -> Vec<Vec<Clause>>) {
    let mut rises_by_the_network = 0;
    for (seed, mut random) in seeds(0..400) {
        let table = Table::random(&mut random);
        let network = RandomNetwork {
            architecture: Monotone,
            hidden: pick(&[1, 2, 7, 32, 33], &mut random),
            noise: noise(&mut random),
        };
        let model = table.model("t", network, &mut random);
        for _ in 0..25 {
            let mut chain = chain(&table, &mut random);
            chain.retain(|clauses| {
                table.reduce(clauses, &[]).max_alternatives <= limits::ALTERNATIVES
            });
            let estimates: Vec<f64> = chain
                .iter()
                .map(|clauses| model.estimate(&table.query(clauses)))
                .collect();
            let steps = chain.array_windows().zip(estimates.array_windows());
            for ([tight, loose], &[tight_rows, loose_rows]) in steps {
                assert!(
                    tight_rows <= loose_rows,
                    "seed {seed}: {tight_rows} and {loose_rows} for\n{tight:?}\n{loose:?}"
                );
                let bounds = table.summary.bounds(&table.query(loose));
                let is_within_bounds = bounds.min < loose_rows && loose_rows < bounds.max;
                rises_by_the_network += usize::from(tight_rows < loose_rows && is_within_bounds);
            }
        }
    }
    assert!(
        rises_by_the_network > 200,
        "the bounds decided all but {rises_by_the_network} steps"
    );
}

/// Returns a chain of queries in which `moving` is loosened by `step` each time, beside some fixed predicates.
fn steps(table: &Table, mut moving: Clause, step: i64, random: &mut Random) -> Vec<Vec<Clause>> {
    let others = Clause::conjuncts(table, 3, random);
    let next = |_| {
        let clauses = [&others[..], &[moving.clone()]].concat();
        moving.loosen(table, step, random);
        clauses
    };
    (0..8).map(next).collect()
}

fn range(table: &Table, random: &mut Random) -> Clause {
    let column = random.random_range(0..table.columns());
    let constant = table.constant(column, random);
    let low = Clause::Compare(column, pick(&[Op::Gt, Op::Ge], random), constant);
    let high = Clause::Compare(column, pick(&[Op::Lt, Op::Le], random), constant);
    pick(
        &[low.clone(), high.clone(), Clause::And(vec![low, high])],
        random,
    )
}

#[test]
fn a_range_widens_in_long_steps() {
    assert_never_falls(|table, random| steps(table, range(table, random), 15 * SPACING, random));
}

#[test]
fn a_range_widens_by_one_value() {
    assert_never_falls(|table, random| steps(table, range(table, random), SPACING, random));
}

#[test]
fn a_range_widens_between_two_values() {
    assert_never_falls(|table, random| steps(table, range(table, random), 1, random));
}

#[test]
fn a_list_grows_or_its_negation_shrinks() {
    assert_never_falls(|table, random| {
        let list = Clause::list(table, random.random_range(0..table.columns()), random);
        steps(
            table,
            pick(&[list.clone(), Clause::Not(Box::new(list))], random),
            1,
            random,
        )
    });
}

#[test]
fn a_constant_moves_inside_an_or_across_columns() {
    assert_never_falls(|table, random| {
        steps(
            table,
            Clause::alternatives(table, random),
            pick(&[1, SPACING, 50], random),
            random,
        )
    });
}

#[test]
fn a_constant_moves_inside_any_condition() {
    assert_never_falls(|table, random| {
        let trees = Clause::And(vec![
            Clause::tree(table, 3, random),
            Clause::tree(table, 2, random),
        ]);
        steps(table, trees, pick(&[1, SPACING, 50], random), random)
    });
}

#[test]
fn an_or_gains_an_arm() {
    assert_never_falls(|table, random| {
        let (others, mut arms) = (Clause::conjuncts(table, 2, random), Vec::new());
        let next = |_| {
            let mut arm = Clause::conjuncts(table, 1, random);
            arm.push(Clause::any_predicate(table, random));
            arms.insert(random.random_range(0..=arms.len()), Clause::And(arm));
            [&others[..], &[Clause::Or(arms.clone())]].concat()
        };
        (0..5).map(next).collect()
    });
}

/// Returns a chain of queries that starts with all the clauses and drops one at each step.
fn removals(mut clauses: Vec<Clause>, random: &mut Random) -> Vec<Vec<Clause>> {
    let mut chain = vec![clauses.clone()];
    while !clauses.is_empty() {
        clauses.remove(random.random_range(0..clauses.len()));
        chain.push(clauses.clone());
    }
    chain
}

#[test]
fn a_predicate_is_removed() {
    assert_never_falls(|table, random| removals(Clause::conjuncts(table, 6, random), random));
}

#[test]
fn one_of_several_ors_across_columns_is_removed() {
    assert_never_falls(|table, random| {
        let mut clauses = Clause::conjuncts(table, 2, random);
        clauses
            .extend((0..random.random_range(1..=3)).map(|_| Clause::alternatives(table, random)));
        removals(clauses, random)
    });
}

#[test]
fn any_condition_is_removed() {
    assert_never_falls(|table, random| {
        removals(
            [1, 3, 2]
                .map(|depth| Clause::tree(table, depth, random))
                .into(),
            random,
        )
    });
}
