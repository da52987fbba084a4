//! Names, values, workloads and the text in a model file are never run as SQL.

use monom_pg_test::{Message, Run};

use crate::support::model_file::with_edited_header;
use crate::support::shop::*;
use crate::support::watch::FILTER;
use crate::support::witness::*;

#[test]
fn text_in_an_imported_model_never_becomes_sql() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{TABLES} {WITNESS} CREATE FUNCTION loud(n int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN public.witness(0) + n; END';
         SELECT monom_train('orders', ARRAY['a', 'b', 'a + 1000'], {QUICK})"
    ));
    let file = export(&mut db, "orders");
    let with_name = |name: &str| {
        with_edited_header(
            &file,
            r#"\"name\":\"(a + 1000)\""#,
            &format!(r#"\"name\":\"{name}\""#),
        )
    };
    let hostile = [
        "public.loud(a)",
        "a) + (SELECT public.loud(0)",
        "(SELECT public.loud(0)) + a",
        "a; SELECT public.loud(0)",
    ];
    for text in hostile {
        let refusal = Message::of(import(&mut db, "orders", &with_name(text)));
        assert!(
            refusal
                .message
                .starts_with("the model does not fit \"orders\": the expression"),
            "{refusal:?}"
        );
    }
    db.take_notices();
    for text in hostile {
        // A row restored from a dump is stored whatever it holds.
        let restore = "INSERT INTO monom_internal.dumped_models (relation, model) VALUES ('public.orders', $1)";
        db.execute(restore, &[&with_name(text)]).unwrap();
        let state = state(&mut db, "orders");
        assert!(state.starts_with("ready: the expression"), "{state}");
        db.run("SELECT monom_score('orders', queries => 5, pairs => 0)");

        let options = with_edited_header(
            &file,
            r#"\"b\",\"(a + 1000)\"]"#,
            &format!(r#"\"b\",\"{text}\"]"#),
        );
        let workload = format!(r#"\"workload\":[\"SELECT * FROM orders WHERE a = {text}\"]"#);
        import(
            &mut db,
            "orders",
            &with_edited_header(&options, r#"\"workload\":null"#, &workload),
        )
        .unwrap();
        db.run("UPDATE orders SET b = b; ANALYZE orders");
        db.run("CALL monom_refresh()");
        assert_eq!(
            db.value::<Vec<String>>("SELECT columns FROM monom_models"),
            ["a", "b"],
            "{text}"
        );
        assert_eq!(warnings(&mut db), []);
    }
}

#[test]
fn names_values_and_workloads_stay_text() {
    let server = server(&[
        ("standard_conforming_strings", "off"),
        ("escape_string_warning", "off"),
    ]);
    let mut db = server.create_database("shop");
    let odd = "x'\"; <script>\\ %s $1 --";
    let (name, text) = (
        format!("\"{}\"", odd.replace('"', "\"\"")),
        format!("$v${odd}$v$"),
    );
    let query = format!("SELECT * FROM {name}.{name} WHERE {name} = {text} || 7 AND b = 7");
    db.run(&format!(
        "CREATE SCHEMA {name}; CREATE ROLE {name}; GRANT USAGE ON SCHEMA {name} TO {name};
         CREATE TABLE {name}.{name} AS SELECT {text} || i % 20 AS {name}, i % 20 AS b FROM generate_series(1, 2000) i;
         ALTER TABLE {name}.{name} OWNER TO {name}; ANALYZE {name}.{name};
         SELECT monom_train_joins(ARRAY[$j${name}.{name}.{name} = {name}.{name}.{name}$j$],
             ARRAY[{text}, 'SELECT 1; DROP SCHEMA public', $q${query}$q$], labels => 'sql', {QUICK});
         SELECT monom_score($t${name}.{name}$t$, queries => 20, pairs => 20)"
    ));
    assert_learned(&mut server.connect("shop"), &query);
    assert!(
        db.value::<Vec<String>>("SELECT columns FROM monom_models")
            .contains(&odd.to_owned())
    );

    server
        .command("pg_dump", "shop")
        .arg("--file=dump")
        .succeed();
    let mut copy = server.create_plain_database("copy");
    server
        .command("psql", "copy")
        .args(["--set=ON_ERROR_STOP=1", "--file=dump"])
        .succeed();
    copy.run("ANALYZE");
    assert_learned(&mut copy, &query);

    db.run("SELECT monom_drop_joins(array_agg(condition)) FROM monom_joins");
    assert_eq!(stored_counts(&mut db), [1, 0, 1]);
}

#[test]
fn a_workload_for_advice_calls_no_function_however_its_literals_are_written() {
    let server = server(&[]);
    let (mut admin, _) = admin_and_eve(&server, "");
    for literal in [
        r"'{1}'",
        r"E'\173\061}'",
        r"U&'\007B1}'",
        "$x${1}$x$",
        "''\n'{1}'",
        r"U&'!007B1}' UESCAPE '!'",
    ] {
        assert_witness_silent(
            &mut admin,
            &format!(
                "SELECT monom_advise(ARRAY[$q$SELECT {literal}::own.checked[] FROM own.t WHERE {FILTER}$q$])"
            ),
        );
    }
}
