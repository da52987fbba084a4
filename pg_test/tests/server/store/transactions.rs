//! Training and dropping are transactional: commit, rollback, concurrent changes, cancel and crash.

use monom_pg_test::{Connection, Message, wait_until};

use crate::support::shop::*;

fn prepared_rows(db: &mut Connection) -> [f64; 2] {
    ["EXECUTE scan", "EXECUTE joined"].map(|statement| db.planned_rows(statement))
}

#[test]
fn training_and_dropping_commit_and_roll_back_for_prepared_statements_too() {
    for preloaded in ["", "monom"] {
        let server = server(&[("shared_preload_libraries", preloaded)]);
        let mut db = server.create_database("shop");
        db.run(TABLES);
        let mut other = server.connect("shop");
        other.run(&format!("PREPARE scan AS {SCAN}; PREPARE joined AS {JOIN}"));
        let before = prepared_rows(&mut other);

        db.run(&format!("BEGIN; {}", train_joins()));
        assert_all_learned(&mut db);
        assert_eq!(prepared_rows(&mut other), before);
        db.run("ROLLBACK");
        assert_eq!([db.planned_rows(SCAN), db.planned_rows(JOIN)], before);
        assert_eq!(stored_counts(&mut db), [0, 0, 0]);

        db.run(&train_joins());
        let learned = [db.planned_rows(SCAN), db.planned_rows(JOIN)];
        assert_eq!(prepared_rows(&mut other), learned);
        assert_all_learned(&mut other);

        db.run("BEGIN; SAVEPOINT s; SELECT monom_drop('orders')");
        assert_postgres(&mut db, SCAN);
        assert_eq!(prepared_rows(&mut other), learned);
        db.run("ROLLBACK TO s");
        assert_all_learned(&mut db);
        db.run(&format!(
            "SELECT monom_drop_joins({JOIN_CONDITION}); COMMIT"
        ));
        assert_eq!(prepared_rows(&mut other), [learned[0], before[1]]);
        db.run("SELECT monom_drop('orders'), monom_drop('customers')");
        assert_eq!(prepared_rows(&mut other), before);
        assert_eq!(stored_counts(&mut db), [0, 0, 0]);
    }
}

#[test]
fn two_phase_commit_and_read_only_transactions_behave_as_for_ddl() {
    let server = server(&[("max_prepared_transactions", "1")]);
    let mut db = server.create_database("shop");
    db.run(TABLES);
    for call in [
        &train("orders"),
        &train_joins(),
        "SELECT monom_drop('orders')",
        "SELECT monom_import('orders', '')",
    ] {
        assert_eq!(
            db.error(&format!("BEGIN READ ONLY; {call}")).sqlstate,
            "25006"
        );
        db.run("ROLLBACK");
    }
    db.run(&format!(
        "BEGIN ISOLATION LEVEL SERIALIZABLE; {} PREPARE TRANSACTION 'x'",
        train_joins()
    ));
    assert_postgres(&mut db, SCAN);
    db.run("COMMIT PREPARED 'x'");
    assert_all_learned(&mut db);
}

#[test]
fn concurrent_changes_to_the_same_models_are_serialised() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(TABLES);
    let mut after = |first: &str, second: &str| {
        db.run(&format!("BEGIN; {first}"));
        let waiting = Running::start(server.connect("shop"), second);
        waiting.wait_until_blocked(&mut db);
        db.run("COMMIT");
        (waiting.finish().1, stored_counts(&mut db))
    };
    // The second finds the join that the first learned, and keeps it.
    let (result, counts) = after(&train_joins(), &train("customers"));
    assert!(
        result.is_ok() && counts == [2, 1, 2],
        "{result:?} {counts:?}"
    );
    assert_all_learned(&mut server.connect("shop"));

    let repeatable = format!(
        "BEGIN ISOLATION LEVEL REPEATABLE READ; {} COMMIT",
        train("orders")
    );
    let (result, counts) = after(&train("customers"), &repeatable);
    assert_eq!(
        (&*Message::of(result).sqlstate, counts),
        ("40001", [2, 1, 2])
    );

    // Nor does it bring back what the first dropped.
    let (result, counts) = after("SELECT monom_drop('customers')", &train("orders"));
    assert!(
        result.is_ok() && counts == [1, 0, 1],
        "{result:?} {counts:?}"
    );
    assert_learned(&mut server.connect("shop"), SCAN);
}

