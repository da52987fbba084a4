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
    let [story @ .., by_hand, others] = &blocks[..] else {
        panic!("the README has too little SQL");
    };
    let server = Server::with_settings(&[("shared_preload_libraries", "monom")]);
    let mut db = server.create_plain_database("readme");
    let script = server.directory().join("story.sql");
    fs::write(&script, story.concat()).unwrap();
    let mut psql = server.command("psql", "readme");
    psql.current_dir(checkout())
        .args(["--set=ON_ERROR_STOP=1", "--file=data/load.sql", "--file"])
        .arg(script)
        .succeed();
    db.run(story[1]);
    let watched = "SELECT estimator = 'monom' AND q_error < 3 FROM monom_queries WHERE query LIKE '%JOIN weather%'";
    assert!(db.value::<bool>(watched));
    db.run("SELECT monom_drop('weather')");
    db.run(by_hand);

    let query = by_hand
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

    db.run(others);
    let undocumented: Vec<String> = db.column(
        "SELECT proname::text FROM pg_proc WHERE proname LIKE 'monom\\_%' AND obj_description(oid, 'pg_proc') IS NULL",
    );
    assert_eq!(undocumented, [""; 0]);
}
