//! `monom_pin`, `monom_reset` and `monom_status`.

use monom_pg_test::{Connection, Server, plan_nodes};

use crate::support::shop::*;
use crate::support::watch::*;

fn query() -> String {
    format!("SELECT * FROM events WHERE {FILTER}")
}

/// Returns a database in which [`query`] has run often enough to be handed back, since it has only one plan.
fn watched(server: &Server) -> Connection {
    let mut db = server.create_database("shop");
    db.run(EVENTS);
    db.run(&train("events"));
    repeat(&mut db, 12, &query());
    db
}

fn pin(db: &mut Connection, estimator: &str) {
    db.run(&format!("SELECT monom_pin(queryid, {estimator}) FROM monom_queries WHERE query LIKE 'SELECT * FROM events%'"));
}

fn has_learned_estimate(db: &mut Connection, sql: &str) -> bool {
    plan_nodes(&db.plan(sql))[0]["Plan Rows"].as_f64() > Some(500.0)
}

#[test]
fn a_pin_holds_through_calls_a_training_a_reset_a_crash_and_on_a_standby() {
    let server = watching_server(&[]);
    let mut db = watched(&server);
    let standby = server.standby();
    for (estimator, is_learned) in [("monom", true), ("postgres", false)] {
        let mut other = server.connect("shop");
        other.run(&format!("PREPARE cached AS {}; EXECUTE cached", query()));
        pin(&mut db, &format!("'{estimator}'"));
        assert_eq!(
            has_learned_estimate(&mut other, "EXECUTE cached"),
            is_learned
        );
        let holds = |db: &mut Connection| {
            assert_eq!(has_learned_estimate(db, &query()), is_learned);
            db.run(&query());
            let before = watched_statement(db, "* FROM events WHERE");
            repeat(db, 40, &query());
            let after = watched_statement(db, "* FROM events WHERE");
            assert_eq!(
                (
                    &*after.estimator,
                    after.postgres_calls - before.postgres_calls
                ),
                (estimator, if is_learned { 0 } else { 40 })
            );
            assert!(after.reason.unwrap().starts_with("pinned to"));
        };
        holds(&mut db);
        db.run(&train("events"));
        holds(&mut db);
        db.run("SELECT monom_reset()");
        holds(&mut db);
        server.crash_and_recover();
        db = server.connect("shop");
        holds(&mut db);
        standby.wait_for_replay(&server);
        let mut reader = standby.connect("shop");
        monom_pg_test::wait_until("the standby has the pin", || {
            has_learned_estimate(&mut reader, &query()) == is_learned
        });
        holds(&mut reader);
    }
    db.run("BEGIN");
    pin(&mut db, "'monom'");
    db.run(&query());
    assert!(!has_learned_estimate(&mut server.connect("shop"), &query()));
    db.run("ROLLBACK");
    assert!(!has_learned_estimate(&mut db, &query()));
    pin(&mut db, "NULL");
    assert!(has_learned_estimate(&mut db, &query()));
}

#[test]
fn a_pin_follows_a_prepared_transaction_a_temporary_table_and_the_extension() {
    let server = watching_server(&[("max_prepared_transactions", "1")]);
    let mut db = watched(&server);
    db.run("BEGIN");
    pin(&mut db, "'monom'");
    db.run("PREPARE TRANSACTION 'pin'");
    assert!(!has_learned_estimate(&mut db, &query()));
    server.connect("shop").run("COMMIT PREPARED 'pin'");
    assert!(has_learned_estimate(&mut db, &query()));

    let on_temporary = || {
        let mut session = server.connect("shop");
        session.run("CREATE TEMP TABLE scratch (n int); SELECT * FROM events, scratch");
        watched_statement(&mut session, "events, scratch").reason
    };
    on_temporary();
    pin(&mut db, "'postgres'");
    db.run("SELECT monom_reset()");
    assert_eq!(on_temporary().unwrap(), "pinned to PostgreSQL's estimates");
    db.run("DROP EXTENSION monom; CREATE EXTENSION monom");
    assert_eq!(on_temporary(), None);
}

#[test]
fn a_pin_to_postgres_ends_forced_custom_plans() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(EVENTS);
    db.run("PREPARE p (int) AS SELECT * FROM events WHERE a = $1");
    repeat(&mut db, 9, "EXECUTE p (7)");
    let custom_plans = "SELECT custom_plans FROM pg_prepared_statements WHERE name = 'p'";
    assert!(db.value::<i64>(custom_plans) > 5);
    pin(&mut db, "'postgres'");
    db.run("EXECUTE p (7)");
    let before: i64 = db.value(custom_plans);
    repeat(&mut db, 300, "EXECUTE p (7)");
    assert_eq!(db.value::<i64>(custom_plans), before);
}

