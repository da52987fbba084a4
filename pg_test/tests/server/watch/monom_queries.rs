//! What `monom_queries` shows, to whom, and for how long.

use std::fs;

use crate::support::shop::{server, train};
use crate::support::watch::*;

#[test]
fn a_statement_has_its_calls_times_and_worst_estimate_and_no_constants() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(EVENTS);
    let query = |value: u32| {
        format!(
            "/* secret */ SELECT a, 'secret' FROM events WHERE a = {value} AND b = {value} AND c = {value} ORDER BY 1"
        )
    };
    (1..4).for_each(|value| db.run(&query(value)));
    db.run(&format!("SELECT 'secret'; EXPLAIN ANALYZE {}", query(4)));
    db.run(&format!("EXPLAIN {}", query(5)));
    let before = watched_statement(&mut db, "FROM events WHERE");
    assert_eq!(
        before.query,
        "SELECT a, $1 FROM events WHERE a = $2 AND b = $3 AND c = $4 ORDER BY 1"
    );
    assert_eq!(
        (before.calls, before.q_error, before.monom_ms),
        (4, Some(1000.0), None)
    );
    assert!(before.postgres_ms > Some(0.0) && before.estimator == "postgres");

    db.run(&train("events"));
    db.run("SET monom.enabled = off");
    db.run(&query(1));
    assert_eq!(
        watched_statement(&mut db, "FROM events WHERE").monom_ms,
        None
    );
    db.run("RESET monom.enabled");
    repeat(&mut db, 2, &query(1));
    db.run("SET monom.watch = off");
    db.run(&query(1));
    let after = watched_statement(&mut db, "FROM events WHERE");
    assert!(
        after.calls == 7 && after.monom_ms > Some(0.0) && after.q_error < Some(1.2),
        "{after:?}"
    );
    assert_eq!((after.estimator.as_str(), after.reason), ("monom", None));
    assert!(
        watched_statements(&mut db, "secret").is_empty()
            && watched_statements(&mut db, "monom_").is_empty()
    );
}

#[test]
fn own_statements_are_told_by_who_runs_them_and_not_by_their_text() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!("{EVENTS} {}", train("events")));
    let before = watched_statements(&mut db, "").len();
    db.run("CREATE TABLE parts (a int) PARTITION BY LIST (a); ALTER TABLE events ALTER c TYPE bigint; DROP TABLE parts");
    db.run("GRANT SELECT ON events TO PUBLIC");
    db.run("CALL monom_refresh()");
    db.run("CALL monom_internal.advised_monom_refresh()");
    let after = watched_statements(&mut db, "");
    assert_eq!(after.len(), before, "{after:#?}");

    // An error in one of monom's routines must not leave watching off.
    db.run(
        "CREATE ROLE ann; GRANT EXECUTE ON FUNCTION monom_internal.trained TO ann; SET ROLE ann",
    );
    db.error("SELECT monom_internal.trained()");
    db.run("RESET ROLE");
    db.run(
        "CREATE FUNCTION audit() RETURNS event_trigger SECURITY DEFINER LANGUAGE plpgsql
           AS 'BEGIN PERFORM count(*) AS audited FROM pg_event_trigger_ddl_commands(); END';
         CREATE SCHEMA other;
         CREATE PROCEDURE other.monom_refresh() LANGUAGE plpgsql AS 'BEGIN PERFORM max(a) AS namesake FROM events; END';
         CREATE EVENT TRIGGER audit ON ddl_command_end EXECUTE FUNCTION audit();
         CREATE TABLE later (a int);
         CALL other.monom_refresh();
         SELECT count(*) AS named FROM monom_internal.models",
    );
    for name in ["audited", "namesake", "named"] {
        assert_eq!(watched_statement(&mut db, name).calls, 1, "{name}");
    }
}

#[test]
fn a_timeout_is_recorded_before_its_transaction_block_ends() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    let mut client = server.connect("shop");
    let endless = "SELECT pg_sleep(60) AS endless";
    client.run("BEGIN; SET LOCAL statement_timeout = 100; SAVEPOINT s");
    client.error(endless);
    client.run("ROLLBACK TO s");
    client.error(endless);
    // The error is sent before the abort records the call, and this empty query waits for that.
    client.run("");
    assert_eq!(watched_statement(&mut db, "endless").calls, 2);
}

