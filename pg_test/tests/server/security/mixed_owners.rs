//! When training involves tables, partitions or types of several owners, none's code runs with another's privileges.

use crate::support::estimates::Estimates;
use crate::support::shop::*;
use crate::support::watch::{FILTER, repeat, watching_server};
use crate::support::witness::*;

#[test]
fn tables_of_two_owners_and_the_search_for_foreign_keys_run_no_owners_code() {
    let server = watching_server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    eve.run(&format!(
        "CREATE TABLE own.k (id int PRIMARY KEY); INSERT INTO own.k SELECT generate_series(0, 49);
         ALTER TABLE own.t ADD FOREIGN KEY (a) REFERENCES own.k; SELECT monom_train('own.t', '{{a}}', {QUICK});
         CREATE STATISTICS own.folded ON (a + own.seen(1)) FROM own.t"
    ));
    assert_witness_silent(&mut admin, &format!("SELECT monom_train_joins({QUICK})"));
    admin.run("ALTER TABLE own.k OWNER TO postgres");
    repeat(&mut eve, 3, &format!("SELECT FROM own.t WHERE {FILTER}"));
    assert_eq!(follow_advice_silently(&mut admin), [""; 0]);
    for call in [
        &train("own.t"),
        &format!("SELECT monom_score('own.t', joins => true, {QUICK_NO_PAIRS})"),
        "SELECT monom_internal.advised_monom_train('own.t', '{b}')",
    ] {
        let refusal = admin.error(call);
        assert!(
            format!("{refusal:?}").contains("several owners"),
            "{refusal:?}"
        );
        assert_witness_silent(&mut admin, "SELECT");
    }
    eve.run("DROP STATISTICS own.folded");
    assert_witness_silent(&mut admin, &train("own.t"));
    eve.run("ALTER TABLE own.t ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY");
    assert_witness_silent(&mut admin, &format!("SELECT monom_train_joins({QUICK})"));
}

#[test]
fn a_range_function_of_another_owner_does_not_run_in_a_join() {
    let server = server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    admin.run("CREATE TABLE k AS SELECT generate_series(0, 49) AS id");
    eve.run(&format!(
        "CREATE FUNCTION own.gap(int, int) RETURNS float8 {}; CREATE TYPE own.span AS RANGE (subtype = int, subtype_diff = own.gap);
         CREATE TABLE own.spans AS SELECT a, own.span(id, id + 9) FROM own.t; ANALYZE own.spans",
        witness_body("$1 - $2")
    ));
    let refusal = admin.error(&format!(
        "SELECT monom_train_joins(ARRAY['own.spans.a = k.id'], {QUICK})"
    ));
    assert!(refusal.message.contains("\"gap\""), "{refusal:?}");
    assert_witness_silent(&mut admin, "SELECT");
}

#[test]
fn the_code_of_a_partitions_owner_does_not_run_as_the_tables_owner() {
    let server = server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    admin.run(&format!(
        "CREATE TABLE whole (LIKE own.t) PARTITION BY RANGE (id); ALTER TABLE whole ATTACH PARTITION own.t DEFAULT; {}",
        train("whole")
    ));
    eve.run("INSERT INTO own.t TABLE own.t; CREATE STATISTICS own.folded ON (a + own.seen(1)) FROM own.t; SELECT pg_stat_force_next_flush()");
    eve.run("SELECT");
    assert_witness_silent(
        &mut admin,
        &format!("SELECT monom_advise(ARRAY['SELECT FROM whole WHERE {FILTER}'])"),
    );
    assert_witness_silent(&mut admin, "CALL monom_refresh()");
    assert!(
        admin
            .error(&train("whole"))
            .message
            .contains("several owners")
    );
    assert_witness_silent(&mut admin, "SELECT");
}

#[test]
fn a_cast_that_a_types_owner_adds_is_not_run() {
    let server = server(&[]);
    let (mut admin, mut eve) = admin_and_eve(&server, "");
    eve.run("CREATE TYPE own.mood AS ENUM ('up', 'down')");
    admin.run("CREATE TABLE theirs AS SELECT id, a, 'up'::own.mood AS mood FROM own.t");
    eve.run(&format!(
        "CREATE FUNCTION own.printed(own.mood) RETURNS text {}; CREATE CAST (own.mood AS text) WITH FUNCTION own.printed",
        witness_body("'up'")
    ));
    assert_witness_silent(&mut admin, &train("theirs"));
    assert_eq!(admin.learned_columns("theirs"), ["id", "a", "mood"]);
    let refusal = admin.error(&format!(
        "SELECT monom_train('theirs', '{{mood::text}}', {QUICK})"
    ));
    assert!(refusal.message.contains("as a cast"), "{refusal:?}");
}
