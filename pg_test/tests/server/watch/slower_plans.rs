//! Giving a statement PostgreSQL's plan where monom's is slower.

use monom_pg_test::{Connection, Server};

use crate::support::shop::{Running, train};
use crate::support::watch::*;

/// Tables on which an accurate estimate leads to a slower plan. PostgreSQL expects one event and probes `things`. monom
/// expects 1,000 and scans all of `things`, on whose last rows `passes` costs far more than it declares.
const THINGS: &str = "
    CREATE TABLE things AS SELECT n AS id FROM generate_series(1, 51000) n;
    ALTER TABLE things ADD PRIMARY KEY (id); ANALYZE things;
    CREATE FUNCTION passes(id int, turns int) RETURNS boolean STABLE COST 0.01 LANGUAGE plpgsql AS $$
    BEGIN
        IF id > 50000 THEN FOR turn IN 1..turns LOOP PERFORM turn; END LOOP; END IF;
        RETURN true;
    END $$;
    CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN; GRANT SELECT ON events, things TO PUBLIC;";
const LOGGED: &str = "returned to PostgreSQL's estimates";

fn query(turns: u32) -> String {
    format!(
        "SELECT count(*) AS guarded FROM events JOIN things USING (id) WHERE {FILTER} AND passes(things.id, {turns})"
    )
}

fn shop(server: &Server) -> Connection {
    let mut db = server.create_database("shop");
    db.run(&format!("{EVENTS} {THINGS}"));
    db
}

fn has_monoms_plan(db: &mut Connection, query: &str) -> bool {
    db.plan(query).to_string().contains("Hash Join")
}

#[test]
fn a_slower_plan_is_reverted_in_every_backend_and_stays_so_after_a_training() {
    let server = watching_server(&[]);
    let (mut db, query) = (shop(&server), query(100));
    repeat(&mut db, 2, &query);
    db.run(&train("events"));
    let mut other = server.connect("shop");
    other.run(&format!("PREPARE cached AS {query}"));
    assert!(has_monoms_plan(&mut other, "EXECUTE cached"));

    repeat(&mut db, 5, &query);
    assert!(!has_monoms_plan(&mut db, &query) && !has_monoms_plan(&mut other, "EXECUTE cached"));
    let reverted = watched_statement(&mut db, "guarded");
    assert_eq!(reverted.estimator, "postgres");
    assert!(reverted.reason.unwrap().contains(LOGGED) && reverted.monom_ms > reverted.postgres_ms);
    repeat(&mut db, 10, &query);
    assert_eq!(server.log().matches(LOGGED).count(), 1);
    assert!(db.q_error(&format!("SELECT * FROM events WHERE {FILTER}")) < 1.2);

    server.restart();
    let mut db = server.connect("shop");
    db.run("ANALYZE events");
    assert!(!has_monoms_plan(&mut db, &query));
    db.run(&train("events"));
    assert!(!has_monoms_plan(&mut db, &query));
    repeat(&mut db, 5, &query);
    let retrained = watched_statement(&mut db, "guarded");
    assert_eq!(
        (retrained.estimator.as_str(), retrained.monom_calls),
        ("postgres", 2)
    );
    assert_eq!(server.log().matches(LOGGED).count(), 1);
}

#[test]
fn a_statement_first_seen_after_training_is_guarded_also_on_ever_new_temporary_tables() {
    let server = watching_server(&[]);
    let mut db = shop(&server);
    db.run(&train("events"));
    let on_temporary = query(100).replace("guarded FROM", "temporary FROM wanted,");
    let on_temporary = format!(
        "CREATE TEMP TABLE wanted ON COMMIT DROP AS SELECT 1 AS one; ANALYZE wanted; {on_temporary}"
    );
    for (name, sql) in [("guarded", query(100)), ("temporary", on_temporary)] {
        repeat(&mut db, 12, &sql);
        let found = watched_statement(&mut db, &format!("AS {name}"));
        assert_eq!((found.calls, found.monom_calls), (12, 2), "{found:?}");
        assert!(found.reason.unwrap().contains(LOGGED) && found.saved_ms < Some(0.0));
    }
}

#[test]
fn a_plan_that_is_slow_for_one_constant_in_twenty_is_reverted() {
    let server = watching_server(&[]);
    let mut db = shop(&server);
    db.run(&train("events"));
    for call in 0..100 {
        db.run(&query(if call % 20 == 19 { 300 } else { 0 }));
    }
    assert!(!has_monoms_plan(&mut db, &query(300)));
}

#[test]
fn a_plan_that_runs_out_of_disk_is_reverted() {
    let server = watching_server(&[]);
    let (mut db, query) = (shop(&server), query(0));
    db.run(&train("events"));
    db.run("SET work_mem = '64kB'; SET hash_mem_multiplier = 1; SET temp_file_limit = 0; SET enable_mergejoin = off");
    let query = query
        .replace("count(*)", "count(events.* IS NULL OR things.* IS NULL)")
        .replace("a = 7", "a = 7 AND events.id > 0");
    let failures = (0..6).filter(|_| db.batch_execute(&query).is_err()).count();
    assert_eq!(failures, 2);
    assert!(
        watched_statement(&mut db, "guarded")
            .reason
            .unwrap()
            .contains("ran out of memory or disk")
    );
}

