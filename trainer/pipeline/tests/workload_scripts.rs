//! Tests that an SQL file is split into the statements that psql would find, and that only queries get a position.

use monom_pipeline::workload::file::{InputFile, QueryFile, read_queries};
use monom_pipeline::workload::from_where::FromWhere;
use monom_pipeline::workload::script;

fn try_read(text: &str) -> Result<QueryFile, String> {
    let source = InputFile {
        name: "file",
        bytes: text.as_bytes(),
    };
    read_queries(&source).map_err(|error| error.message)
}

/// Returns each query's line number, deparsed WHERE clause and count.
fn filters(text: &str) -> Vec<(usize, String, Option<u64>)> {
    let entries = try_read(text).unwrap().entries.into_iter();
    entries
        .map(|entry| {
            let sql = entry.statement.unwrap().to_sql().replace('"', "");
            let filter = sql.split_once(" WHERE ").map_or("", |(_, filter)| filter);
            (entry.line, filter.to_owned(), entry.count)
        })
        .collect()
}

#[test]
fn statements_span_lines_and_share_them_among_comments() {
    let text = "\
/* Bob's queries;
   /* nested */ SELECT 1 FROM hidden; */
SELECT count(*) -- isn't; the end
  FROM t

 WHERE a>=-1 /* ; */
   AND b = 'x;
-- y';||7 -- counted
SELECT 1 FROM t WHERE a = 2; SELECT 1 FROM t WHERE b = $q$';$q$;
9||SELECT 1
FROM t WHERE a = 3;
(SELECT 1 FROM t WHERE a = 4)";
    let expected = [
        (3, r"a >= '-1' AND b = E'x;\n-- y'", Some(7)),
        (9, "a = '2'", None),
        (9, "b = ''';'", None),
        (10, "a = '3'", Some(9)),
        (12, "a = '4'", None),
    ];
    let expected = expected.map(|(line, filter, count)| (line, filter.to_owned(), count));
    assert_eq!(filters(text), expected);
    assert_eq!(filters(&text.replace('\n', "\r\n")), expected);
}

#[test]
fn without_semicolons_a_new_select_starts_a_new_query() {
    let text = "SELECT 1\nFROM t\nWHERE a = 1\nSELECT 1 FROM t\nUPDATE t SET a = 1\n4||SELECT 1 FROM t WHERE\n a = 2";
    let lines: Vec<usize> = filters(text).iter().map(|(line, ..)| *line).collect();
    assert_eq!(lines, [1, 4, 6]);
    for one in [
        "SELECT 1 FROM t UNION ALL\nSELECT 1 FROM u",
        "SELECT 1 FROM t WHERE a IN (\nSELECT 1)",
        "WITH w AS (SELECT 1)\nSELECT 1 FROM w",
        "SELECT 1 FROM t FOR\nUPDATE",
        "INSERT INTO t\nSELECT 1",
        "SELECT 1 FROM t WHERE d < timestamp\nwith time zone '2020-01-02'",
    ] {
        assert_eq!(script::statements(one).collect::<Vec<_>>(), [one]);
    }
}

#[test]
fn other_statements_are_kept_apart_and_take_no_position() {
    let text = "\
\\timing on
SET search_path = shop;
BEGIN;
SELECT 1 FROM t WHERE a = 1;
UPDATE t
   SET a = 2;
WITH gone AS (SELECT 1) DELETE FROM t;
CREATE FUNCTION f() RETURNS int LANGUAGE sql AS $$
SELECT 1 FROM t;
$$;
COPY t FROM stdin;
it's
\\.
SELECT 1 FROM t WHERE a = 2;
COMMIT";
    let QueryFile { entries, others } = try_read(text).unwrap();
    assert_eq!(
        Vec::from_iter(entries.iter().map(|entry| entry.line)),
        [4, 14]
    );
    assert_eq!(
        Vec::from_iter(
            others
                .iter()
                .map(|other| (other.line, other.queries_before))
        ),
        [
            (1, 0),
            (2, 0),
            (3, 0),
            (5, 1),
            (7, 1),
            (8, 1),
            (11, 1),
            (15, 2)
        ]
    );
    assert_eq!(others[6].text, "COPY t FROM stdin;\nit's\n\\.");
    assert_eq!(try_read("SET a = 1;").unwrap().entries, []);
}

