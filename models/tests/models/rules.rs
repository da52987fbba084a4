//! Tests Wang et al.'s stability rule and both fidelity rules, for any weights.

use monom_models::network::Architecture::Monotone;
use monom_models::query::Op;
use monom_models::table::TableModel;
use rand::Rng;
use rand::seq::SliceRandom;

use crate::support::clause::Clause;
use crate::support::table::{RandomNetwork, Table, TableSpec};
use crate::support::{Random, noise, pick, seeds};

fn monotone_model(table: &Table, random: &mut Random) -> TableModel {
    let network = RandomNetwork {
        architecture: Monotone,
        hidden: 8,
        noise: noise(random),
    };
    table.model("t", network, random)
}

fn for_random_models(check: impl Fn(u64, &Table, &TableModel, &mut Random)) {
    for (seed, mut random) in seeds(0..200) {
        let table = Table::random(&mut random);
        let model = monotone_model(&table, &mut random);
        (0..15).for_each(|_| check(seed, &table, &model, &mut random));
    }
}

#[test]
fn a_query_gets_one_estimate_whatever_came_before_and_whatever_its_order() {
    for (seed, mut random) in seeds(0..200) {
        let table = Table::random(&mut random);
        let network = RandomNetwork::of_either_architecture(8, 0.3, &mut random);
        let model = table.model("t", network, &mut random);
        let unused = model.clone();
        for _ in 0..10 {
            let mut clauses = Clause::conjuncts(&table, 5, &mut random);
            let first = model.estimate(&table.query(&clauses));
            clauses.shuffle(&mut random);
            clauses.extend(clauses.first().cloned());
            assert_eq!(
                model.estimate(&table.query(&clauses)),
                first,
                "seed {seed}: {clauses:?}"
            );
            assert_eq!(
                unused.clone().estimate(&table.query(&clauses)),
                first,
                "seed {seed}: {clauses:?}"
            );
        }
    }
}

#[test]
fn the_whole_domain_gives_every_row() {
    for_random_models(|seed, table, model, random| {
        let whole = |column: usize| {
            let (dictionary, beyond) = (&table.dictionaries[column], pick(&[0, 1, 1000], random));
            let low = Clause::Compare(column, Op::Ge, dictionary.first().unwrap_or(&0) - beyond);
            let high = Clause::Compare(column, Op::Le, dictionary.last().unwrap_or(&0) + beyond);
            Clause::Or(vec![Clause::And(vec![low, high]), Clause::IsNull(column)])
        };
        let clauses: Vec<Clause> = (0..table.columns()).map(whole).collect();
        for some in (0..=clauses.len()).map(|length| &clauses[..length]) {
            assert_eq!(
                model.estimate(&table.query(some)),
                table.rows.len() as f64,
                "seed {seed}: {some:?}"
            );
        }
    });
}

#[test]
fn an_impossible_range_gives_no_rows() {
    for_random_models(|seed, table, model, random| {
        let column = random.random_range(0..table.columns());
        let constant = table.constant(column, random);
        let (low, apart) = pick(&[(Op::Gt, 0), (Op::Ge, 1), (Op::Ge, 70)], random);
        let mut clauses = Clause::conjuncts(table, 2, random);
        clauses.extend(
            random
                .random_bool(0.3)
                .then(|| Clause::alternatives(table, random)),
        );
        clauses.extend([
            Clause::Compare(column, low, constant + apart),
            Clause::Compare(column, Op::Le, constant),
        ]);
        assert_eq!(
            model.estimate(&table.query(&clauses)),
            0.0,
            "seed {seed}: {clauses:?}"
        );
    });
}

#[test]
fn one_column_without_gaps_is_counted_exactly() {
    for (seed, mut random) in seeds(0..200) {
        let table = Table::new(
            TableSpec {
                has_gaps: false,
                ..TableSpec::random(&mut random)
            },
            &mut random,
        );
        let model = monotone_model(&table, &mut random);
        for column in 0..table.columns() {
            let [a, b, c] = [(); 3].map(|()| Clause::predicate(&table, column, &mut random));
            let clauses = [Clause::Or(vec![a, Clause::Not(Box::new(b))]), c];
            assert_eq!(
                model.estimate(&table.query(&clauses)),
                table.count(&clauses),
                "seed {seed}: {clauses:?}"
            );
        }
    }
}
