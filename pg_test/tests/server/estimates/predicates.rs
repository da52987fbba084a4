//! Where predicates are learned, and why some fall back. `differential` tests which rows they select.

use monom_pg_test::{Connection, Server, rows_of};

use crate::support::estimates::{Estimates, QUICKLY};
use crate::support::shop::assert_postgres;

/// Creates and trains `t`. `a` determines `b`, so 100 rows have `a = 3 AND b = 1`, where PostgreSQL expects 10.
fn trained(server: &Server) -> Connection {
    let mut db = server.create_database("predicates");
    db.run(
        "CREATE TABLE t AS SELECT n % 20 AS a, n % 20 / 2 AS b, 'w' || n % 20 AS word, n % 4 = 0 AS flag,
           now() - n * interval '1 day' - interval '12 hours' AS at FROM generate_series(1, 2000) n",
    );
    db.learn("t");
    db
}

#[test]
fn clauses_are_learned_wherever_the_table_is_scanned() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run("CREATE VIEW v AS SELECT a AS renamed, b FROM t WHERE b = 1");
    for statement in [
        "SELECT FROM v WHERE renamed = 3",
        "SELECT FROM (SELECT * FROM t WHERE a = 3) s WHERE b = 1",
        "SELECT FROM (SELECT * FROM t WHERE a = 3 AND b = 1 OFFSET 0) s",
        "SELECT FROM (SELECT a, b FROM t GROUP BY a, b) s WHERE a = 3 AND b = 1",
        "SELECT (SELECT count(*) FROM t WHERE a = 3 AND b = 1)",
        "WITH c AS (SELECT * FROM t WHERE a = 3) SELECT FROM c WHERE b = 1",
        "WITH c AS MATERIALIZED (SELECT * FROM t WHERE a = 3 AND b = 1) SELECT FROM c",
        "SELECT a FROM t WHERE a = 3 AND b = 1 UNION ALL SELECT 1",
        "SELECT FROM t WHERE (a, b) = (3, 1) FOR UPDATE",
        "INSERT INTO t SELECT * FROM t WHERE a = 3 AND b = 1",
        "UPDATE t SET flag = true WHERE a = 3 AND b = 1",
        "UPDATE v SET b = 2 WHERE renamed = 3",
        "DELETE FROM t WHERE a = 3 AND b = 1",
        "WITH gone AS (DELETE FROM t WHERE a = 3 AND b = 1 RETURNING a) TABLE gone",
    ] {
        assert_eq!(
            rows_of(&db.plan(statement), "Seq Scan"),
            100.0,
            "{statement}"
        );
    }
}

#[test]
fn stable_expressions_and_parameters_are_constants() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run("SET app.key = 3");
    for test in [
        "at > now() - interval '70 days' AND flag",
        "at BETWEEN current_date - 100 AND localtimestamp AND a < 4",
        "a = current_setting('app.key')::integer AND b = 1",
        "a = ANY (string_to_array(current_setting('app.key') || ',2', ',')::integer[]) AND b = 1",
        "a = ANY ('{}') OR a = ANY ('{{2, 3}, {4, NULL}}') AND b = 1",
        "starts_with(word, 'w1') AND b > 4",
        "word ^@ 'w1' AND b > 4",
    ] {
        db.assert_exact(&format!("t WHERE {test}"));
    }

    db.run(
        "PREPARE q (bigint, integer[], text) AS SELECT FROM t WHERE a = $1 AND b = ANY ($2) AND word LIKE $3",
    );
    db.run("SET plan_cache_mode = force_custom_plan");
    assert_eq!(db.planned_rows("EXECUTE q (3, '{1, 7}', 'w3%')"), 100.0);
    assert_eq!(db.planned_rows("EXECUTE q (3, '{7}', 'w3%')"), 1.0);
    assert_eq!(db.planned_rows("EXECUTE q (NULL, '{1}', 'w3%')"), 0.0);

    // The unknown parameter gets the average one in twenty, and the rest is still learned.
    db.run("PREPARE generic (text) AS SELECT FROM t WHERE a = 3 AND b = 1 AND word = $1");
    db.run("SET plan_cache_mode = force_generic_plan");
    assert_eq!(db.planned_rows("EXECUTE generic ('w3')"), 5.0);
    db.run("RESET plan_cache_mode");
    for _ in 0..8 {
        assert_eq!(db.execute("EXECUTE q (3, '{1}', 'w%')", &[]).unwrap(), 100);
    }
}

#[test]
fn each_clause_that_falls_back_has_its_reason() {
    let server = Server::start();
    let mut db = trained(&server);
    let nested = (0..34).fold("a = 1".to_owned(), |inner, _| format!("({inner}) IS TRUE"));
    let arms: Vec<String> = (0..33)
        .map(|value| format!("(a = {value} AND b < {value})"))
        .collect();
    let list = |length: usize| format!("a = ANY ('{{{}}}')", vec!["3"; length].join(","));
    for (test, reason) in [
        ("ctid::text = '(0,1)'", "not on a learned column"),
        (
            "a = 3 OR repeat(word, 2) = 'x'",
            "not run on a model's values",
        ),
        ("word::integer = 1", "raises errors"),
        ("a < random()", "not known when the query is planned"),
        (
            "a < (SELECT max(b) FROM t)",
            "not known when the query is planned",
        ),
        (&nested, "nested more than 32 deep"),
        (&list(10_001), "more than 10000 values"),
        (&arms.join(" OR "), "too many alternatives"),
    ] {
        db.assert_fallback(&format!("t WHERE {test}"), reason);
        assert_postgres(&mut db, &format!("SELECT FROM t WHERE {test}"));
    }
    db.assert_exact(&format!("t WHERE {}", list(10_000)));
    db.assert_exact(&format!("t WHERE {}", arms[..32].join(" OR ")));
    db.assert_fallback("t TABLESAMPLE SYSTEM (50) WHERE a = 3", "takes a sample");
    assert!(
        (db.unrounded_rows("t WHERE a = 3 AND b = 1 AND a + random() > 0") - 100.0 / 3.0).abs()
            < 1e-6
    );

    db.run(&format!(
        "SELECT monom_train('t', architecture => 'classic', {QUICKLY})"
    ));
    assert_eq!(
        db.fallback_reasons("SELECT FROM t WHERE (a = 3 OR a > 7) AND b = 1"),
        [""; 0]
    );
    db.assert_fallback("t WHERE a = 3 OR b = 1", "too many alternatives");
}
