//! The background worker that retrains stale models.

use monom_pg_test::{Connection, Server, wait_until};

use crate::support::shop::*;
use crate::support::witness::WITNESS;

const PRELOADED: (&str, &str) = ("shared_preload_libraries", "monom");

fn set_interval(server: &Server, seconds: u32) {
    let mut admin = server.connect("postgres");
    admin.run(&format!(
        "ALTER SYSTEM SET monom.refresh_interval = {seconds}"
    ));
    admin.run("SELECT pg_reload_conf()");
}

fn pids(db: &mut Connection, condition: &str) -> Vec<i32> {
    db.column(&format!(
        "SELECT pid FROM pg_stat_activity WHERE {condition}"
    ))
}

fn wait_for_process(db: &mut Connection, condition: &str) -> i32 {
    let mut found = Vec::new();
    wait_until(condition, || {
        found = pids(db, condition);
        !found.is_empty()
    });
    found[0]
}

fn wait_until_retrained(db: &mut Connection, table: &str, rows: i64) {
    let sql =
        format!("SELECT rows = {rows} FROM monom_models WHERE relation = '{table}'::regclass");
    wait_until("the model has been retrained", || db.value(&sql));
}

const LAUNCHER: &str = "backend_type = 'monom launcher'";

#[test]
fn the_worker_retrains_in_every_database_as_the_owner_and_survives_errors() {
    let server = server(&[PRELOADED]);
    let mut shop = trained_by(&server, "shop", "alice");
    shop.run(&format!(
        "{WITNESS} CREATE STATISTICS seen ON (witness(a)) FROM orders;
         CREATE TABLE emptied AS TABLE customers; CREATE TABLE fresh AS TABLE customers; {} {}
         ALTER DATABASE shop SET search_path = public, pg_catalog;
         ALTER DATABASE shop SET default_transaction_isolation = serializable",
        train("emptied"),
        train("fresh")
    ));
    let fresh = export(&mut shop, "fresh");
    shop.run(
        "DELETE FROM emptied; INSERT INTO orders TABLE orders; SELECT pg_stat_force_next_flush()",
    );
    let mut other = trained(&server, "other");
    other.run(CHANGE);
    let mut frozen = trained(&server, "frozen");
    frozen.run(&format!(
        "{CHANGE}; ALTER DATABASE frozen SET default_transaction_read_only = on"
    ));
    assert_eq!(other.value::<String>("SHOW monom.refresh_interval"), "0");
    assert!(state(&mut other, "orders").starts_with("stale"));
    let launcher = wait_for_process(&mut other, LAUNCHER);

    let logged = server.log().len();
    set_interval(&server, 1);
    wait_until_retrained(&mut shop, "orders", 4000);
    wait_until_retrained(&mut other, "orders", 4000);
    assert_all_learned(&mut other);
    other.run(CHANGE);
    wait_until_retrained(&mut other, "orders", 8000);
    assert_eq!(export(&mut shop, "fresh"), fresh);
    assert!(state(&mut frozen, "orders").starts_with("stale"));
    assert_eq!(pids(&mut other, LAUNCHER), [launcher]);

    let log = &server.log()[logged..];
    assert!(log.contains("LOG:  monom retrained the model of \"shop.public.orders\""));
    assert!(
        log.contains("could not refresh the model of \"shop.public.emptied\"")
            && log.contains("It is empty.")
    );
    let witnessed = log.matches("WARNING:  run by ").count();
    assert!(
        witnessed > 0
            && witnessed
                == log
                    .matches("run by alice under pg_catalog, pg_temp")
                    .count()
    );
    assert!(!log.contains("frozen") && !log.contains("ERROR") && !log.contains("exit code"));
}

#[test]
fn the_worker_obeys_database_settings_and_not_the_bootstrap_superusers() {
    let server = server(&[PRELOADED]);
    let mut shop = trained_by(&server, "shop", "alice");
    let mut patient = trained_by(&server, "patient", "alice");
    patient.run(CHANGE);
    let mut admin = server.connect("postgres");
    admin.run(
        "ALTER DATABASE patient SET monom.stale_fraction = 1000;
         ALTER ROLE postgres IN DATABASE patient SET monom.stale_fraction = 0.01;
         ALTER ROLE postgres IN DATABASE shop SET monom.stale_fraction = 1000;
         ALTER ROLE postgres IN DATABASE shop SET statement_timeout = 1;
         ALTER ROLE postgres IN DATABASE shop SET monom.enabled = off;
         ALTER ROLE postgres SET default_transaction_read_only = on",
    );
    admin.run("ALTER SYSTEM SET monom.refresh_interval = 1");
    admin.run("SELECT pg_reload_conf()");

    // Between two retrainings here, the worker has been to the other database.
    for rows in [4000, 8000] {
        shop.run(CHANGE);
        wait_until_retrained(&mut shop, "orders", rows);
    }
    let rows = "SELECT rows FROM monom_models WHERE relation = 'orders'::regclass";
    assert_eq!(patient.value::<i64>(rows), 2000);
}