#[test]
fn a_title_or_a_hash_sign_does_not_hide_the_format() {
    for start in [
        "Set of Bob's queries",
        "With thanks to Ann",
        "/* Run\n   #3 # 2024 */",
        "UPDATE t SET a\n = 1 WHERE b = '#';",
        "-- Run 3\nUPDATE t SET b = '#';",
    ] {
        let read = filters(&format!("{start}\nSELECT 1 FROM t WHERE b = '#';"));
        assert_eq!(
            read,
            [(start.lines().count() + 1, "b = '#'".to_owned(), None)]
        );
    }
    assert_eq!(
        filters("Set of queries\nt##b,=,1#5;;"),
        [(2, "b = '1'".to_owned(), Some(5))]
    );
}

#[test]
fn sql_that_only_the_server_can_parse_keeps_its_position() {
    for condition in [
        "a OPERATOR(pg_catalog.=) 1",
        "a BETWEEN SYMMETRIC 2 AND 1",
        "(a, b) < (1, 2)",
        "(d, d) OVERLAPS (d, d)",
        "b IS NFC NORMALIZED",
        "b = U&'d!0061t' UESCAPE '!'",
        "b COLLATE \"C\" < 'x' COLLATE \"C\"",
        "b SIMILAR TO 'x|y'",
        "b !~* 'x'",
        "a = 0x1F",
        "a = ANY (VALUES (1))",
        "c[1:2] && '{1}'::int ARRAY",
        "p <-> point(0, 0) < 1",
        "j ?| ARRAY['k'] AND j ? 'k' AND j #>> '{k}' = '1'",
        "|/ a > 2 AND @ a > 1",
        "a = B'101'::int",
        "f(x => a) > interval '1:2' hour to minute",
        "(r).a = 1",
        "b IS JSON OBJECT",
        "b = 'x'\n'y'",
        "d AT LOCAL > '2020-01-02'",
    ] {
        let query = format!("SELECT 1 FROM t WHERE {condition}");
        let read = try_read(&format!("{query};\nSELECT 1 FROM t;")).expect(condition);
        assert_eq!(read.entries.len(), 2, "{condition}");
        assert_eq!(read.entries[0].sql, Some(query));
    }
}

#[test]
fn what_hides_the_end_of_a_statement_is_an_error() {
    for (query, cause) in [
        ("SELECT 1 FROM t WHERE b = 'x;", "which is not closed"),
        ("SELECT 1 FROM t /* why;", "which is not closed"),
        ("SELECT 1 FROM t WHERE (a = 1;", "its brackets do not match"),
        ("\x1b[1mSELECT\x1b[0m 1 FROM t;", "colour codes"),
        ("SELCT 1 FROM t;", "expected one SELECT"),
    ] {
        let error = try_read(&format!("SELECT 1 FROM t;\n{query}\nSELECT 1 FROM t;")).unwrap_err();
        assert!(
            error.starts_with("file, line 2: ") && error.contains(cause),
            "{error}"
        );
    }
}

#[test]
fn counting_sql_uses_only_from_and_where() {
    let counting = |query: &str| FromWhere::of(query).map(|clauses| clauses.counting_sql());
    assert_eq!(
        counting("(SELECT f(a) INTO u FROM t -- x\n WHERE a<-1 AND b = '\\' GROUP BY a LIMIT 1);")
            .unwrap()
            .trim(),
        r"SELECT pg_catalog.count(*) FROM t WHERE a< -1 AND b =  E'\\'"
    );
    for (query, reason) in [
        ("SELECT 1 FROM t; DELETE FROM t", "more than one statement"),
        (
            "WITH w AS (DELETE FROM t RETURNING a) SELECT 1 FROM w",
            "not a plain SELECT",
        ),
        ("SELECT 1 FROM t WHERE a = ?", "parameter"),
        ("SELECT 1 FROM t WHERE a = %s", "parameter"),
        ("SELECT 1 FROM t WHERE a = :a", "parameter"),
    ] {
        assert!(counting(query).unwrap_err().contains(reason), "{query}");
    }
}