#[test]
fn controls_need_a_grant_and_refuse_what_is_unknown() {
    let server = watching_server(&[]);
    let mut db = watched(&server);
    db.run("CREATE ROLE bob LOGIN");
    let mut bob = server.connect_as("shop", "bob");
    for call in [
        "SELECT monom_reset()",
        "SELECT monom_pin(1, 'monom')",
        "TABLE monom_internal.pins",
    ] {
        assert_eq!(bob.error(call).sqlstate, "42501");
    }
    for (arguments, message) in [
        (
            "1, 'monom'",
            "no watched statement of this database has the queryid 1",
        ),
        (
            "1, NULL",
            "no watched statement of this database has the queryid 1",
        ),
        ("NULL, 'monom'", "the queryid must not be NULL"),
        ("1, 'oracle'", "unknown estimator \"oracle\""),
    ] {
        let error = db.error(&format!("SELECT monom_pin({arguments})"));
        assert_eq!([&*error.sqlstate, &*error.message], ["22023", message]);
    }
    assert_eq!(
        db.value::<i64>("SELECT count(*) FROM monom_internal.pins"),
        0
    );

    let mut other = server.create_database("other");
    other.run(&format!("{EVENTS} {}", query()));
    db.run("GRANT EXECUTE ON FUNCTION monom_reset TO bob");
    bob.run("SELECT monom_reset()");
    assert!(watched_statements(&mut db, "events").is_empty());
    assert_eq!(
        watched_statement(&mut other, "* FROM events WHERE").calls,
        1
    );
    db.run(&query());
    assert_eq!(watched_statement(&mut db, "events").calls, 1);
}

#[test]
fn the_status_counts_gains_and_names_what_needs_attention() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(EVENTS);
    db.run("CREATE ROLE bob LOGIN; CREATE TABLE few AS SELECT n AS id FROM generate_series(1, 500) n; ANALYZE few");
    let status = "SELECT concat_ws(' ', sign(saved_ms), statements_improved, statements_reverted, stale_models, last_round, problem)
                  FROM monom_status";
    let mut bob = server.connect_as("shop", "bob");
    assert_eq!(bob.value::<String>(status), "0 0 0 0");
    repeat(
        &mut db,
        12,
        &format!("SELECT count(*) FROM events JOIN few USING (id) WHERE {FILTER}"),
    );
    assert_eq!(bob.value::<String>(status), "1 1 0 0");
    db.run(&train("few"));
    db.run("INSERT INTO few TABLE few; SELECT pg_stat_force_next_flush()");
    assert!(
        bob.value::<String>(status)
            .contains(" 1 some models are stale")
    );

    let plain = crate::support::shop::server(&[]);
    let mut db = plain.create_database("shop");
    assert!(
        db.value::<String>(status)
            .starts_with("0 0 0 0 nothing is watched: add monom")
    );
    assert_eq!(
        db.error("SELECT monom_reset()").message,
        "nothing is watched"
    );
}

#[test]
fn a_long_statement_keeps_its_from_and_where() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(EVENTS);
    let columns = Vec::from_iter((0..300).map(|n| format!("events.a AS \"events_column_{n}\"")));
    db.run(&format!(
        "SELECT {} FROM events WHERE {FILTER}",
        columns.join(", ")
    ));
    let text = watched_statement(&mut db, "events_column_0").query;
    assert!(
        text.ends_with(", ... FROM events WHERE a = $1 AND b = $2 AND c = $3"),
        "{text}"
    );
}

#[test]
fn an_owner_is_told_of_statements_that_the_advice_cannot_see() {
    let server = watching_server(&[]);
    let mut alice = empty_database_of(&server, "shop", "alice");
    alice.run(&format!(
        "CREATE EXTENSION monom; {EVENTS} GRANT SELECT ON events TO PUBLIC"
    ));
    let mut admin = server.connect("shop");
    let advise = |alice: &mut Connection| {
        let rows: i64 = alice.value("SELECT count(*) FROM monom_advise()");
        (
            rows,
            alice
                .take_notices()
                .iter()
                .any(|notice| notice.message.contains("pg_read_all_stats")),
        )
    };
    assert_eq!(advise(&mut alice), (0, false));
    repeat(&mut admin, 3, &query());
    assert_eq!(advise(&mut alice), (0, true));
    admin.run("GRANT pg_read_all_stats TO alice");
    assert_eq!(advise(&mut alice), (1, false));
}
