//! Which columns are learned, in any type, collation and encoding. `differential` covers their values.

use monom_pg_test::Server;

use crate::support::estimates::{Estimates, QUICKLY};

#[test]
fn collations_are_the_columns_own() {
    let server = Server::start();
    let mut db = server.create_database("collations");
    db.run(
        "CREATE TABLE plain AS SELECT (ARRAY['a', 'B', 'c'])[n % 3 + 1] AS word FROM generate_series(1, 90) n",
    );
    db.learn("plain");
    db.assert_exact("plain WHERE word < 'a'");
    db.assert_exact("plain WHERE word < 'a' COLLATE \"POSIX\"");
    if !db.has_icu() {
        return;
    }
    db.run(
        "CREATE TABLE words (few text COLLATE \"en-x-icu\", many text COLLATE \"en-x-icu\");
         INSERT INTO words SELECT word, word || n FROM generate_series(1, 9000) n,
           LATERAL (SELECT (ARRAY['apple', 'Banana', 'Ärger'])[n % 3 + 1] AS word) chosen",
    );
    db.learn("words");
    db.assert_exact("words WHERE few < 'b'");
    db.assert_exact("words WHERE few LIKE 'B%'");
    db.assert_near("words WHERE many >= 'b' AND few = 'Banana'");
    db.assert_exact("words WHERE few < 'b' COLLATE \"C\"");
    db.assert_near("words WHERE many LIKE 'Banana1%' AND few = 'Banana'");

    db.run("ALTER TABLE plain ALTER word TYPE text COLLATE \"en-x-icu\"");
    assert_eq!(db.model_state("plain").state, "unusable");
    db.assert_fallback("plain WHERE word < 'b'", "values cannot be read");
}

#[test]
fn databases_need_not_be_utf8() {
    let server = Server::start();
    for (encoding, [first, second]) in [
        ("LATIN1", ["é", "ÿß"]),
        ("WIN1251", ["ё", "Яя"]),
        ("EUC_JP", ["日", "本ｱ"]),
        ("SQL_ASCII", ["é", "日本"]),
    ] {
        server.connect("postgres").run(&format!(
            "CREATE DATABASE \"{encoding}\" ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"
        ));
        let mut db = server.connect(encoding);
        db.run(&format!(
            "CREATE EXTENSION monom;
             CREATE TABLE \"{first}\" AS SELECT (ARRAY['{first}', '{second}', '{second}x', 'z'])[n % 4 + 1] AS \"{second}\",
               n % 8 AS n, '{first}' || n AS many, point(n, n) AS \"p{first}\" FROM generate_series(1, 9000) n"
        ));
        if encoding == "SQL_ASCII" {
            db.run(&format!(
                "UPDATE \"{first}\" SET \"{second}\" = E'\\xff\\xe9' WHERE n = 3"
            ));
        }
        let table = format!("\"{first}\"");
        assert!(
            db.learn(&table)[0].contains(&format!("\"p{first}\" of {table}")),
            "{encoding}"
        );
        assert_eq!(db.learned_columns(&table), [second, "n", "many"]);
        let mut db = server.connect(encoding);
        for test in [
            format!("= '{first}'"),
            format!("> '{first}'"),
            format!("LIKE '{second}%'"),
        ] {
            db.assert_exact(&format!("{table} WHERE \"{second}\" {test}"));
        }
        db.assert_near(&format!("{table} WHERE many LIKE '{first}12%'"));
        db.assert_near(&format!(
            "{table} WHERE \"{second}\" = '{second}' AND n IN (1, 5)"
        ));
    }
}

