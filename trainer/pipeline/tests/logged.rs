//! Tests normalising, extracting and sanitising the statements that a server logs.

use monom_pipeline::workload::logged::{ParameterGuess, entries, normalised, sanitised};

#[test]
fn normalising_replaces_constants_and_drops_comments() {
    for (text, expected) in [
        (
            "SELECT 'a''b', $q$x$q$, E'\\'' -- note\n FROM t1 WHERE a>=-1.5 AND b = $2;",
            "SELECT $3, $4, $5 FROM t1 WHERE a>= -$6 AND b = $2",
        ),
        (
            "select x::numeric(7,2), f(1, 2) from t group by 1, 2 order by 2 desc, x + 1, 3 limit 4",
            "select x::numeric(7,2), f($1, $2) from t group by 1, 2 order by 2 desc, x + $3, 3 limit $4",
        ),
        (
            "SET x = 'y'; EXPLAIN (ANALYZE, FORMAT JSON) SELECT 1; SELECT 2",
            "SELECT $1",
        ),
        (
            "PREPARE p(int) AS (SELECT $1) UNION SELECT 2",
            "(SELECT $1) UNION SELECT $2",
        ),
        ("DECLARE c CURSOR WITH HOLD FOR TABLE t", "TABLE t"),
        ("SELECT 'never closed", "SELECT $1"),
        ("SELECT 1e5, 0xFF, 1_000, 2.5e-3", "SELECT $1, $2, $3, $4"),
    ] {
        assert_eq!(normalised(text), expected);
    }
}

#[test]
fn queries_and_durations_are_extracted_from_a_log() {
    let log = "\
2026-01-05 10:00:00 UTC [7] app@shop LOG:  duration: 12.5 ms  statement: BEGIN; SELECT a\r
\tFROM t WHERE b = 'LOG:  x'\r
2026-01-05 10:00:01 UTC [7] app@shop LOG:  duration: 0.1 ms  parse S_1: SELECT $1
2026-01-05 10:00:01 UTC [7] app@shop LOG:  execute <unnamed>: UPDATE t SET a = $1
2026-01-05 10:00:01 UTC [7] app@shop DETAIL:  parameters: $1 = 'SELECT 1'
2026-01-05 10:00:02 UTC [7] app@shop ERROR:  canceling statement due to statement timeout
2026-01-05 10:00:02 UTC [7] app@shop STATEMENT:  EXPLAIN ANALYZE TABLE t";
    let read = |text: &str| {
        entries(text)
            .into_iter()
            .map(|entry| (entry.sql, entry.ms))
            .collect::<Vec<_>>()
    };
    let entry = |sql: &str, ms: Option<f64>| (sql.to_owned(), ms);
    assert_eq!(
        read(log),
        [
            entry("SELECT a\n\tFROM t WHERE b = 'LOG:  x'", Some(12.5)),
            entry("UPDATE t SET a = $1", None),
            entry("TABLE t", None)
        ]
    );
    assert_eq!(
        read("duration: 3 ms  execute p: SELECT 1"),
        [entry("SELECT 1", Some(3.0))]
    );
    assert_eq!(
        read("SET a = 1; SELECT 'LOG:  x'"),
        [entry("SELECT 'LOG:  x'", None)]
    );
    assert_eq!(read("SELEC 1; SELECT 2"), [entry("SELECT 2", None)]);
}

#[test]
fn parameters_and_strings_that_could_hold_a_domain_become_nulls() {
    let squeezed = |sql: &str, guess: ParameterGuess| {
        sanitised(sql, guess).split_whitespace().collect::<String>()
    };
    let sql = r"SELECT $1, sum($2), d->>'k', '{1}', E'\x7b', U&'!007b' UESCAPE '!' FROM t
                WHERE a IN ($3) AND d > timestamp with time zone $4 - interval $5 day + $6";
    let expected = |number: &str| {
        format!(
            "SELECT{number},sum({number}),d->>'k',NULL,NULL,NULLUESCAPE'!'FROMtWHEREaIN(NULL)AND\
             d>CAST(NULLAStimestampwithtimezone)-CAST(NULLASinterval)+{number}"
        )
    };
    assert_eq!(squeezed(sql, ParameterGuess::Untyped), expected("NULL"));
    assert_eq!(squeezed(sql, ParameterGuess::Numbers), expected("0"));
}
