//! The text that `monom_queries` keeps of a statement.

use crate::support::watch::*;

#[test]
fn no_constant_or_comment_is_shown_wherever_it_is_written() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run("CREATE TABLE t (a int, s text); CREATE VIEW v AS SELECT * FROM t WHERE a > 5; CREATE ROLE ann; GRANT SELECT ON t TO ann");
    for (sql, shown) in [
        (
            "SELECT a AS signs FROM v -- secret\n WHERE a = -77 AND (s = E'sec\\'ret') = true AND s <> $x$secret$x$;",
            "SELECT a AS signs FROM v WHERE a = $1 AND (s = $2) = $3 AND s <> $4",
        ),
        (
            "SELECT round(a, 77) AS repeated, 1.5::numeric(5, 2) FROM t GROUP BY round(a, 77), 2 ORDER BY 1 DESC",
            "SELECT round(a, $1) AS repeated, $2::numeric(5, 2) FROM t GROUP BY round(a, $3), 2 ORDER BY 1 DESC",
        ),
        (
            "EXPLAIN SELECT 'secret'; EXPLAIN (ANALYZE) SELECT a AS explained FROM t WHERE a = 77; SELECT 'secret'",
            "SELECT a AS explained FROM t WHERE a = $1",
        ),
        (
            "SELECT 77; PREPARE p(int) AS SELECT a AS prepared FROM t WHERE a = $1 AND s = 'secret'; EXECUTE p(77)",
            "SELECT a AS prepared FROM t WHERE a = $1 AND s = $2",
        ),
        (
            "SELECT a AS by, 77, 78 FROM t",
            "SELECT a AS by, $1, $2 FROM t",
        ),
        (
            "SELECT s::character(10) AS locked FROM t WHERE a = - 77 ORDER BY 1 FOR UPDATE",
            "SELECT s::character(10) AS locked FROM t WHERE a = $1 ORDER BY 1 FOR UPDATE",
        ),
        (
            "EXPLAIN ANALYZE WITH time AS (SELECT a FROM t) SELECT a FROM time",
            "WITH time AS (SELECT a FROM t) SELECT a FROM time",
        ),
        ("SELECT 'secret' AS alone, 77", "SELECT $1 AS alone, $2"),
    ] {
        db.run(sql);
        assert_eq!(watched_statement(&mut db, shown).query, shown);
    }

    // Under another role the cached plan has no entry, just as after an eviction.
    db.run(
        "PREPARE c AS SELECT a AS cached FROM t /* secret */ WHERE a = 77 ORDER BY 1; EXECUTE c",
    );
    db.run("SET ROLE ann; EXECUTE c; RESET ROLE");
    let cached = "SELECT a AS cached FROM t WHERE a = $1 ORDER BY 1";
    assert_eq!(watched_statements(&mut db, cached).len(), 2);

    db.run("SELECT a AS listed FROM t WHERE a IN (77, 78) AND s = 'secret'");
    let listed = watched_statement(&mut db, "listed").query;
    assert!(
        listed.ends_with("IN ($1, $2) AND s = $3")
            || listed.ends_with("IN ($1 /*, ... */) AND s = $2"),
        "{listed}"
    );
}

#[test]
fn scanning_a_text_again_raises_no_error_and_repeats_no_notice() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run("CREATE TABLE t (s text); SET exit_on_error = on");
    db.take_notices();
    db.run(&format!("SELECT s AS {} FROM t", "n".repeat(70)));
    assert_eq!(db.take_notices().len(), 1);

    repeat(
        &mut db,
        8,
        &format!("SELECT s AS long FROM t WHERE s = '{}'", "é".repeat(50_000)),
    );
    let long = watched_statement(&mut db, "AS long");
    assert_eq!(
        (long.query.as_str(), long.calls),
        ("SELECT s AS long FROM t WHERE s = $1", 8)
    );

    db.run(r"PREPARE p AS SELECT s AS misread FROM t WHERE s = '\' OR s = 'secret'");
    db.run("SET standard_conforming_strings = off; EXECUTE p");
    assert_eq!(
        watched_statement(&mut db, "misread").query,
        "SELECT s AS misread FROM t WHERE s = $1"
    );
    db.run(r"PREPARE q AS SELECT s AS silent FROM t WHERE s <> 'it\'s secret\'s end'");
    db.run("SET standard_conforming_strings = on; EXECUTE q");
    assert_eq!(
        watched_statement(&mut db, "silent").query,
        "SELECT s AS silent FROM t WHERE s <> $1"
    );
}