#[test]
fn explain_without_analyze_never_shows_or_takes_a_control_run() {
    let server = watching_server(&[]);
    let (mut db, query) = (shop(&server), query(100));
    db.run(&train("events"));
    repeat(&mut db, 1, &query);
    db.run(&format!("EXPLAIN (ANALYZE off) {query}"));
    assert!(has_monoms_plan(&mut db, &query));
    assert_eq!(watched_statement(&mut db, "guarded").postgres_calls, 0);
}

#[test]
fn timeouts_count_and_so_do_statements_in_functions_on_a_standby() {
    let primary = watching_server(&[]);
    let mut db = shop(&primary);
    let endless = query(100_000_000);
    db.run(&format!(
        "CREATE FUNCTION nested() RETURNS bigint LANGUAGE plpgsql AS $$ DECLARE n bigint; BEGIN {endless} INTO n; RETURN n; END $$;
         {}",
        train("events")
    ));
    let standby = primary.standby();
    let mut db = standby.connect("shop");
    db.run("SET monom.enabled = off; SELECT nested()");
    for _ in 0..5 {
        let mut db = standby.connect("shop");
        db.run("SET statement_timeout = '1s'");
        let _ = db.batch_execute("SELECT nested()");
    }
    let reverted = watched_statement(&mut db, "guarded");
    assert!(reverted.reason.unwrap().contains("timeout") && reverted.calls == 6);
    db.run("RESET monom.enabled");
    assert!(!has_monoms_plan(&mut db, &endless));
    assert!(has_monoms_plan(&mut primary.connect("shop"), &endless));
}

#[test]
fn no_role_steers_anothers_plan() {
    let server = watching_server(&[]);
    let (mut admin, query) = (shop(&server), query(100));
    let mut pooled = server.connect("shop");
    pooled.run(&format!("SET ROLE ann; {query}; SET ROLE bob; {query}"));
    admin.run(&train("events"));
    pooled.run(&format!("PREPARE cached AS {query}"));
    assert!(has_monoms_plan(&mut pooled, "EXECUTE cached"));
    pooled.run("SET ROLE ann");
    repeat(&mut pooled, 5, "EXECUTE cached");
    assert!(!has_monoms_plan(&mut pooled, "EXECUTE cached"));
    pooled.run("SET ROLE bob");
    assert!(has_monoms_plan(&mut pooled, "EXECUTE cached"));
    assert!(has_monoms_plan(
        &mut server.connect_as("shop", "bob"),
        &query
    ));
    assert!(!has_monoms_plan(
        &mut server.connect_as("shop", "ann"),
        &query
    ));
}

#[test]
fn an_accurate_estimate_that_triggers_jit_compilation_is_reverted() {
    let server = watching_server(&[("jit", "on")]);
    let mut db = shop(&server);
    db.run(
        "CREATE INDEX ON events (a, b, c); SET enable_bitmapscan = off; SET enable_seqscan = off;
         CREATE FUNCTION dear(int) RETURNS int STABLE COST 1000000 LANGUAGE internal AS 'int4up'",
    );
    let sums: String = (1..40)
        .map(|number| format!(", sum(a * {number} + id)"))
        .collect();
    let query = format!("SELECT sum(dear(id)) AS guarded{sums} FROM events WHERE {FILTER}");
    repeat(&mut db, 3, &query);
    db.run(&train("events"));
    repeat(&mut db, 5, &query);
    // conda-forge's builds have no JIT compiler.
    let is_compiled: bool = db.value("SELECT pg_jit_available()");
    assert!(!is_compiled || watched_statement(&mut db, "guarded").estimator == "postgres");
}

#[test]
fn waits_for_locks_are_not_the_plans_fault() {
    let server = watching_server(&[]);
    let mut db = shop(&server);
    db.run("CREATE TABLE few AS SELECT id FROM things LIMIT 300; ANALYZE few");
    let query = format!(
        "SELECT count(*) AS guarded, pg_advisory_xact_lock_shared(1) FROM events JOIN few USING (id) WHERE {FILTER}"
    );
    repeat(&mut db, 3, &query);
    db.run(&train("events"));
    assert!(has_monoms_plan(&mut db, &query));
    let mut waiter = server.connect("shop");
    for _ in 0..5 {
        db.run("SELECT pg_advisory_lock(1)");
        let running = Running::start(waiter, &query);
        running.wait_until_blocked(&mut db);
        db.run("SELECT pg_sleep(0.3), pg_advisory_unlock(1)");
        waiter = running.succeed();
    }
    db.run("SELECT pg_advisory_lock(1)");
    waiter.run("SET statement_timeout = 500");
    (0..3).for_each(|_| _ = waiter.error(&query));
    let kept = watched_statement(&mut db, "guarded");
    assert!(
        kept.estimator == "monom" && kept.monom_ms > Some(300.0),
        "{kept:?}"
    );
}
