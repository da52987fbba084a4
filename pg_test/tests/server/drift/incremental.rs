//! Incremental refresh: reading only the appended rows, and no other table.

use monom_pg_test::Connection;

use crate::support::shop::*;

const READINGS: &str = "
    CREATE TABLE sensors AS SELECT n AS id, n / 10 AS site FROM generate_series(0, 199) n;
    CREATE TABLE readings AS
    SELECT n AS id, CASE WHEN n % 2 = 0 THEN n % 10 ELSE n % 200 END AS sensor, n % 20 AS a, 'kind ' || n % 20 AS b
    FROM generate_series(1, 40000) n;
    ANALYZE";
const APPEND: &str = "
    INSERT INTO readings SELECT n, n % 10, 20 + n % 5, 'kind ' || 20 + n % 5 FROM generate_series(40001, 50000) n";

/// Refreshes, and returns the rows read of `readings` and `sensors`. A refresh makes about seven passes.
fn rows_read_by_refresh(db: &mut Connection) -> [i64; 2] {
    let read = |db: &mut Connection| {
        db.run("SELECT pg_stat_force_next_flush()");
        ["readings", "sensors"].map(|table| {
            db.value::<i64>(&format!(
                "SELECT seq_tup_read FROM pg_stat_user_tables WHERE relname = '{table}'"
            ))
        })
    };
    let before = read(db);
    assert!(state(db, "readings").starts_with("stale"));
    db.run("CALL monom_refresh()");
    assert_eq!(state(db, "readings"), "ready");
    let after = read(db);
    [after[0] - before[0], after[1] - before[1]]
}

fn trained_readings(db: &mut Connection) {
    db.run(READINGS);
    db.run("SELECT pg_stat_force_next_flush()");
    db.run(&format!(
        "SELECT monom_train_joins('{{readings.sensor = sensors.id}}', {QUICK})"
    ));
}

#[test]
fn appended_rows_are_refreshed_incrementally_without_a_full_scan() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    trained_readings(&mut db);
    db.run(APPEND);
    let [readings, sensors] = rows_read_by_refresh(&mut db);
    assert!(
        readings < 10 * 10000 && sensors == 0,
        "{readings}, {sensors}"
    );
    assert_eq!(db.value::<i64>("SELECT max(rows) FROM monom_models"), 50000);

    let file = export(&mut db, "readings");
    import(&mut db, "readings", &file).unwrap();
    let mut db = server.connect("shop");
    for test in [
        "a = 22 AND b = 'kind 22'",
        "a = 7 AND b = 'kind 7'",
        "id > 45000 AND a >= 20",
        "id < 9000 AND a < 4",
    ] {
        assert!(
            db.q_error(&format!("SELECT FROM readings WHERE {test}")) < 1.15,
            "{test}"
        );
    }
    let joined = |max: u32| {
        format!(
            "SELECT FROM readings r JOIN sensors s ON sensor = s.id WHERE site = 0 AND a <= {max}"
        )
    };
    assert!(db.q_error(&joined(10)) < 1.5 && db.q_error(&joined(30)) < 1.5);
    let rows: Vec<_> = (0..30).map(|max| db.planned_rows(&joined(max))).collect();
    assert!(rows.is_sorted(), "{rows:?}");
}

#[test]
fn after_updates_a_refresh_scans_the_whole_table_but_no_other() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    trained_readings(&mut db);
    db.run("UPDATE readings SET a = 99, b = 'late' WHERE id > 30000");
    let [readings, sensors] = rows_read_by_refresh(&mut db);
    assert!(
        readings > 5 * 40000 && sensors == 0,
        "{readings}, {sensors}"
    );
    assert!(db.q_error("SELECT FROM readings WHERE a = 99 AND b = 'late' AND id <= 35000") < 1.1);
    assert!(db.q_error("SELECT FROM readings WHERE id > 30000 AND a < 20") < 2.0);
    assert_learned(
        &mut db,
        "SELECT FROM readings r JOIN sensors s ON sensor = s.id WHERE site = 0",
    );
}

#[test]
fn a_new_column_is_learned_at_the_next_refresh() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    trained_readings(&mut db);
    db.run(&format!(
        "{APPEND}; ALTER TABLE readings ADD c int DEFAULT 1"
    ));
    rows_read_by_refresh(&mut db);
    assert!(db.value::<bool>("SELECT bool_or('c' = ANY (columns)) FROM monom_models"));
}