#[test]
fn names_may_need_quoting() {
    let server = Server::start();
    let mut db = server.create_database("names");
    let table = r#""My Schema"."it's a ""table""; --""#;
    db.run(&format!(
        r#"CREATE SCHEMA "My Schema"; CREATE TYPE "My Schema"."Odd ""Type""" AS ENUM ('it''s', 'a\b');
           CREATE TABLE {table} ("select" integer, "Mixed ""Case""" "My Schema"."Odd ""Type""", "a.b\" text, c0 integer);
           INSERT INTO {table} SELECT n % 4, (enum_range(NULL::"My Schema"."Odd ""Type"""))[n % 2 + 1], n % 8 || '''\', n
           FROM generate_series(1, 200) n"#
    ));
    db.learn(table);
    db.assert_exact(&format!(
        r#"{table} WHERE "select" = 1 AND "Mixed ""Case""" = 'a\b' AND "a.b\" = '5''\'"#
    ));
    db.run(&format!(
        r#"SELECT monom_train($${table}$$, ARRAY['"Mixed ""Case"""', 'a.b\', 'SELECT'], labels => 'sql', {QUICKLY})"#
    ));
    assert_eq!(
        db.learned_columns(table),
        ["select", "Mixed \"Case\"", "a.b\\"]
    );
}

#[test]
fn many_values_and_long_ones_do_not_bloat_the_model() {
    let server = Server::start();
    let mut db = server.create_database("large");
    db.run(
        "CREATE TABLE t AS SELECT repeat(md5(n::text), 7) AS a, repeat(md5((-n)::text), 7) AS b, n * 0.37 AS c,
           repeat(md5((n % 50)::text), 40) AS document FROM generate_series(1, 12000) n",
    );
    let notices = db.learn("t");
    assert!(
        matches!(&notices[..], [only] if only.contains("\"document\"") && only.contains("256 bytes"))
    );
    assert!(db.value::<i64>("SELECT size_bytes FROM monom_models") < 1_500_000);
    for test in [
        "a < '4'",
        "a = repeat(md5('7'), 7)",
        "b LIKE 'ab%'",
        "c BETWEEN 100 AND 110",
        "c = 37",
    ] {
        db.assert_near(&format!("t WHERE {test}"));
    }
    // No value this long is kept, but their number is.
    db.run(&format!(
        "SELECT monom_train('t', '{{document}}', {QUICKLY})"
    ));
    assert!(db.value::<i64>("SELECT size_bytes FROM monom_models") < 100_000);
    db.assert_near("t WHERE document = repeat(md5('7'), 40)");
}

#[test]
fn a_wide_table_keeps_its_notable_columns_and_names_the_rest() {
    let server = Server::start();
    let mut db = server.create_database("wide");
    let columns: Vec<String> = (1..=40)
        .map(|attnum| format!("n % {attnum} AS c{attnum}"))
        .collect();
    db.run(&format!(
        "CREATE TABLE t AS SELECT {} FROM generate_series(1, 100) n;
         CREATE TABLE keys AS SELECT generate_series(0, 40) AS key; ALTER TABLE keys ADD PRIMARY KEY (key);
         CREATE INDEX ON t (c40); ALTER TABLE t ADD FOREIGN KEY (c39) REFERENCES keys;
         CREATE STATISTICS ON_T ON c37, c38 FROM t",
        columns.join(", ")
    ));
    let left_out: Vec<String> = (29..=36).map(|attnum| format!("\"c{attnum}\"")).collect();
    let notices = db.learn("t");
    assert!(
        notices[0].starts_with(&format!("left out {} of \"t\"", left_out.join(", "))),
        "{notices:?}"
    );
    db.assert_exact("t WHERE c1 = 0 AND c28 < 9 AND c37 > 3 AND c39 < 30 AND c40 <> 5");
    db.assert_fallback("t WHERE c29 = 1", "not on a learned column");
}

#[test]
fn an_enum_may_gain_labels_but_not_lose_them() {
    let server = Server::start();
    let mut db = server.create_database("enums");
    db.run(
        "CREATE TYPE size AS ENUM ('small', 'large');
         CREATE TABLE t AS SELECT (CASE WHEN n % 5 = 0 THEN 'small' ELSE 'large' END)::size FROM generate_series(1, 100) n",
    );
    db.learn("t");
    db.run("ALTER TYPE size ADD VALUE 'medium' BEFORE 'large'");
    db.assert_exact("t WHERE size <= 'medium'");
    db.run("ALTER TYPE size RENAME VALUE 'small' TO 'tiny'");
    assert_eq!(db.model_state("t").state, "unusable");
    db.assert_fallback("t WHERE size = 'tiny'", "values cannot be read");
}
