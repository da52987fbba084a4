//! What the README tells a new user to type must work, and do what it says, on the shipped data.

use std::fs;

use monom_pg_test::{Run, Server, checkout};

#[test]
fn the_readme_sql_gives_better_estimates() {
    let readme = fs::read_to_string(checkout().join("README.md")).unwrap();
    let blocks: Vec<&str> = readme
        .split("```sql\n")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    assert!(blocks.len() >= 2);
    let server = Server::start();
    let mut db = server.create_plain_database("readme");
    let mut load = server.command("psql", "readme");
    load.current_dir(checkout())
        .args(["--set=ON_ERROR_STOP=1", "--file=data/load.sql"])
        .succeed();
    db.run(blocks[0]);

    let query = blocks[0]
        .split_once("EXPLAIN ")
        .unwrap()
        .1
        .split(';')
        .next()
        .unwrap();
    let mut other = server.connect("readme");
    assert!(other.q_error(query) < 1.5);
    other.run("SET monom.enabled = off");
    assert!(other.q_error(query) > 5.0);
    let scores: Vec<f64> = db.column(
        "SELECT unnest(ARRAY[q_error_p95, monom, stability, fidelity_a, fidelity_b])
         FROM monom_score('flights') WHERE estimator = 'monom'",
    );
    assert!(scores[0] < 2.0 && scores[1..] == [1.0; 4], "{scores:?}");
    assert!(db.value::<i64>("SELECT size_bytes FROM monom_models") <= 4_000_000);

    blocks[1..].iter().for_each(|block| db.run(block));
    let undocumented: Vec<String> = db.column(
        "SELECT proname::text FROM pg_proc WHERE proname LIKE 'monom\\_%' AND obj_description(oid, 'pg_proc') IS NULL",
    );
    assert_eq!(undocumented, [""; 0]);
}