#[test]
fn the_worker_yields_to_ddl_database_commands_a_reload_and_a_shutdown() {
    let server = server(&[PRELOADED, ("monom.refresh_interval", "1")]);
    let mut db = server.create_database("shop");
    // The worker's training never ends, and anyone else's is quick.
    db.run(&format!(
        "{TABLES}
         CREATE FUNCTION slow(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS
             'BEGIN IF current_setting(''application_name'') <> ''test'' THEN PERFORM pg_sleep(1000); END IF; RETURN n; END';
         SET application_name = test; SET lock_timeout = '100s';
         CREATE STATISTICS slow ON (slow(a)) FROM orders; {} {CHANGE}",
        train_joins()
    ));
    let mut admin = server.connect("postgres");
    let busy = |admin: &mut Connection, database: &str| {
        let training = format!(
            "query = 'monom: refreshing {database}.public.orders' AND wait_event = 'PgSleep'"
        );
        wait_for_process(
            admin,
            &format!("backend_type = 'monom worker' AND {training}"),
        )
    };
    let wait_until_gone = |admin: &mut Connection, pid: i32| {
        wait_until("the worker has ended", || {
            pids(admin, &format!("pid = {pid}")).is_empty()
        });
    };
    let worker = busy(&mut admin, "shop");
    db.run("INSERT INTO orders SELECT * FROM orders LIMIT 1");
    db.run("VACUUM ANALYZE orders");
    assert_eq!(busy(&mut admin, "shop"), worker);
    for command in [
        "ALTER TABLE customers ADD extra int",
        "CREATE INDEX CONCURRENTLY ON orders (a)",
        &format!("SELECT monom_drop_joins({JOIN_CONDITION})"),
    ] {
        busy(&mut admin, "shop");
        db.run(command);
    }
    drop(db);

    let worker = busy(&mut admin, "shop");
    set_interval(&server, 0);
    wait_until_gone(&mut admin, worker);
    set_interval(&server, 1);
    let worker = busy(&mut admin, "shop");
    admin.run(&format!("SELECT pg_terminate_backend({worker})"));
    wait_until_gone(&mut admin, worker);

    busy(&mut admin, "shop");
    admin.run("CREATE DATABASE copy TEMPLATE shop IS_TEMPLATE true");
    busy(&mut admin, "shop");
    admin.run("ALTER DATABASE shop RENAME TO store");
    busy(&mut admin, "store");
    server.restart();
    let mut admin = server.connect("postgres");
    busy(&mut admin, "store");
    admin.run("DROP DATABASE store");

    admin.run("ALTER DATABASE copy IS_TEMPLATE false");
    let worker = busy(&mut admin, "copy");
    admin.run(&format!(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {LAUNCHER}"
    ));
    wait_until_gone(&mut admin, worker);
    assert!(!server.log().contains("terminated by signal"));
}

#[test]
fn the_worker_runs_only_when_preloaded_and_on_a_standby_only_after_promotion() {
    let primary = server(&[("monom.refresh_interval", "1")]);
    let mut db = trained(&primary, "shop");
    db.run(CHANGE);
    let standby = primary.standby();
    standby.configure(&[PRELOADED]);
    standby.restart();
    let mut reader = standby.connect("shop");
    standby.wait_for_replay(&primary);
    assert!(state(&mut reader, "orders").starts_with("stale"));
    assert!(pids(&mut db, LAUNCHER).is_empty() && pids(&mut reader, LAUNCHER).is_empty());
    standby.promote();
    wait_until_retrained(&mut reader, "orders", 4000);
    assert_all_learned(&mut reader);
    assert!(state(&mut db, "orders").starts_with("stale"));
}

#[test]
fn the_launcher_logs_when_no_worker_slot_is_free() {
    let settings = [
        ("max_worker_processes", "1"),
        ("max_logical_replication_workers", "0"),
    ];
    let server = server(&[
        PRELOADED,
        ("monom.refresh_interval", "1"),
        settings[0],
        settings[1],
    ]);
    wait_until("the launcher has complained", || {
        server.log().contains("monom could not start a worker")
    });
    assert_eq!(pids(&mut server.connect("postgres"), LAUNCHER).len(), 1);
}