#[test]
fn no_count_is_taken_from_a_node_that_stopped_early() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(EVENTS);
    db.run("CREATE TABLE few AS SELECT n AS id FROM generate_series(1, 20) n; CREATE INDEX ON events (id); ANALYZE");
    // Each query is slow, and its estimates are accurate.
    let slow = "(SELECT count(*) FROM events) > 0";
    for (name, query) in [
        (
            "limited",
            format!("FROM events WHERE a < 40 AND {slow} LIMIT 10"),
        ),
        (
            "existing",
            format!("WHERE {slow} AND EXISTS (SELECT FROM events WHERE a < 40)"),
        ),
        (
            "merged",
            format!("FROM few JOIN events USING (id) WHERE {slow}"),
        ),
        (
            "shared",
            format!(
                "FROM (WITH e AS MATERIALIZED (TABLE events) SELECT FROM e LIMIT 3) e WHERE {slow}"
            ),
        ),
        ("fetched", "FROM events".to_owned()),
        ("scrolled", "FROM events WHERE id > 0".to_owned()),
    ] {
        let (sql, open) = (
            format!("SELECT 1 AS {name} {query}"),
            "DO $$ DECLARE c refcursor; BEGIN OPEN c SCROLL FOR",
        );
        let run = match name {
            "fetched" => format!("{open} {sql}; MOVE 20000 IN c; END $$"),
            "scrolled" => format!(
                "{open} {sql}; FOR i IN 1..9 LOOP MOVE ALL IN c; MOVE BACKWARD 40000 IN c; END LOOP; MOVE ALL IN c; END $$"
            ),
            _ => format!("SET enable_nestloop = off; SET enable_hashjoin = off; {sql}"),
        };
        repeat(&mut db, 4, &run);
        let found = watched_statement(&mut db, name);
        assert!(found.calls == 4 && found.q_error < Some(1.5), "{found:?}");
    }
    repeat(
        &mut db,
        3,
        &format!("SELECT id AS sorted FROM events WHERE {FILTER} ORDER BY id + 0 LIMIT 3"),
    );
    assert_eq!(watched_statement(&mut db, "sorted").q_error, Some(1000.0));
}

#[test]
fn parallel_nested_and_prepared_statements_are_counted_beside_other_extensions() {
    let server = watching_server(&[
        (
            "shared_preload_libraries",
            "pg_stat_statements, monom, auto_explain",
        ),
        ("pg_stat_statements.track", "all"),
        ("auto_explain.log_min_duration", "0"),
        ("auto_explain.log_analyze", "on"),
    ]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{EVENTS} CREATE EXTENSION pg_stat_statements;
         CREATE FUNCTION visit(wanted int) RETURNS void LANGUAGE plpgsql AS $$ DECLARE r record; BEGIN
           FOR r IN SELECT id AS looped FROM events WHERE a = wanted AND b = wanted AND c = wanted LOOP END LOOP;
           SELECT count(*) AS taken INTO r FROM events WHERE {FILTER};
         END $$"
    ));
    db.run(
        "PREPARE ready(int) AS SELECT a AS prepared FROM events WHERE a = $1 AND b = $1 AND c = $1",
    );
    repeat(&mut db, 8, "SELECT visit(3); EXECUTE ready(4)");
    let sent = db
        .prepare("SELECT b AS sent FROM events WHERE a = $1 AND b = $1 AND c = $1")
        .unwrap();
    (0..8).for_each(|value| _ = db.query(&sent, &[&value]).unwrap());
    for name in ["looped", "taken", "prepared", "sent"] {
        let found = watched_statement(&mut db, name);
        assert_eq!((found.calls, found.q_error), (8, Some(1000.0)), "{name}");
    }
    assert_eq!(
        db.value::<i64>("SELECT calls FROM pg_stat_statements WHERE query LIKE '%AS sent%'"),
        8
    );
    assert!(server.log().contains("Seq Scan on events"));

    db.run("SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0");
    let shared = "SELECT count(*) AS shared FROM events WHERE a < 25";
    assert!(db.plan(shared).to_string().contains("Gather"));
    repeat(&mut db, 3, shared);
    let found = watched_statement(&mut db, "shared");
    assert!(
        found.calls == 3 && found.q_error.is_some_and(|error| error < 1.1),
        "{found:?}"
    );
}

