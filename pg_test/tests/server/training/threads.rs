//! Training's threads block the backend's signals, and end with the training.

use std::fs;

use monom_pg_test::{Connection, wait_until};

use crate::support::shop::*;

/// Returns the mask of blocked signals of each thread of a process, apart from its main thread.
fn extra_threads(pid: i32) -> Vec<u64> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task"))
        .unwrap()
        .map(Result::unwrap);
    let statuses = tasks
        .filter(|task| task.file_name() != *pid.to_string())
        .filter_map(|task| fs::read_to_string(task.path().join("status")).ok());
    let mask = |status: String| {
        u64::from_str_radix(&status.split_once("SigBlk:\t").unwrap().1[..16], 16).unwrap()
    };
    statuses.map(mask).collect()
}

#[track_caller]
fn assert_single_threaded(db: &mut Connection) {
    let pid = db.backend_pid();
    // The kernel lists a thread for a moment after it has been joined.
    wait_until("the backend has one thread", || {
        extra_threads(pid).is_empty()
    });
}

#[test]
fn threads_block_signals_and_end_with_the_training() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    for options in ["architecture => 'classic', hidden => 256", "hidden => 256"] {
        db.run(&format!(
            "SELECT monom_train_joins({JOIN_CONDITION}, {options}, queries => 100, epochs => 1, threads => 3)"
        ));
        assert_single_threaded(&mut db);
        let mut reader = server.connect("shop");
        reader.run(&format!(
            "{SCAN}; {JOIN}; SELECT monom_score('orders', queries => 20, pairs => 20)"
        ));
        assert_single_threaded(&mut reader);
    }

    let mut observer = server.connect("shop");
    let endless = Running::start(
        db,
        &format!("SELECT monom_train('orders', {ENDLESS}, threads => 3)"),
    );
    wait_until("the threads have started", || {
        extra_threads(endless.pid).len() == 3
    });
    // SIGHUP, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGTERM and SIGURG.
    let signals = [1, 2, 3, 10, 12, 14, 15, 23]
        .iter()
        .fold(0, |all, signal| all | 1 << (signal - 1));
    assert!(
        extra_threads(endless.pid)
            .iter()
            .all(|blocked| blocked & signals == signals)
    );
    observer.run(&format!("SELECT pg_cancel_backend({})", endless.pid));
    assert_single_threaded(&mut endless.finish().0);
}