#[test]
fn writes_go_on_during_training_and_it_waits_for_ddl_that_came_first() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!("{TABLES} {GATE} {CLOSE_GATE}"));
    let training = Running::start(server.connect("shop"), &train_joins());
    training.wait_until_blocked(&mut db);
    db.run("SET lock_timeout = '20s'; INSERT INTO orders SELECT * FROM orders LIMIT 50; DELETE FROM orders WHERE a = 3");
    db.run("VACUUM orders");
    db.run(OPEN_GATE);
    training.succeed();
    db.run("ALTER TABLE orders DROP note");
    assert_eq!(
        db.value::<i64>("SELECT rows FROM monom_models WHERE relation = 'orders'::regclass"),
        2000
    );
    assert_learned(&mut server.connect("shop"), SCAN);

    db.run("BEGIN; DROP TABLE orders");
    let late = Running::start(server.connect("shop"), &train("customers"));
    late.wait_until_blocked(&mut db);
    db.run("COMMIT");
    late.succeed();
    assert_eq!(stored_counts(&mut db), [1, 0, 1]);
}

#[test]
fn a_first_training_never_fails_a_concurrent_index_build() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!("{TABLES} {GATE} {CLOSE_GATE}"));
    let training = Running::start(server.connect("shop"), &train("orders"));
    training.wait_until_blocked(&mut db);
    let indexing = Running::start(
        server.connect("shop"),
        "CREATE INDEX CONCURRENTLY ON orders (a)",
    );
    indexing.wait_until(&mut db, "wait_event = 'virtualxid'");
    db.run(OPEN_GATE);
    assert_eq!(warnings(&mut training.succeed()), []);
    indexing.succeed();
    assert_eq!(state(&mut db, "orders"), "ready");
    assert_learned(&mut server.connect("shop"), SCAN);
}

#[test]
fn a_cancel_or_a_timeout_at_any_moment_leaves_the_old_model_and_a_working_connection() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    let old = export(&mut db, "orders");
    let settings =
        "SELECT current_user || current_setting('search_path') || current_setting('TimeZone')";
    let before: String = db.value(settings);
    let workload = format!("ARRAY['{SCAN}', '{JOIN}']");
    for call in [
        format!(
            "monom_train_joins({JOIN_CONDITION}, {workload}, queries => 100, epochs => 1, threads => 2)"
        ),
        format!("monom_train('orders', labels => 'sql', architecture => 'classic', {QUICK})"),
        "monom_score('orders', queries => 100, pairs => 100)".to_owned(),
    ] {
        // Time out ever later, and so in every phase, until the call has time to finish.
        let mut milliseconds = 1.0_f64;
        let mut stopped = 0;
        while let Err(error) = db.batch_execute(&format!(
            "BEGIN; SET LOCAL statement_timeout = {milliseconds:.0}; SELECT {call}"
        )) {
            assert_eq!(Message::of::<()>(Err(error)).sqlstate, "57014", "{call}");
            db.run("ROLLBACK");
            assert_eq!(db.value::<String>(settings), before);
            (milliseconds, stopped) = (milliseconds * 1.5 + 1.0, stopped + 1);
        }
        db.run("ROLLBACK");
        assert!(stopped > 0 && export(&mut db, "orders") == old);
        assert_all_learned(&mut db);
    }
    assert_eq!(warnings(&mut db), []);

    let mut observer = server.connect("shop");
    let endless = Running::start(db, &format!("SELECT monom_train('orders', {ENDLESS})"));
    endless.wait_until_reading(&mut observer, "orders");
    observer.run(&format!("SELECT pg_cancel_backend({})", endless.pid));
    let (mut db, result) = endless.finish();
    assert_eq!(Message::of(result).sqlstate, "57014");
    assert_all_learned(&mut db);
}

#[test]
fn the_old_model_is_intact_after_a_kill_or_a_termination() {
    let server = server(&[("log_min_messages", "notice")]);
    let mut db = trained(&server, "shop");
    let old = export(&mut db, "orders");
    let fitting = |db: &mut Connection| {
        let logged = server.log().len();
        let running = Running::start(
            server.connect("shop"),
            &format!("SELECT monom_train('orders', {ENDLESS}, threads => 2)"),
        );
        running.wait_until_reading(db, "orders");
        wait_until("the network is being fitted", || {
            server.log()[logged..].contains("NOTICE:  training: ")
        });
        running
    };
    let terminated = fitting(&mut db);
    db.run(&format!("SELECT pg_terminate_backend({})", terminated.pid));
    assert!(terminated.finish().1.is_err());
    assert_eq!(export(&mut db, "orders"), old);

    // Crash while one backend has written new models without committing, and another is in mid-training.
    db.run(&format!(
        "CREATE TABLE copy AS TABLE orders; {}",
        train("copy")
    ));
    let old_copy = export(&mut db, "copy");
    let mut written = server.connect("shop");
    written.run("BEGIN; SELECT monom_train('copy', queries => 100, epochs => 1, seed => 5)");
    db.run("CHECKPOINT");
    server.kill_backend(fitting(&mut db).pid);
    let mut db = server.connect("shop");
    assert_all_learned(&mut db);
    assert!(export(&mut db, "orders") == old && export(&mut db, "copy") == old_copy);
}