#[test]
fn a_role_sees_no_text_or_rows_but_its_own() {
    let server = watching_server(&[]);
    let mut admin = server.create_database("shop");
    admin.run(&format!(
        "{EVENTS} CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN; CREATE ROLE monitor LOGIN IN ROLE pg_read_all_stats;
         GRANT SELECT ON events TO ann; ALTER TABLE events OWNER TO bob;
         CREATE FUNCTION lent() RETURNS bigint SECURITY DEFINER LANGUAGE plpgsql
           AS 'BEGIN RETURN (SELECT count(*) AS inside FROM events WHERE {FILTER}); END'"
    ));
    let mut ann = server.connect_as("shop", "ann");
    repeat(
        &mut ann,
        3,
        &format!("SELECT id AS anns FROM events WHERE {FILTER}; SELECT lent()"),
    );
    assert_eq!(watched_statement(&mut ann, "anns").q_error, Some(1000.0));
    assert!(watched_statements(&mut ann, "inside").is_empty());
    assert_eq!(
        watched_statement(&mut server.connect_as("shop", "monitor"), "inside").q_error,
        Some(1000.0)
    );

    let mut bob = server.connect_as("shop", "bob");
    let seen = watched_statements(&mut bob, "");
    assert!(seen.len() >= 3 && seen.iter().any(|statement| statement.calls == 3));
    assert!(
        seen.iter()
            .all(|statement| statement.query == "<insufficient privilege>"
                && statement.q_error.is_none()
                && statement.postgres_plan.is_none()),
        "{seen:#?}"
    );
    assert_eq!(bob.value::<i64>("SELECT count(*) FROM monom_advise()"), 0);
    assert!(watched_statements(&mut server.create_database("other"), "anns").is_empty());
}

#[test]
fn memory_is_fixed_and_no_role_crowds_another_out() {
    let server = watching_server(&[]);
    let mut admin = server.create_database("shop");
    admin.run("CREATE TABLE t (a int); CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN; GRANT SELECT ON t TO PUBLIC");
    let (mut ann, mut bob) = (
        server.connect_as("shop", "ann"),
        server.connect_as("shop", "bob"),
    );
    ann.run("SELECT a AS early FROM t");
    bob.run(
        "DO $$ BEGIN FOR n IN 1..6000 LOOP
           EXECUTE 'SELECT a' || replace(replace(n::bit(13)::text, '0', ' + a'), '1', ' - a') || ' FROM t';
         END LOOP; END $$",
    );
    ann.run("SELECT a AS late FROM t WHERE a > 0");
    assert!((2040..=2048).contains(&watched_statements(&mut admin, "").len()));
    assert_eq!(
        [
            watched_statement(&mut ann, "early").calls,
            watched_statement(&mut ann, "late").calls
        ],
        [1, 1]
    );
}

#[test]
fn statements_outlast_a_clean_restart_and_a_damaged_file_is_dropped() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(EVENTS);
    let query = format!("SELECT id AS kept FROM events WHERE {FILTER}");
    repeat(&mut db, 3, &query);
    server.restart();
    let mut db = server.connect("shop");
    let kept = watched_statement(&mut db, "kept");
    assert_eq!((kept.calls, kept.q_error), (3, Some(1000.0)));
    assert_eq!(db.value::<i64>("SELECT count(*) FROM monom_advise()"), 1);

    let path = server.data_directory().join("pg_stat/monom.stat");
    let damages: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes[100] ^= 1,
        |bytes| bytes.truncate(200),
        Vec::clear,
    ];
    for (earlier, damage) in damages.into_iter().enumerate() {
        server.connect("shop").run(&query);
        server.stop();
        let mut bytes = fs::read(&path).unwrap();
        damage(&mut bytes);
        server.write_data_file("pg_stat/monom.stat", bytes);
        server.start_again();
        assert_eq!(
            server
                .log()
                .matches("WARNING:  monom dropped the damaged file")
                .count(),
            earlier + 1
        );
        assert!(
            watched_statements(&mut server.connect("shop"), "kept").is_empty() && !path.exists()
        );
    }

    let mut db = server.connect("shop");
    db.run(&query);
    server.kill_backend(db.backend_pid());
    let mut db = server.connect("shop");
    db.run(&query);
    assert_eq!(watched_statement(&mut db, "kept").calls, 1);
}

#[test]
fn the_view_says_which_setting_watching_lacks() {
    let reason = "SELECT reason FROM monom_queries";
    let plain = server(&[]);
    let mut db = plain.create_database("shop");
    assert!(
        db.value::<String>(reason)
            .contains("shared_preload_libraries")
    );
    assert_eq!(db.value::<String>("SHOW monom.watch"), "off");
    assert_eq!(db.value::<i64>("SELECT count(*) FROM monom_advise()"), 0);
    assert!(
        db.take_notices()[0]
            .message
            .contains("shared_preload_libraries")
    );
    for setting in ["compute_query_id", "monom.watch"] {
        let server = watching_server(&[(setting, "off")]);
        assert!(
            server
                .create_database("shop")
                .value::<String>(reason)
                .contains(setting)
        );
    }
}
