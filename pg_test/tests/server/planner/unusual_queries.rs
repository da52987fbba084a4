//! Unusual statements, which could mislead the estimator, plan and run as they do without monom.

use monom_pg_test::{Connection, Server};

use crate::support::estimates::Estimates;
use crate::support::shop::postgres_rows;

fn trained(server: &Server) -> Connection {
    let mut db = server.create_database("shapes");
    db.run(
        "CREATE TYPE mood AS ENUM ('sad', 'glad');
         CREATE TABLE t AS
         SELECT n AS id, n % 10 AS a, n % 7 AS b, CASE WHEN n % 10 = 0 THEN repeat('ab cd ', 15) ELSE 'v' || n % 10 END AS s,
                (enum_range(NULL::mood))[1 + n % 2] AS mood, date '2024-01-01' + n % 9 AS day
         FROM generate_series(1, 10000) n;
         CREATE INDEX ON t (a); CREATE TABLE archive (a integer, s text)",
    );
    db.learn("t");
    db
}

fn count(db: &mut Connection, query: &str) -> i64 {
    db.value(query)
}

#[test]
fn a_filter_on_a_data_modifying_cte_is_not_applied_to_the_rows_that_it_writes() {
    let server = Server::start();
    let mut db = trained(&server);
    for (writing, filter, rows) in [
        (
            "INSERT INTO archive SELECT a, s FROM t RETURNING s, a",
            "s LIKE '%1%'",
            1000,
        ),
        ("UPDATE t SET b = a WHERE id < 5 RETURNING s", "s = 'v1'", 1),
        ("DELETE FROM t WHERE id < 5 RETURNING s", "s = 'v2'", 1),
        // The arm's type is not the column's.
        (
            "SELECT a AS s FROM t UNION ALL SELECT 0.5 WHERE false",
            "s * 2 = 6",
            999,
        ),
    ] {
        let query =
            format!("WITH x AS MATERIALIZED ({writing}) SELECT count(*) FROM x WHERE {filter}");
        assert_eq!(count(&mut db, &query), rows, "{query}");
    }
}

#[test]
fn long_chains_of_subqueries_are_planned() {
    let server = Server::start();
    let mut db = trained(&server);
    let ctes = (1..2500).map(|n| format!(", c{n} AS MATERIALIZED (SELECT a FROM c{})", n - 1));
    let ctes = String::from_iter(ctes);
    db.run(&format!(
        "EXPLAIN WITH c0 AS MATERIALIZED (SELECT a FROM t){ctes} SELECT a FROM c2499 GROUP BY a"
    ));
    let laterals = (0..20).map(|n| {
        format!(
            ", LATERAL (SELECT a{n}.a UNION ALL SELECT a{n}.a) a{}",
            n + 1
        )
    });
    let query = format!("SELECT 1 FROM t a0{}", String::from_iter(laterals));
    assert_eq!(db.planned_rows(&query), 10000.0 * f64::from(1 << 20));
}

#[test]
fn a_ctes_column_may_have_nulls() {
    let server = Server::start();
    let mut db = trained(&server);
    let query = "WITH x AS MATERIALIZED (SELECT u.b FROM t LEFT JOIN t u ON u.id = t.id + 5000)
                 SELECT * FROM x WHERE b IS NULL";
    assert_eq!(db.planned_rows(query), postgres_rows(&mut db, query));
}

#[test]
fn a_users_cast_is_not_run_by_a_function_that_takes_any_type() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run(
        "CREATE FUNCTION noted(mood) RETURNS json LANGUAGE plpgsql AS
           $$BEGIN INSERT INTO archive VALUES (0, $1); RETURN '1'; END$$;
         CREATE CAST (mood AS json) WITH FUNCTION noted(mood)",
    );
    for call in [
        "jsonb_build_array(mood, day)",
        "jsonb_build_object('m', mood, 'd', day)",
    ] {
        db.assert_fallback(
            &format!("t WHERE {call} @> '[1]'"),
            "is not run on a model's values",
        );
    }
    assert_eq!(count(&mut db, "SELECT count(*) FROM archive"), 0);
}

#[test]
fn values_that_a_query_never_meets_neither_fail_nor_stall_it() {
    let server = Server::start();
    let mut db = trained(&server);
    let (spaces, brackets) = (" ".repeat(20), "[".repeat(10));
    let nested = format!(
        "replace(replace(replace(translate(s, 'abcdv', '    '), ' ', '{spaces}'), ' ', '{spaces}'), ' ', '{brackets}')"
    );
    let query = format!("SELECT count(*) FROM t WHERE a = 1 AND {nested}::jsonb = '1'");
    assert_eq!(count(&mut db, &query), 1000);
    let pattern = r"'^(.*)(.*)(.*)(.*)(.*)(.*)\6\5\4\3\2\1.$'";
    for test in [
        format!("lower(s) ~ {pattern}"),
        format!("lower(s) ~* ANY (ARRAY[{pattern}])"),
        format!("regexp_replace(s, {pattern}, '') = ''"),
        "'x' ~ lower(s)".to_owned(),
    ] {
        db.assert_fallback(
            &format!("t WHERE a = 1 AND {test}"),
            "is not run on a model's values",
        );
    }
}

#[test]
fn commands_that_plan_a_table_without_a_query_work() {
    let server = Server::start();
    let mut db = trained(&server);
    db.run("CREATE UNIQUE INDEX by_id ON t (id); CLUSTER t USING by_id");
    assert_eq!(
        db.planned_rows("SELECT * FROM t WHERE id = 7 AND a = 7"),
        1.0
    );
    // Planning skips the model for a lookup by a unique key, but `monom_estimate` still uses it.
    db.assert_exact("t WHERE id = 7 AND a = 17");
}
