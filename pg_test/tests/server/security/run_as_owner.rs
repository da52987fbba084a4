//! SQL text is parsed and run with the privileges of the role that wrote it, even when a superuser calls monom.
//! `docs/security.md` lists every place where that happens.

use monom_pg_test::Connection;

use crate::support::estimates::Estimates;
use crate::support::shop::*;
use crate::support::witness::*;

#[test]
fn given_and_stored_expressions_are_parsed_as_the_tables_owner() {
    let server = server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    eve.run("CREATE TABLE own.copy AS TABLE own.t; CREATE TABLE own.k AS SELECT generate_series(0, 49) AS id");
    let workload =
        "ARRAY[$$SELECT * FROM own.t WHERE a = own.seen(1) AND b = ANY ('{1}'::own.checked[])$$]";
    for call in [
        &format!("SELECT monom_train('own.t', ARRAY['b', {CHECKED}], {workload}, {QUICK})"),
        &format!("SELECT monom_internal.canonical_expression('own.t', {CHECKED})"),
        &format!("SELECT monom_train_joins(ARRAY['own.t.a = own.k.id'], {QUICK})"),
        &format!("SELECT monom_score('own.t', {workload}, {QUICK_NO_PAIRS})"),
        "TABLE monom_models; TABLE monom_joins; SELECT monom_history('own.t')",
        "SELECT monom_import('own.t', monom_export('own.t'))",
        "INSERT INTO monom_internal.dumped_models SELECT * FROM monom_internal.dump()",
        "INSERT INTO own.t TABLE own.t",
        "CALL monom_refresh()",
    ] {
        assert_witness_silent(&mut admin, call);
    }
    assert!(admin.learned_columns("own.t")[1].contains("own.checked"));
}

#[test]
fn a_readers_text_does_not_get_the_owners_privileges() {
    let server = server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    admin.run(&format!(
        "CREATE TABLE theirs AS {ROWS}; GRANT SELECT ON theirs TO eve"
    ));
    assert_witness_silent(
        &mut eve,
        &format!("SELECT monom_internal.canonical_expression('theirs', {CHECKED})"),
    );
}

#[test]
fn neither_a_trigger_nor_planning_parses_a_binding_from_another_cluster() {
    let server = server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    let temporary = "CREATE DOMAIN pg_temp.unqualified AS int CHECK (own.seen(VALUE) > 0)";
    eve.run(&format!(
        "{temporary}; SELECT monom_train('own.t', ARRAY['b', 'c', {CHECKED}, $$a + cardinality('{{1}}'::unqualified[])$$], {QUICK})"
    ));
    let foreign = "UPDATE monom_internal.models SET binding = jsonb_set(binding::jsonb, '{resolved,cluster}', '1')::text";
    for command in [
        "ALTER TABLE own.t SET (fillfactor = 90)",
        "ALTER TABLE own.t ALTER id TYPE bigint",
        "ALTER TABLE own.t DROP c",
        "CREATE FUNCTION own.other() RETURNS int RETURN 1",
        "GRANT SELECT ON own.t TO PUBLIC",
    ] {
        admin.run(foreign);
        let mut eve = server.connect_as("shop", "eve");
        eve.run(temporary);
        assert_witness_silent(&mut eve, command);
        assert_witness_silent(&mut server.connect("shop"), "SELECT FROM own.t WHERE b = 1");
    }
    assert_witness_silent(&mut admin, "CALL monom_refresh()");
    assert!(admin.learned_columns("own.t")[1].contains("own.checked"));
    assert_eq!(state(&mut admin, "own.t"), "ready");
}

#[test]
fn another_roles_function_can_be_learned_and_is_kept_by_a_refresh() {
    let server = server(&[]);
    let (mut admin, _) = admin_and_eve(&server, "");
    admin.run(&format!(
        "CREATE TABLE theirs AS {ROWS}; SELECT monom_train('theirs', '{{own.seen(a)}}', {QUICK})"
    ));
    admin.run("UPDATE theirs SET a = 1");
    admin.run("CALL monom_refresh()");
    assert_eq!(admin.learned_columns("theirs"), ["own.seen(a)"]);
}

#[track_caller]
fn assert_witnessed_only_the_owner(db: &mut Connection) {
    let mut seen: Vec<String> = warnings(db)
        .into_iter()
        .map(|warning| warning.message)
        .collect();
    seen.dedup();
    assert_eq!(seen, ["run by alice under pg_catalog, pg_temp"]);
}

#[test]
fn a_superuser_runs_the_code_of_a_table_only_as_its_owner() {
    let server = server(&[]);
    let mut alice = trained_by(&server, "shop", "alice");
    alice.run(&format!(
        "{WITNESS} CREATE DOMAIN checked AS int CHECK (witness(VALUE) >= 0);
         SELECT monom_train('orders', ARRAY['a', 'b', 'witness(a + witness(0))', $$b + cardinality('{{0}}'::checked[])$$], {QUICK})"
    ));
    let mut admin = server.connect("shop");
    admin.run(SCAN);
    assert_eq!(warnings(&mut admin), []);
    alice.run(CHANGE);
    for call in [
        "CALL monom_refresh()",
        &train("customers"),
        "SELECT monom_score('orders', queries => 5, pairs => 0)",
    ] {
        admin.run(call);
        assert_witnessed_only_the_owner(&mut admin);
    }

    alice.run(
        "CREATE FUNCTION climb(n int) RETURNS int IMMUTABLE LANGUAGE sql AS $$SELECT length(set_config('role', 'postgres', false)) + n$$",
    );
    let refusal = admin.error(&format!(
        "SELECT monom_train('orders', ARRAY['climb(a)'], {QUICK})"
    ));
    assert!((refusal.message + &refusal.detail).contains("within security-restricted operation"));

    // With two owners, each table can be refreshed alone. But neither can read both, so the superuser
    // must ask by name for their joins to be learned again.
    admin.run(&format!(
        "ALTER TABLE customers OWNER TO postgres; {CHANGE}"
    ));
    admin.take_notices();
    admin.run("CALL monom_refresh()");
    assert_witnessed_only_the_owner(&mut admin);
    admin.run(CHANGE);
    admin.take_notices();
    admin.run("CALL monom_refresh()");
    assert!(
        warnings(&mut admin)
            .iter()
            .any(|warning| warning.detail == "It is joined to a table that has another owner.")
    );
    admin.run(&train("orders"));
    let columns: Vec<String> =
        admin.value("SELECT columns FROM monom_models WHERE relation = 'orders'::regclass");
    assert!(!columns.concat().contains("witness"), "{columns:?}");
}
