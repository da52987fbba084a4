//! Planning leaves a transaction as it found it, and reads nothing that it should not.

use monom_pg_test::{Message, plan_nodes};

use crate::support::estimates::Estimates;
use crate::support::neighbour::load_neighbour;
use crate::support::shop::*;

/// A query for which a new backend loads the model, samples pages, and evaluates a clause that fails on some values.
const BUSY: &str = "SELECT * FROM orders WHERE note <> 'Note 1' AND a <> 0 AND 100 / a > b AND lower(note) LIKE '%7'";

#[test]
fn planning_begins_no_subtransaction() {
    let server = server(&[("shared_preload_libraries", "monom")]);
    let mut db = trained(&server, "shop");
    db.run(&format!(
        "CREATE TABLE events (LIKE orders) PARTITION BY LIST (a); CREATE TABLE rest PARTITION OF events DEFAULT;
         INSERT INTO events TABLE orders; ANALYZE events; {}
         INSERT INTO orders SELECT * FROM orders LIMIT 300; INSERT INTO events SELECT * FROM orders LIMIT 300;
         SELECT pg_stat_force_next_flush()",
        train("events")
    ));
    db.run("SELECT");
    let mut db = server.connect("shop");
    db.run(&load_neighbour(&server));
    for query in [BUSY, &BUSY.replace("orders", "events"), JOIN] {
        assert_ne!(
            db.planned_rows(query),
            postgres_rows(&mut db, query),
            "{query}"
        );
    }
    assert_eq!(db.take_notices(), []);
    db.run("DO 'BEGIN EXCEPTION WHEN no_data_found THEN END'");
    assert_eq!(db.take_notices()[0].message, "a subtransaction began");
}

#[test]
fn a_referenced_partition_is_detached_with_a_model_and_without_the_extension() {
    let server = server(&[("shared_preload_libraries", "monom")]);
    for (mut db, training) in [
        (server.create_database("trained"), train("orders")),
        (server.create_plain_database("plain"), String::new()),
    ] {
        db.run(&format!(
            "CREATE TABLE orders (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
             CREATE TABLE old PARTITION OF orders FOR VALUES FROM (0) TO (100) PARTITION BY RANGE (id);
             CREATE TABLE older PARTITION OF old FOR VALUES FROM (0) TO (50); CREATE TABLE rest PARTITION OF old DEFAULT;
             CREATE TABLE new PARTITION OF orders DEFAULT; CREATE TABLE items (id int REFERENCES orders);
             INSERT INTO orders SELECT n, n FROM generate_series(0, 199) n; INSERT INTO items VALUES (150); {training}"
        ));
        db.run("ALTER TABLE orders DETACH PARTITION old");
        assert_eq!(db.true_rows("TABLE orders"), 100.0);
    }
}

#[test]
fn a_table_is_not_sampled_between_a_change_of_type_and_its_rewrite() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "CREATE TABLE t AS SELECT 2000000000 + 4 * n AS first, 2000000000 + 4 * n AS second, n % 7 AS b FROM generate_series(1, 1000) n;
         ANALYZE t; {} UPDATE t SET b = b + 1;
         CREATE FUNCTION counted() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM t); END'",
        train("t")
    ));
    db.run("ALTER TABLE t ALTER first TYPE text USING counted()");
    db.run(
        "CREATE FUNCTION plans() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN EXECUTE ''EXPLAIN SELECT FROM t WHERE b = 1''; END';
         CREATE EVENT TRIGGER a_first ON table_rewrite EXECUTE FUNCTION plans()",
    );
    db.run("ALTER TABLE t ALTER second TYPE text");
    assert_eq!(db.true_rows("SELECT FROM t WHERE first = '1000'"), 1000.0);
}

#[test]
fn a_recovery_conflict_while_planning_only_cancels_the_statement() {
    let primary = server(&[("max_standby_streaming_delay", "0")]);
    let mut db = primary.create_database("shop");
    db.run("CREATE TABLE t AS SELECT n AS a, md5(n::text) AS w FROM generate_series(1, 5000) n");
    db.learn("t");
    let standby = primary.standby();
    let planning = Running::start(
        standby.connect("shop"),
        "DO $$ BEGIN FOR n IN 1 .. 1000000 LOOP EXECUTE format('EXPLAIN SELECT FROM t WHERE md5(w || a) < %L', n); END LOOP; END $$",
    );
    planning.wait_until_reading(&mut standby.connect("shop"), "t");
    db.run("BEGIN; LOCK t; SELECT txid_current(); COMMIT");
    let (mut reader, result) = planning.finish();
    let error = Message::of(result);
    assert_eq!([error.severity, error.sqlstate], ["ERROR", "40001"]);
    assert_eq!(reader.true_rows("TABLE t"), 5000.0);
}

