//! A refresh uses the watched statements as its training workload.

use monom_pg_test::Connection;

use crate::support::shop::QUICK;
use crate::support::watch::*;

#[test]
fn a_refresh_trains_on_the_watched_statements_that_its_user_may_see() {
    let server = watching_server(&[]);
    let mut admin = server.create_database("shop");
    admin.run(&format!(
        "{EVENTS} CREATE TABLE kinds AS SELECT n AS a, 'kind ' || n AS name FROM generate_series(0, 49) n;
         CREATE ROLE ann LOGIN; ALTER TABLE events OWNER TO ann; ALTER TABLE kinds OWNER TO ann;
         SELECT monom_train_joins('{{events.a = kinds.a}}', {QUICK})"
    ));
    admin.run("SELECT FROM events WHERE 31337 > id AND b IN (1, 2) AND c IS NOT NULL");
    admin
        .query(
            "SELECT FROM events JOIN kinds USING (a) WHERE name = $1",
            &[&"kind 3"],
        )
        .unwrap();
    let mut ann = server.connect_as("shop", "ann");
    let used = |db: &mut Connection| {
        db.run("UPDATE events SET c = c + 1; SELECT pg_stat_force_next_flush()");
        db.take_notices();
        db.run("CALL monom_refresh()");
        let notices = db.take_notices().into_iter().map(|notice| notice.message);
        notices
            .filter(|message| message.contains("watched"))
            .collect::<Vec<_>>()
    };
    assert_eq!(used(&mut ann), [""; 0]);
    assert_eq!(
        used(&mut admin),
        ["filters and joins of watched statements in the workload: 3"]
    );
    assert!(ann.value::<bool>(
        "SELECT bool_and(state = 'ready' AND options::text !~ '31337') FROM monom_models"
    ));
}

#[test]
fn a_refresh_trains_on_every_kind_of_plain_filter_and_keeps_its_values_as_text() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        r#"CREATE TABLE "It's" AS SELECT n % 50 AS a, 'it''s \' || n % 9 AS "the ""name", n % 2 = 0 AS even
           FROM generate_series(1, 5000) n;
           SELECT monom_train('"It''s"', {QUICK})"#
    ));
    let usable = [
        "a <> 1 AND a <= 40 AND 3 <= a",
        "a IN (1, 2, 3)",
        "a = ANY ('{4,5}')",
        "a IS NULL",
        "even AND a IS NOT NULL",
        r#""the ""name" = 'it''s \3'"#,
        r#""the ""name" IN ('\''); SELECT 1/0; --', '')"#,
    ];
    for filter in usable.into_iter().chain(["even = ANY ('{t,NULL}')"]) {
        db.run(&format!(r#"SELECT FROM "It's" WHERE {filter}"#));
    }
    db.run(r#"UPDATE "It's" SET a = a + 1; SELECT pg_stat_force_next_flush()"#);
    db.take_notices();
    db.run("CALL monom_refresh()");
    let notices = db.take_notices();
    let expected = "filters and joins of watched statements in the workload: 7";
    assert!(
        notices.iter().any(|notice| notice.message == expected),
        "{notices:#?}"
    );
    assert_eq!(
        db.value::<String>("SELECT state FROM monom_models"),
        "ready"
    );
}
