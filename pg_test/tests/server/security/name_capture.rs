//! Another role cannot get its code run by creating a function, operator or type with a name that monom resolves.

use crate::support::estimates::Estimates;
use crate::support::shop::*;
use crate::support::watch::{FILTER, repeat, watching_server};
use crate::support::witness::*;

#[test]
fn advised_commands_hold_no_stored_text_and_call_no_overload() {
    for version in ["", "VERSION '0.2.0'"] {
        let server = watching_server(&[]);
        let (mut admin, mut eve) = admin_and_eve(&server, version);
        eve.run(&format!(
            "SELECT monom_train('own.t', ARRAY[{CHECKED}], ARRAY['SELECT * FROM own.t WHERE id = 31337'], lambda => 0.5, {QUICK});
             CREATE FUNCTION monom_train(relation regclass, columns text[], workload text[], lambda numeric, queries int, epochs int, threads int)
               RETURNS int {}",
            witness_body("1")
        ));
        repeat(&mut eve, 3, &format!("SELECT FROM own.t WHERE {FILTER}"));
        let commands = follow_advice_silently(&mut admin).concat();
        let has_stored_text = commands.contains("checked") || commands.contains("31337");
        assert!(!has_stored_text || !version.is_empty(), "{commands}");
        let columns = admin.learned_columns("own.t");
        assert!(
            columns[..3] == ["a", "b", "c"] && columns[3].contains("own.checked"),
            "{columns:?}"
        );
        assert!(admin.value::<bool>("SELECT options @> '{\"lambda\": 0.5}' FROM monom_models"));
    }
}

#[test]
fn a_name_is_not_captured_by_an_overload_or_once_it_is_free() {
    let server = watching_server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    let define = |signature: &str| {
        format!(
            "CREATE FUNCTION {signature} RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 500; END';"
        )
    };
    admin.run(
        &[
            "advised(anyelement)",
            "indexed(anyelement)",
            "named(anyelement)",
            "dropped(int)",
        ]
        .map(define)
        .concat(),
    );
    admin.run(&format!(
        "CREATE DOMAIN plain AS int; CREATE TABLE by_default AS {ROWS}; CREATE INDEX ON by_default (indexed(id));
         CREATE TABLE by_name AS {ROWS}; ANALYZE; GRANT SELECT ON by_name TO eve; {}
         SELECT monom_train('by_name', ARRAY['a', 'named(id)', 'dropped(id)', $$a + cardinality('{{1}}'::plain[])$$], {QUICK});
         DROP FUNCTION dropped; DROP DOMAIN plain",
        train("by_default")
    ));
    repeat(&mut eve, 3, "SELECT FROM by_name WHERE advised(id) < 3");
    let advised: Vec<String> =
        admin.column("SELECT command FROM monom_advise() WHERE command ~ 'expressions =>'");
    assert_eq!(advised.len(), 1);

    for name in ["advised", "indexed", "named", "dropped"] {
        eve.run(&format!(
            "CREATE FUNCTION {name}(int) RETURNS int {}",
            witness_body("1")
        ));
    }
    eve.run("CREATE DOMAIN plain AS int CHECK (own.seen(VALUE) > 0)");
    assert_witness_silent(
        &mut admin,
        &format!("SELECT monom_score('by_name', {QUICK_NO_PAIRS})"),
    );
    assert_witness_silent(&mut admin, "INSERT INTO by_default TABLE by_default");
    assert_witness_silent(&mut admin, "CALL monom_refresh()");
    assert_witness_silent(&mut admin, &advised[0]);
    follow_advice_silently(&mut admin);
    assert_witness_silent(&mut admin, &train("by_default"));
    assert_eq!(admin.learned_columns("by_name"), ["id", "a"]);
    assert_eq!(admin.learned_columns("by_default"), ["id", "a", "b", "c"]);
    let refusal = admin.error(&format!(
        "SELECT monom_train('by_name', '{{named(id)}}', {QUICK})"
    ));
    assert!(
        refusal.message.contains("belongs to role \"eve\""),
        "{refusal:?}"
    );
}

