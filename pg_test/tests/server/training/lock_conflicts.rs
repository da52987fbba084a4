//! Training cancels itself rather than block DDL, and with it the queries that queue behind the DDL.

use std::process::Stdio;

use monom_pg_test::{Message, wait_until};

use crate::support::shop::*;

/// A lock timeout that is long enough for any machine, and is reached only if training keeps its locks.
const LONG_LOCK_TIMEOUT: &str = "SET lock_timeout = '60s'";

#[test]
fn training_yields_to_ddl_in_a_scan_and_while_fitting_and_keeps_the_old_model() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run(&format!(
        "{LONG_LOCK_TIMEOUT}; CREATE TABLE events (LIKE orders) PARTITION BY LIST (a); CREATE TABLE rest PARTITION OF events DEFAULT;
         INSERT INTO events TABLE orders; CREATE TABLE other AS TABLE customers"
    ));
    let old = export(&mut db, "orders");
    let endless = |table: &str| format!("SELECT monom_train('{table}', {ENDLESS})");
    let in_mid_scan = format!("{GATE} {CLOSE_GATE}");
    for (before, training, read, command) in [
        (
            "SELECT",
            endless("orders"),
            "customers",
            "ALTER TABLE customers ADD x int",
        ),
        (
            "SELECT",
            endless("orders"),
            "customers_pkey",
            "REINDEX INDEX customers_pkey",
        ),
        ("SELECT", endless("events"), "rest", "TRUNCATE rest"),
        (
            "SELECT",
            train("other") + &endless("orders"),
            "orders",
            "DROP TABLE other",
        ),
        (
            "SELECT",
            "SELECT monom_score('orders', queries => 200000, pairs => 200000)".to_owned(),
            "orders",
            "LOCK orders",
        ),
        (
            &*in_mid_scan,
            train_joins(),
            "customers",
            "ALTER TABLE customers DROP x",
        ),
    ] {
        db.run(before);
        let running = Running::start(server.connect("shop"), &training);
        running.wait_until_reading(&mut db, read);
        db.run(&format!("BEGIN; {command}; COMMIT"));
        let (mut trainer, result) = running.finish();
        let error = Message::of(result);
        assert!(
            error.sqlstate == "55P03" && error.message.contains("gave way"),
            "{command}: {error:?}"
        );
        trainer.run("SELECT pg_sleep(0.1)");
        assert!(export(&mut trainer, "orders") == old, "{command}");
    }
}

#[test]
fn training_yields_while_it_waits_for_a_migration_that_then_needs_its_other_table() {
    let server = server(&[("deadlock_timeout", "60s")]);
    let mut db = trained(&server, "shop");
    db.run(&format!("{LONG_LOCK_TIMEOUT}; BEGIN; LOCK customers"));
    let training = Running::start(server.connect("shop"), &train("orders"));
    training.wait_until_blocked(&mut db);
    db.run("ALTER TABLE orders ADD x int; COMMIT");
    assert_eq!(Message::of(training.finish().1).sqlstate, "55P03");
}

#[test]
fn a_transaction_that_has_written_to_the_table_is_not_failed() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run("BEGIN; INSERT INTO orders SELECT * FROM orders LIMIT 1");
    let altering = Running::start(server.connect("shop"), "ALTER TABLE orders ADD x int");
    altering.wait_until_blocked(&mut db);
    db.run("SELECT monom_train('orders', queries => 2000); COMMIT");
    altering.succeed();
}

#[test]
fn the_trainer_yields_to_ddl_too() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    let old = export(&mut db, "orders");
    let trainer = server
        .command("monom-trainer", "shop")
        .args(["train", "orders", "--epochs=10000", "--batch-size=1"])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    wait_until("the trainer reads the table", || {
        db.value("SELECT EXISTS (SELECT FROM pg_locks WHERE relation = 'orders'::regclass)")
    });
    db.run(&format!(
        "{LONG_LOCK_TIMEOUT}; ALTER TABLE orders ADD x int"
    ));
    let ended = trainer.wait_with_output().unwrap();
    assert_eq!(ended.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&ended.stderr).contains("gave way"));
    assert!(export(&mut db, "orders") == old);
}
