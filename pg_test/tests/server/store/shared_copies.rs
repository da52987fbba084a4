//! The files in which backends share one memory-mapped copy of each model.

use std::fs;

use monom_pg_test::{Connection, Run, Server};

use crate::support::estimates::Estimates;
use crate::support::manual::documented_sql;
use crate::support::shop::*;

/// Returns the copies that a backend has mapped. The backend reads its own `/proc/self/maps`, since the test may not.
fn mapped_copies(db: &mut Connection) -> Vec<String> {
    db.column(
        "SELECT substring(line FROM '\\d+ +/.*') FROM string_to_table(pg_read_file('/proc/self/maps', 0, 1000000), E'\\n') line
         WHERE line ~ 'pgsql_tmp_monom' ORDER BY 1",
    )
}

#[test]
fn backends_map_the_same_files_and_follow_a_new_training() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    let [mut first, mut second] = [(); 2].map(|()| server.connect("shop"));
    assert_all_learned(&mut first);
    assert_all_learned(&mut second);
    assert_eq!(mapped_copies(&mut first).len(), 3);
    assert_eq!(mapped_copies(&mut first), mapped_copies(&mut second));

    db.run(&format!(
        "UPDATE orders SET a = 7, b = 7 WHERE a < 4; ANALYZE orders; BEGIN; {}",
        train_joins()
    ));
    assert_all_learned(&mut db);
    db.run("ROLLBACK");
    assert!(
        server
            .connect("shop")
            .value::<bool>("SELECT bool_and(state <> 'unusable') FROM monom_models")
    );
    db.run(&train_joins());
    assert!(first.q_error(SCAN) < 1.1 && server.connect("shop").q_error(SCAN) < 1.1);

    let copies = copies_directory(&server, "shop");
    db.run("SELECT monom_drop('orders'); DROP TABLE customers");
    let left = ["models", "join_sets"].map(|kind| fs::read_dir(copies.join(kind)).unwrap().count());
    assert_eq!(left, [0, 0]);
}

#[test]
fn a_model_serves_when_no_copy_can_be_made() {
    let server = server(&[]);
    drop(trained(&server, "shop"));
    let _ = fs::remove_dir_all(copies_directory(&server, "shop"));
    fs::write(copies_directory(&server, "shop"), "in the way").unwrap();
    let mut db = server.connect("shop");
    assert_all_learned(&mut db);
    assert!(mapped_copies(&mut db).is_empty() && warnings(&mut db).is_empty());
}

/// Counts the shared copies in the data directory that contain `text`. The tables' own files are not searched.
fn count_copies_with(server: &Server, text: &str) -> usize {
    let mut find = server.command("find", "postgres");
    find.arg(server.data_directory()).args([
        "-path",
        "*pgsql_tmp*",
        "-type",
        "f",
        "-exec",
        "grep",
        "-q",
        text,
        "{}",
        ";",
        "-print",
    ]);
    find.succeed().stdout.lines().count()
}

#[test]
fn copies_are_removed_with_their_model_extension_or_database() {
    for preloaded in ["", "monom"] {
        let server = server(&[("shared_preload_libraries", preloaded)]);
        for (turn, (database, removal)) in [
            ("shop0", "DROP EXTENSION monom CASCADE"),
            ("shop1", "DROP SCHEMA public CASCADE"),
            ("shop2", "DROP OWNED BY alice CASCADE"),
            (
                "shop3",
                "BEGIN ISOLATION LEVEL SERIALIZABLE; DROP TABLE orders; COMMIT",
            ),
            (
                "shop4",
                &format!("DELETE FROM orders WHERE a = 7; {}", train("orders")),
            ),
            ("postgres", "DROP DATABASE shop5 WITH (FORCE)"),
        ]
        .into_iter()
        .enumerate()
        {
            let trained = format!("shop{turn}");
            drop(trained_by(&server, &trained, "alice"));
            assert_all_learned(&mut server.connect(&trained));
            assert_eq!(count_copies_with(&server, "Note 7"), 1, "before {removal}");
            server.connect(database).run(removal);
            assert_eq!(count_copies_with(&server, "Note 7"), 0, "{removal}");
        }
    }
}

#[test]
fn the_manuals_statement_purges_deleted_rows_and_learns_no_other_column() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run(&format!(
        "SELECT monom_train('orders', '{{note, lower(note)}}', {QUICK})"
    ));
    let holds_deleted = "SELECT position('Note 7' IN monom_export('orders')) > 0";
    let has_deleted = |db: &mut Connection| db.value::<bool>(holds_deleted);
    db.run("DELETE FROM orders WHERE note LIKE 'Note 7%'");
    assert!(has_deleted(&mut db));
    db.run(&documented_sql("security", "## Purging values"));
    assert!(!has_deleted(&mut db));
    assert_eq!(db.learned_columns("orders"), ["note", "lower(note)"]);
}

#[test]
fn a_standby_removes_its_copies_once_the_extension_is_gone() {
    let primary = server(&[]);
    let mut db = trained(&primary, "shop");
    assert_all_learned(&mut primary.connect("shop"));
    let standby = primary.standby();
    assert_eq!(count_copies_with(&standby, "Note 7"), 0);
    let mut reader = standby.connect("shop");
    assert_all_learned(&mut reader);
    assert_eq!(count_copies_with(&standby, "Note 7"), 1);
    db.run("DROP EXTENSION monom CASCADE");
    standby.wait_for_replay(&primary);
    reader.run(SCAN);
    assert_eq!(count_copies_with(&standby, "Note 7"), 0);
}

#[test]
fn a_standby_removes_the_copy_of_a_dropped_model() {
    let primary = server(&[]);
    let mut db = trained(&primary, "shop");
    let standby = primary.standby();
    assert_all_learned(&mut standby.connect("shop"));
    db.run("DROP TABLE orders");
    standby.wait_for_replay(&primary);
    // Make it look as if the interval between two searches for obsolete copies had passed.
    let _ = fs::remove_file(copies_directory(&standby, "shop").join("tidied"));
    standby
        .connect("shop")
        .run("SELECT FROM customers WHERE id < 5");
    assert_eq!(count_copies_with(&standby, "Note 7"), 0);
}

#[test]
fn a_copy_from_before_a_restart_is_not_trusted() {
    let server = server(&[]);
    drop(trained(&server, "shop"));
    assert_all_learned(&mut server.connect("shop"));
    let models = fs::read_dir(copies_directory(&server, "shop").join("models")).unwrap();
    server.stop();
    for copy in models.map(|entry| entry.unwrap().path()) {
        let mut torn = fs::read(&copy).unwrap();
        let half = torn.len() / 2;
        torn[half..].fill(0);
        fs::write(copy, torn).unwrap();
    }
    server.start_again();
    assert_all_learned(&mut server.connect("shop"));
}
