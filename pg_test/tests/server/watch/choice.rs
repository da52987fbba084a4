//! Handing back a statement whose plan monom does not change, forcing custom plans, and what is reported as saved.

use monom_pg_test::{Connection, Server};

use crate::support::shop::train;
use crate::support::watch::*;

/// `queue` has 20 open rows at its start. A generic plan expects half of the rows, and scans backwards to find them.
const QUEUE: &str = "
    CREATE TABLE queue AS SELECT n AS id, n <= 20 AS is_open FROM generate_series(1, 60000) n;
    CREATE INDEX ON queue (id); CREATE INDEX ON queue (is_open); ANALYZE queue;";
const NEWEST: &str = "PREPARE newest (boolean) AS SELECT id AS newest FROM queue WHERE is_open = $1 ORDER BY id DESC LIMIT 5";

fn generic_runs(db: &mut Connection) -> i64 {
    db.value("SELECT generic_plans FROM pg_prepared_statements WHERE name = 'newest'")
}

fn queue(server: &Server, database: &str) -> Connection {
    let mut db = server.connect(database);
    db.run(NEWEST);
    db
}

#[test]
fn the_same_plan_is_handed_back_with_no_gain_until_the_next_training() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(EVENTS);
    let query = |rows: u32| {
        format!("SELECT id AS unchanged FROM events WHERE {FILTER} AND id > 0 LIMIT {rows}")
    };
    repeat(&mut db, 3, &query(5000));
    db.run(&train("events"));
    assert_eq!(db.planned_rows(&query(5000)), 1000.0);
    repeat(&mut db, 200, &query(1));
    let found = watched_statement(&mut db, "unchanged");
    assert!(
        found.reason.as_ref().unwrap().contains("the same plan"),
        "{found:?}"
    );
    assert!(found.saved_ms.unwrap() < 0.0 && found.postgres_plan == found.monom_plan);
    assert_eq!(found.postgres_plan.unwrap(), "Limit (Seq Scan on events)");
    assert_eq!((found.postgres_calls, found.monom_calls), (195, 8));
    assert_eq!(
        (found.estimator.as_str(), db.planned_rows(&query(5000))),
        ("postgres", 1.0)
    );

    server
        .connect("shop")
        .run(&train("events").replace("100", "120"));
    assert_eq!(db.planned_rows(&query(5000)), 1000.0);
}

#[test]
fn a_faster_plan_is_kept_and_its_gain_is_reported() {
    let server = watching_server(&[("shared_preload_libraries", "monom, pg_stat_statements")]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{EVENTS} CREATE TABLE names AS SELECT generate_series(1, 2000) AS id; ANALYZE names;
         CREATE EXTENSION pg_stat_statements; SET enable_hashjoin = off"
    ));
    let query =
        format!("SELECT count(*) AS faster FROM events JOIN names USING (id) WHERE {FILTER}");
    db.run(&query);
    assert_eq!(watched_statement(&mut db, "faster").saved_ms, None);
    db.run(&train("events"));
    repeat(&mut db, 12, &query);
    let found = watched_statement(&mut db, "faster");
    assert!(
        found.estimator == "monom" && found.monom_calls >= 11 && found.saved_ms > Some(0.0),
        "{found:?}"
    );
    assert!(
        found.postgres_plan.unwrap().contains("Nested Loop")
            && found.monom_plan.unwrap().contains("Merge Join")
    );
    assert!(db.value::<bool>(
        "SELECT m.role = current_user::regrole AND m.calls = s.calls AND last_call BETWEEN now() - interval '1 min' AND now()
         FROM monom_queries m JOIN pg_stat_statements s USING (queryid) WHERE m.query LIKE '%AS faster%'"
    ));
}

#[test]
fn a_slow_generic_plan_gives_way_to_custom_plans_without_a_model() {
    let server = watching_server(&[]);
    server.create_database("shop").run(QUEUE);
    let mut db = queue(&server, "shop");
    repeat(&mut db, 60, "EXECUTE newest (true)");
    assert_eq!(generic_runs(&mut db), 1);
    assert!(
        db.plan("EXECUTE newest (true)")
            .to_string()
            .contains("queue_is_open_idx")
    );
    let found = watched_statement(&mut db, "AS newest");
    assert!(
        found
            .reason
            .as_ref()
            .unwrap()
            .contains("each set of values")
            && found.saved_ms > Some(0.0),
        "{found:?}"
    );

    let mut other = queue(&server, "shop");
    repeat(&mut other, 10, "EXECUTE newest (true)");
    assert_eq!(generic_runs(&mut other), 0);
    other.run("SET monom.enabled = off");
    repeat(&mut other, 10, "EXECUTE newest (true)");
    assert_eq!(generic_runs(&mut other), 9);

    server.create_plain_database("plain").run(QUEUE);
    let mut plain = queue(&server, "plain");
    repeat(&mut plain, 15, "EXECUTE newest (true)");
    assert_eq!(generic_runs(&mut plain), 10);
}