#[test]
fn planning_keeps_the_statistics_snapshot() {
    let server = server(&[]);
    let mut other = trained(&server, "shop");
    let inserted = "SELECT n_tup_ins FROM pg_stat_user_tables WHERE relname = 'customers'";
    for consistency in ["snapshot", "cache"] {
        let mut db = server.connect("shop");
        db.run(&format!(
            "SET stats_fetch_consistency = {consistency}; BEGIN"
        ));
        let read =
            format!("SELECT format('%s at %s', ({inserted}), pg_stat_get_snapshot_timestamp())");
        let before: String = db.value(&read);
        other.run("INSERT INTO customers SELECT max(id) + 1 FROM customers; SELECT pg_stat_force_next_flush()");
        other.run("SELECT");
        assert_learned(&mut db, SCAN);
        assert_eq!(db.value::<String>(&read), before);
    }
}

#[test]
fn serializable_ddl_on_unrelated_tables_commits_and_keeps_the_models_up_to_date() {
    let server = server(&[("default_transaction_isolation", "serializable")]);
    let mut db = trained(&server, "shop");
    let mut other = server.connect("shop");
    for (command, expected) in [
        (
            "ALTER TABLE {} DROP note",
            "ready: column \"note\" was dropped",
        ),
        (
            "ALTER TABLE {} ALTER b TYPE int USING b + 1",
            "ready: the values of \"b\" may have changed",
        ),
        ("DROP TABLE {}", "none"),
    ] {
        for table in ["first", "second"] {
            db.run(&format!(
                "DROP TABLE IF EXISTS {table}, {table}_keys; CREATE TABLE {table} AS TABLE orders; ANALYZE {table};
                 CREATE TABLE {table}_keys AS TABLE customers;
                 SELECT monom_train_joins(ARRAY['{table}.customer = {table}_keys.id'], {QUICK})"
            ));
        }
        db.run(&format!("BEGIN; {}", command.replace("{}", "first")));
        other.run(&format!("BEGIN; {}", command.replace("{}", "second")));
        let predicate_locks = "SELECT count(*) FROM pg_locks WHERE mode = 'SIReadLock' AND relation::regclass::text ~ '^monom_internal'
                               AND pid = pg_backend_pid() AND virtualtransaction = (SELECT virtualxid FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'virtualxid')";
        assert_eq!(db.value::<i64>(predicate_locks), 0, "{command}");
        other.run("COMMIT");
        db.run("COMMIT");
        assert_eq!([warnings(&mut db), warnings(&mut other)], [[], []]);
        match expected {
            "none" => assert_eq!(stored_counts(&mut db), [4, 1, 4]),
            _ => assert!(state(&mut db, "first").starts_with(expected), "{command}"),
        }
    }
}

#[test]
fn no_partition_is_planned_with_no_rows() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run("CREATE TABLE events (day int, a int) PARTITION BY RANGE (day); CREATE INDEX ON events (day)");
    for day in 0..10 {
        db.run(&format!(
            "CREATE TABLE day{day} PARTITION OF events FOR VALUES FROM ({day}) TO ({day} + 1)"
        ));
    }
    db.run("INSERT INTO events SELECT n / 200, n FROM generate_series(0, 1999) n");
    db.learn("events");
    for rest in [
        "",
        "ORDER BY day LIMIT 2",
        "ORDER BY a",
        "FOR UPDATE",
        "GROUP BY day",
    ] {
        let plan = db.plan(&format!("SELECT day FROM events WHERE a < 3 {rest}"));
        let rows: Vec<_> = plan_nodes(&plan)
            .iter()
            .map(|node| node["Plan Rows"].as_f64().unwrap())
            .collect();
        assert!(
            rows.iter().all(|rows| (1.0..=3.0).contains(rows)),
            "{rest}: {rows:?}"
        );
    }
    db.run("SET enable_seqscan = off");
    let plan = db.plan("SELECT min(day) FROM events WHERE a < 3");
    let has_rows = |node: &&serde_json::Value| node["Plan Rows"].as_f64() >= Some(1.0);
    assert!(plan_nodes(&plan).iter().all(has_rows), "{plan}");
}
