//! Monotonicity through the real planner: loosening any kind of predicate never lowers the estimate.

use monom_pg_test::{Connection, Server};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::estimates::{Estimates, first_seed};

const DRAWS: usize = 12;
const UNKNOWN: &str = "(SELECT pg_backend_pid())";

/// Returns an INSERT of test rows. `id`, `price`, `code` and `tag` have more values than a dictionary keeps.
fn insert(table: &str, range: &str, kinds: u32) -> String {
    format!(
        "INSERT INTO {table} SELECT n, n % {kinds}, nullif(n % {kinds} / 3 + n % 2, 4), (n * 7919 % 10007 + n / 9) * 0.25,
           'c' || n, 'w' || n % {kinds}, CASE WHEN n % 9 > 0 THEN n % {kinds} < 9 END, ('10.0.0.0'::inet + n),
           n % 60, n % 60 / 6 + n % 2
         FROM generate_series({range}) n"
    )
}

/// Draws chains of conditions, each ordered from the tightest to the loosest.
fn chains(random: &mut ChaCha8Rng) -> Vec<Vec<String>> {
    let (i, k) = (random.random_range(0..13_000), random.random_range(0..34));
    let (p, f, next) = (f64::from(i) / 4.0, k / 3, k + 1);
    let [a, b] = [i, i + 1].map(|offset| format!("'10.0.0.0'::inet + {offset}"));
    [
        format!("id > {i} AND id < {i}|id = {i}|id IN ({i}, {i} + 1)|id BETWEEN {i} AND {i} + 2|id >= {i}|{i} - 1 <= id|true"),
        format!("id < {i}|id < {i}.5|id <= {i}::bigint + 1|id < {i}::float8 + 50|id <> {i} + 60|id IS NOT NULL|true"),
        format!("price = {p}|price BETWEEN {p} AND {p} + 0.01|price BETWEEN {p} - 0.25 AND {p} + 3|price < {p} + 9|price < 'NaN'"),
        format!("tag = {a}|tag IN ({a}, {b})|tag BETWEEN {a} AND {b}|tag >= {a}|tag IS NOT NULL"),
        format!("kind = {k}|kind = ANY ('{{{k}, {next}}}')|kind = {k} OR kind >= {next}|NOT kind < {k}|kind >= {k} - 1|true"),
        format!("kind NOT IN ({k}, {next}, 3)|kind <> ALL ('{{{k}, 3}}')|kind <> {k}|true"),
        format!("family > {f}|family <> {f}|family IS DISTINCT FROM {f}|true"),
        format!("family IS NULL|family IS NULL OR family = {f}|(family < {f}) IS NOT TRUE|true"),
        format!("(kind, id) > ({next}, {i})|(kind, id) > ({k}, {i})|(kind, id) >= ({k}, {i} - 1)|kind >= {k}|true"),
        format!("shelf = {UNKNOWN} AND room = {UNKNOWN}|room = {UNKNOWN}|true"),
        "flag|flag IS NOT FALSE|true".to_owned(),
        "NOT flag|flag IS NOT TRUE|true".to_owned(),
        format!("code = 'c{i}'|code LIKE 'c{i}%'|code LIKE 'c{}%'|code LIKE 'c%'|true", &i.to_string()[..1]),
        format!("word NOT LIKE 'w%'|word NOT LIKE 'w{}%'|word NOT LIKE 'w{k}%'|word <> 'w{k}'", &k.to_string()[..1]),
        format!("kind = {k} AND id > {i}|kind = {k}|kind = {k} OR id > {i}|kind IN ({k}, 2) OR id > {i} - 1|\
                 kind IN ({k}, 2) OR id > {i} - 1 OR NOT flag|true"),
        format!("kind = {k} AND family = {f}|(kind = {k} AND family = {f}) OR (id > {i} AND word = 'w3')|\
                 (kind = {k} AND family <= {f}) OR (id > {i} - 9 AND word >= 'w3')|true"),
    ]
    .iter()
    .map(|chain| chain.split('|').map(str::to_owned).collect())
    .collect()
}

/// Asserts that estimates never fall along any chain of conditions, each combined with two random other conditions.
fn assert_monotone(db: &mut Connection, table: &str, random: &mut ChaCha8Rng) {
    let mut rises = 0;
    for _ in 0..DRAWS {
        let others = chains(random);
        for chain in chains(random) {
            let mut other = || others.choose(random).unwrap().choose(random).unwrap();
            let context = format!("({}) AND ({})", other(), other());
            let sources = chain
                .iter()
                .map(|condition| format!("{table} WHERE {context} AND ({condition})"));
            let estimates: Vec<_> = sources
                .map(|source| (db.unrounded_rows(&source), source))
                .collect();
            for [(tight_rows, tight), (loose_rows, loose)] in estimates.array_windows() {
                assert!(
                    tight_rows <= loose_rows,
                    "{tight_rows} for {tight}\n{loose_rows} for {loose}"
                );
                rises += usize::from(tight_rows < loose_rows);
            }
        }
    }
    assert!(rises > 5 * DRAWS, "the estimates hardly vary");
}

#[test]
fn estimates_rise_as_predicates_loosen_also_after_rows_are_appended() {
    let server = Server::with_settings(&[("autovacuum", "off")]);
    let mut db = server.create_database("loosening");
    db.run(
        "CREATE TABLE t (id integer, kind integer, family integer, price numeric, code text, word text, flag boolean, tag inet,
           shelf integer, room integer);
         CREATE TABLE parts (LIKE t) PARTITION BY RANGE (id);
         CREATE TABLE first PARTITION OF parts FOR VALUES FROM (MINVALUE) TO (5000);
         CREATE TABLE second PARTITION OF parts FOR VALUES FROM (5000) TO (MAXVALUE)",
    );
    let random = &mut ChaCha8Rng::seed_from_u64(first_seed());
    for table in ["t", "parts"] {
        db.run(&insert(table, "1, 11000", 30));
        db.learn(table);
        for step in [
            "SELECT",
            &insert(table, "11001, 12500", 33),
            &format!("ANALYZE {table}"),
        ] {
            db.run(step);
            println!("after {step}");
            assert_eq!(db.model_state(table).state, "ready");
            assert_monotone(&mut db, table, random);
        }
    }
}