#[test]
fn a_custom_plan_raises_no_error_that_the_generic_plan_would_not() {
    let server = watching_server(&[]);
    server.create_database("shop").run(QUEUE);
    let mut db = server.connect("shop");
    let prepare = |output: &str| {
        format!(
            "DEALLOCATE ALL; PREPARE newest (boolean, int) AS SELECT {output} FROM queue WHERE is_open = $1 ORDER BY id DESC LIMIT 5"
        )
    };
    db.run(&prepare("CASE WHEN id < 0 THEN 100 / $2 END"));
    repeat(&mut db, 8, "EXECUTE newest (true, 1)");
    repeat(&mut db, 8, "EXECUTE newest (true, 0)");
    assert_eq!(generic_runs(&mut db), 11);

    // Without a row, the generic plan would not divide either. The first error ends the custom plans.
    db.run(&prepare("100 / $2"));
    repeat(&mut db, 8, "EXECUTE newest (true, 1)");
    assert_eq!(
        db.error("EXECUTE newest (NULL, 0)").message,
        "division by zero"
    );
    repeat(&mut db, 8, "EXECUTE newest (NULL, 0)");
}

#[test]
fn a_training_is_noticed_without_a_connection_that_outlasts_it_and_for_a_partition() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{EVENTS} CREATE TABLE parts (LIKE events) PARTITION BY LIST (a);
         CREATE TABLE rest PARTITION OF parts DEFAULT; INSERT INTO parts TABLE events; ANALYZE parts"
    ));
    drop(db);
    for (table, trained) in [("events", "events"), ("parts", "rest")] {
        let query = format!("SELECT FROM {table} WHERE {FILTER}");
        repeat(&mut server.connect("shop"), 2, &query);
        let mut trainer = server.connect("shop");
        trainer.run(&format!("BEGIN; {}", train(trained)));
        server.connect("shop").run(&query);
        trainer.run("COMMIT");
        drop(trainer);
        assert_eq!(
            server.connect("shop").planned_rows(&query),
            1000.0,
            "{table}"
        );
    }
}

#[test]
fn cursors_and_statements_on_temporary_tables_are_handed_back_too() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!("{EVENTS} {}", train("events")));
    let cursor = format!(
        "DO $$ DECLARE r refcursor; BEGIN OPEN r FOR SELECT id AS fetched FROM events WHERE {FILTER}; MOVE r; MOVE r; END $$"
    );
    let in_sublink = format!(
        "CREATE TEMP TABLE w ON COMMIT DROP AS SELECT 7 AS id;
         SELECT id AS sublink FROM events WHERE {FILTER} AND id > (SELECT max(id) FROM w) LIMIT 1"
    );
    for (name, sql) in [("fetched", cursor), ("sublink", in_sublink)] {
        repeat(&mut db, 30, &sql);
        let found = watched_statement(&mut db, name);
        assert_eq!((found.calls, found.monom_calls), (30, 8), "{found:?}");
    }
}

#[test]
fn custom_plans_that_change_nothing_are_given_up() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(EVENTS);
    db.run(
        "PREPARE newest (int) AS SELECT id FROM events WHERE a + 0 < $1 ORDER BY id DESC LIMIT 5",
    );
    repeat(&mut db, 16, "EXECUTE newest (17)");
    assert_eq!(generic_runs(&mut db), 2);
}

#[test]
fn cheap_custom_plans_in_a_trial_do_not_turn_the_plan_cache_against_the_generic_plan() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{QUEUE} PREPARE newest (int) AS SELECT sum(id) FROM queue WHERE id + 0 < 9 AND id < $1"
    ));
    repeat(&mut db, 6, "EXECUTE newest (60000)");
    repeat(&mut db, 300, "EXECUTE newest (2)");
    let before = generic_runs(&mut db);
    db.run("SET monom.enabled = off");
    repeat(&mut db, 11, "EXECUTE newest (2)");
    assert!(before >= 1 && generic_runs(&mut db) >= before + 10);
}

#[test]
fn a_control_run_of_the_generic_plan_returns_the_right_rows_across_ddl() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{QUEUE} CREATE FUNCTION newest(wanted boolean) RETURNS int LANGUAGE plpgsql AS $$
         BEGIN RETURN (SELECT id FROM queue WHERE is_open = wanted ORDER BY id DESC LIMIT 1); END $$"
    ));
    let mut other = server.connect("shop");
    for round in 0..12 {
        let found: Vec<i32> = db.column("SELECT newest(n % 2 = 0) FROM generate_series(1, 20) n");
        assert_eq!(found, [60000, 20].repeat(10));
        other.run(
            [
                "DROP INDEX queue_id_idx",
                "CREATE INDEX ON queue (id)",
                "ANALYZE queue",
            ][round % 3],
        );
    }
}

#[test]
fn quick_calls_are_all_counted_for_their_own_role_and_a_slow_one_is_noticed() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run("CREATE TABLE t AS SELECT 1 AS a; CREATE ROLE ann; GRANT SELECT ON t TO ann");
    let mut client = server.connect("shop");
    let query = |rows: u32| {
        format!(
            "SELECT sum(1 / n) AS quick FROM t, generate_series({}, {rows}) n",
            rows.min(1)
        )
    };
    for role in ["RESET ROLE", "SET ROLE ann"] {
        client.run(role);
        repeat(&mut client, 400, &query(1));
        (0..20).for_each(|_| _ = client.error(&query(0)));
        repeat(&mut client, 100, &query(1));
    }
    let calls = |db: &mut Connection| -> Vec<i64> {
        db.column("SELECT calls FROM monom_queries WHERE query LIKE '%AS quick%' ORDER BY role")
    };
    assert_eq!(calls(&mut db), [500, 500]);
    repeat(&mut client, 2, &query(1_000_000));
    assert_eq!(calls(&mut db), [500, 502]);
    assert!(db.value::<bool>("SELECT q_error IS NOT NULL FROM monom_queries WHERE calls = 502"));
    server.restart();
    assert_eq!(calls(&mut server.connect("shop")), [500, 502]);
}