#[test]
fn an_overload_that_appears_in_the_middle_of_training_is_not_run() {
    let server = server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    admin.run(&format!(
        "{TABLES} {GATE} {CLOSE_GATE}; CREATE FUNCTION same(anyelement) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END'"
    ));
    let training = Running::start(
        server.connect("shop"),
        &format!("SELECT monom_train('orders', '{{gate(a), same(b)}}', {QUICK})"),
    );
    training.wait_until_blocked(&mut admin);
    eve.run(&format!(
        "CREATE FUNCTION same(int) RETURNS int {}",
        witness_body("1")
    ));
    admin.run(OPEN_GATE);
    let (mut trainer, result) = training.finish();
    assert!(result.is_err());
    assert_witness_silent(&mut trainer, "SELECT");
}

#[test]
fn a_name_is_not_captured_by_a_domain_or_after_an_upgrade() {
    let server = server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    admin.run(&format!(
        "CREATE FUNCTION bucket(anyelement) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 5; END';
         CREATE FUNCTION dropped(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 5; END';
         CREATE TABLE first AS {ROWS}; SELECT monom_train('first', '{{a, bucket(id)}}', {QUICK});
         CREATE TABLE second AS {ROWS}; SELECT monom_train('second', '{{a, dropped(id)}}', {QUICK});
         DROP FUNCTION dropped; INSERT INTO first TABLE first; INSERT INTO second TABLE second;
         UPDATE monom_internal.models SET binding = jsonb_set(binding::jsonb, '{{resolved,cluster}}', '1')::text
         WHERE relation = 'second'::regclass"
    ));
    eve.run(&format!(
        "CREATE DOMAIN bucket AS int CHECK (own.seen(VALUE) > 0); CREATE FUNCTION dropped(int) RETURNS int {}",
        witness_body("1")
    ));
    let mut admin = server.connect("shop");
    admin.run("CALL monom_refresh()");
    let warnings = warnings(&mut admin);
    assert!(
        matches!(&warnings[..], [only] if format!("{only:?}").contains("belongs to role")),
        "{warnings:?}"
    );
    assert_eq!(admin.learned_columns("second"), ["a"]);
}

#[test]
fn an_update_ignores_extension_members_that_the_installer_has_added() {
    let server = server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    admin.run("DROP EXTENSION monom; GRANT CREATE ON DATABASE shop TO eve");
    eve.run("CREATE SCHEMA \"a%b\"; CREATE EXTENSION monom VERSION '0.1.0' SCHEMA \"a%b\"");
    for schema in ["own", "\"a%b\""] {
        for name in [
            "monom_train",
            "monom_train_joins",
            "monom_score",
            "monom_advise",
        ] {
            let function = format!("FUNCTION {schema}.{name}(list own.checked[]");
            eve.run(&format!("CREATE {function} DEFAULT '{{1}}') RETURNS int RETURN 1; ALTER EXTENSION monom ADD {function})"));
        }
    }
    let planted = "SELECT pg_proc::text FROM pg_proc WHERE proowner = 'eve'::regrole ORDER BY 1";
    let before: Vec<String> = admin.column(planted);
    assert_witness_silent(&mut eve, "ALTER EXTENSION monom UPDATE");
    assert_eq!(admin.column::<String>(planted), before);
    eve.run(&format!(
        "SELECT \"a%b\".monom_train('own.t'::regclass, size => '1MB', {QUICK})"
    ));
}

#[test]
fn operators_planted_before_the_install_script_are_never_called() {
    let server = server(&[]);
    let mut alice = empty_database_of(&server, "shop", "alice");
    for (left, right) in [
        ("oid", "regclass"),
        ("oid", "regprocedure"),
        ("regclass", "oid"),
        ("regclass", "regclass"),
    ] {
        alice.run(&format!(
            "CREATE FUNCTION same({left}, {right}) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RAISE WARNING ''called''; RETURN false; END';
             CREATE OPERATOR = (LEFTARG = {left}, RIGHTARG = {right}, FUNCTION = same)"
        ));
    }
    alice.run(&format!(
        "CREATE EXTENSION monom; {TABLES} {} ALTER TABLE orders ADD extra int",
        train_joins()
    ));
    alice.run("CALL monom_refresh()");
    alice.run("TABLE monom_models; DROP TABLE customers");
    assert_eq!(warnings(&mut alice), []);
    assert_learned(&mut server.connect("shop"), SCAN);
}
