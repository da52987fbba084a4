//! Tables that change after training: new values, staleness and refreshing.

use monom_pg_test::{Connection, Run, wait_until};

use crate::support::estimates::{Estimates, QUICKLY};
use crate::support::shop::{server, warnings};

const ROWS: u32 = 10_000;

fn insert(table: &str, first: u32, last: u32) -> String {
    format!(
        "INSERT INTO {table} SELECT n, date '2024-01-01' + n / 50, 'k' || lpad(n::text, 6, '0'), n % 20, n % 20 / 2
         FROM generate_series({first}, {last}) n"
    )
}

const COLUMNS: &str = "(id integer, day date, code text, sensor integer, site integer)";

fn load(db: &mut Connection, table: &str) {
    db.run(&format!(
        "CREATE TABLE {table} {COLUMNS}; {}",
        insert(table, 1, ROWS)
    ));
}

/// Makes the backend flush its counts of changed rows now, rather than within a second or so.
fn flush_statistics(db: &mut Connection) {
    db.run("SELECT pg_stat_force_next_flush()");
    db.run("SELECT");
}

#[track_caller]
fn assert_state(db: &mut Connection, table: &str, state: &str, fraction: f64) {
    let found = db.model_state(table);
    assert!(
        found.state == state && (found.changed_fraction - fraction).abs() < 0.02,
        "{found:?}, not {state} at {fraction}"
    );
}

#[test]
fn keys_past_the_maximum_are_found_with_or_without_analyze() {
    let server = server(&[]);
    let mut db = server.create_database("appended");
    load(&mut db, "analysed");
    db.learn("analysed");
    load(&mut db, "never");
    db.run(&format!(
        "SELECT monom_train('never', {QUICKLY}); CREATE TABLE parts {COLUMNS} PARTITION BY RANGE (day);
         CREATE TABLE old PARTITION OF parts FOR VALUES FROM (MINVALUE) TO ('2024-06-01');
         CREATE TABLE present PARTITION OF parts FOR VALUES FROM ('2024-06-01') TO ('2024-08-01');
         CREATE TABLE future PARTITION OF parts FOR VALUES FROM ('2024-08-01') TO (MAXVALUE); {}",
        insert("parts", 1, ROWS)
    ));
    db.learn("parts");
    for table in ["analysed", "never", "parts"] {
        db.run(&insert(table, ROWS + 1, ROWS + 1500));
        flush_statistics(&mut db);
        for step in ["SELECT", &format!("ANALYZE {table}")] {
            db.run(step);
            let mut db = server.connect("appended");
            for test in [
                "id > 10000",
                "id > 10700 AND sensor = 7 AND site = 3",
                "id BETWEEN 9000 AND 9500",
                "day >= '2024-07-25'",
                "day >= '2024-03-01' AND day < '2024-03-02'",
                "sensor = 7 AND site = 3",
            ] {
                db.assert_near(&format!("{table} WHERE {test}"));
            }
            let all = db.unrounded_rows(&format!("{table} WHERE sensor >= 0"));
            assert!(
                (all / 11_500.0 - 1.0).abs() < 0.05,
                "{table} has {all} rows after {step}"
            );
        }
    }
    db.assert_near("analysed WHERE code > 'k010000'");
}

#[test]
fn new_categories_and_nulls_are_found_once_analysed() {
    let server = server(&[]);
    let mut db = server.create_database("categories");
    let rows = |range: &str, kinds: u32, state: &str, note: &str| {
        format!(
            "SELECT n AS id, 'k' || n % {kinds} AS kind, n % {kinds} / 2 AS family, {state} AS state, {note} AS note,
               n % 97 AS account, jsonb_build_object('v', 'v' || n % {kinds}) AS doc FROM generate_series({range}) n"
        )
    };
    db.run(&format!(
        "CREATE TABLE t AS {}; CREATE INDEX ON t ((doc ->> 'v'))",
        rows(
            "1, 10000",
            6,
            "CASE WHEN n % 499 = 0 THEN 'open' ELSE 'done' END",
            "n % 7"
        )
    ));
    db.learn("t");
    db.run(&format!(
        "INSERT INTO t {}; ANALYZE t",
        rows("10001, 11500", 8, "'open'", "nullif(n % 13, 3) % 7")
    ));
    for test in [
        "kind = 'k7'",
        "kind IN ('k6', 'k7') AND family = 3",
        "kind = 'k7' AND id > 10000",
        "kind = 'k7' AND account < 30",
        "kind = 'k1' AND family = 0 AND id > 10000",
        "kind = 'k7' OR note IS NULL",
        "kind LIKE 'k7%'",
        "kind = 'never'",
        "kind = 'k1' AND family = 2 AND id <= 10000",
        "doc ->> 'v' = 'v7'",
        "note IS NULL",
        "state = 'open' AND id > 10500",
    ] {
        db.assert_near(&format!("t WHERE {test}"));
    }
}

#[test]
fn updates_bring_new_values_but_no_new_keys() {
    let server = server(&[]);
    let mut db = server.create_database("updated");
    load(&mut db, "t");
    db.run("ALTER TABLE t ADD deleted_at date, ADD gone boolean DEFAULT false");
    db.learn("t");
    db.run("UPDATE t SET deleted_at = day + 9, gone = true WHERE id % 11 = 0");
    db.assert_near("t WHERE id > 10000");
    db.run("ANALYZE t");
    for test in [
        "gone AND deleted_at IS NOT NULL",
        "gone AND deleted_at < '2024-03-01'",
        "gone AND site = 3",
    ] {
        db.assert_near(&format!("t WHERE {test}"));
    }
}

#[test]
fn a_model_is_stale_until_it_is_refreshed() {
    let server = server(&[]);
    let mut db = server.create_database("stale");
    for table in ["t", "emptied", "untouched"] {
        load(&mut db, table);
        db.run(&format!(
            "ANALYZE {table}; SELECT monom_train('{table}', '{{sensor, site}}', seed => 5, {QUICKLY})"
        ));
    }
    db.run("DELETE FROM t WHERE id <= 1000");
    assert_state(&mut db, "t", "ready", 0.1);
    db.run("SET monom.stale_fraction = 0.05");
    assert_state(&mut db, "t", "stale", 0.1);
    db.run("RESET monom.stale_fraction; UPDATE t SET site = 0 WHERE id > 8000; TRUNCATE emptied");
    flush_statistics(&mut db);
    let mut other = server.connect("stale");
    assert_state(&mut other, "t", "stale", 0.3);
    assert_state(&mut other, "emptied", "stale", 1.0);
    other.assert_near("t WHERE sensor = 7 AND site = 0");
    other.run("SET monom.stale_fraction = 0.2");
    other.assert_fallback("t WHERE sensor = 7", "the model is stale");

    // An open transaction that has read and written the table does not hold the refresh up.
    let trained_at =
        "SELECT trained_at::text FROM monom_models WHERE relation = 'untouched'::regclass";
    let before: String = db.value(trained_at);
    other.run("BEGIN; SELECT count(*) FROM t; UPDATE t SET code = '' WHERE id = 5000");
    db.run("SET lock_timeout = '60s'");
    db.take_notices();
    db.run("CALL monom_refresh()");
    other.run("COMMIT");
    let warnings = warnings(&mut db);
    assert!(
        warnings
            .iter()
            .any(|warning| warning.message.contains("emptied"))
    );
    assert_state(&mut other, "t", "ready", 0.0);
    assert_eq!(db.value::<String>(trained_at), before);
    assert_eq!(db.learned_columns("t"), ["sensor", "site"]);
    assert!(db.value::<bool>("SELECT bool_and(options ->> 'seed' = '5') FROM monom_models"));
    other.assert_near("t WHERE sensor = 7 AND site = 0");
}

#[test]
fn reads_and_writes_go_on_during_a_refresh() {
    let server = server(&[]);
    let mut db = server.create_database("busy");
    load(&mut db, "t");
    // Training waits inside this function for as long as the test holds the lock.
    db.run(&format!(
        "CREATE FUNCTION gate(n integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS
           'BEGIN IF n % {ROWS} = 1 THEN PERFORM pg_advisory_xact_lock_shared(1); END IF; RETURN n % 2; END';
         SELECT monom_train('t', '{{site, gate(id)}}', {QUICKLY})"
    ));
    db.run(&insert("t", ROWS + 1, ROWS + 3000));
    db.run("SELECT pg_advisory_lock(1); SET lock_timeout = '60s'");
    let mut refresher = server.connect("busy");
    let refresh = std::thread::spawn(move || refresher.run("CALL monom_refresh()"));
    wait_until("the refresh is under way", || {
        db.value("SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)")
    });
    db.run("UPDATE t SET site = 1 WHERE id = 2; DELETE FROM t WHERE id = 3");
    assert_eq!(db.true_rows("SELECT FROM t WHERE site >= 0"), 12_999.0);
    db.run("SELECT pg_advisory_unlock(1)");
    refresh.join().unwrap();
    assert_state(&mut db, "t", "ready", 0.0);
}

#[test]
fn loading_just_before_training_is_not_change() {
    let server = server(&[]);
    let mut db = server.create_database("loaded");
    let train =
        |table: &str| format!("SELECT monom_train('{table}', '{{sensor, site}}', {QUICKLY})");
    db.run("BEGIN");
    load(&mut db, "same_transaction");
    db.run(&format!(
        "UPDATE same_transaction SET site = 1; {}; COMMIT",
        train("same_transaction")
    ));

    // A backend flushes no statistics while in a transaction, so the loader's counts arrive after training.
    let mut loader = server.connect("loaded");
    db.run(&format!(
        "CREATE TABLE by_another {COLUMNS}; CREATE TABLE reloaded {COLUMNS}"
    ));
    db.run(&format!(
        "{0}; TRUNCATE reloaded; {0}; {1}",
        insert("reloaded", 1, ROWS),
        train("reloaded")
    ));
    flush_statistics(&mut loader);
    loader.run(&format!(
        "BEGIN; {}; COMMIT; BEGIN",
        insert("by_another", 1, ROWS)
    ));
    db.run(&train("by_another"));
    loader.run("COMMIT");
    flush_statistics(&mut loader);
    flush_statistics(&mut db);
    for step in ["SELECT", "VACUUM ANALYZE", "VACUUM FULL"] {
        db.run(step);
        for table in ["same_transaction", "by_another", "reloaded"] {
            println!("{table} after {step}");
            assert_state(&mut server.connect("loaded"), table, "ready", 0.0);
        }
    }
}

#[test]
fn a_restore_is_not_change() {
    let server = server(&[]);
    let mut db = server.create_database("original");
    load(&mut db, "t");
    db.run(&format!(
        "CREATE TABLE parts {COLUMNS} PARTITION BY LIST (site); CREATE TABLE few PARTITION OF parts FOR VALUES IN (1);
         CREATE TABLE rest PARTITION OF parts DEFAULT; INSERT INTO parts TABLE t; CREATE MATERIALIZED VIEW m AS TABLE t"
    ));
    let tables = ["t", "parts", "m"];
    tables.iter().for_each(|table| drop(db.learn(table)));
    server
        .command("pg_dump", "original")
        .args(["--format=custom", "--file=dump"])
        .succeed();
    let mut copy = server.create_plain_database("copy");
    server
        .command("pg_restore", "copy")
        .args(["--dbname=copy", "--exit-on-error", "dump"])
        .succeed();
    let counted = "SELECT n_tup_ins > 0 FROM pg_stat_user_tables WHERE relname = 't'";
    wait_until("the restore has reported its rows", || copy.value(counted));
    for step in ["SELECT", "ANALYZE"] {
        copy.run(step);
        for table in tables {
            assert_state(&mut copy, table, "ready", 0.0);
            server
                .connect("copy")
                .assert_near(&format!("{table} WHERE sensor = 7 AND site = 3"));
        }
    }
    copy.run("UPDATE t SET site = 0 WHERE id <= 3000");
    assert_state(&mut copy, "t", "stale", 0.3);
}

#[test]
fn on_a_standby_or_after_a_statistics_reset_staleness_is_judged_by_table_size() {
    let primary = server(&[]);
    let mut db = primary.create_database("replicated");
    load(&mut db, "t");
    flush_statistics(&mut db);
    db.learn("t");
    let standby = primary.standby();
    let on_standby = || {
        standby.wait_for_replay(&primary);
        standby.connect("replicated")
    };
    on_standby().assert_near("t WHERE sensor = 7 AND site = 3");

    db.run("UPDATE t SET site = site WHERE id <= 3000; ANALYZE t");
    flush_statistics(&mut db);
    assert_state(&mut db, "t", "stale", 0.3);
    assert_state(&mut on_standby(), "t", "ready", 0.0);
    db.run("SELECT pg_stat_reset()");
    assert_state(&mut db, "t", "ready", 0.0);

    db.run(&format!(
        "{}; ANALYZE t",
        insert("t", ROWS + 1, ROWS + 1000)
    ));
    assert_state(&mut on_standby(), "t", "ready", 0.1);
    on_standby().assert_near("t WHERE id > 10000");
    // After the reset, the counters are used again as they grow.
    db.run("UPDATE t SET site = site WHERE id <= 2000; ANALYZE t");
    assert_state(&mut db, "t", "stale", 0.3);
    db.run(&format!(
        "{}; ANALYZE t",
        insert("t", ROWS + 1001, ROWS + 2500)
    ));
    assert_state(&mut on_standby(), "t", "stale", 0.25);
    assert_eq!(on_standby().error("CALL monom_refresh()").sqlstate, "25006");
    db.run("CALL monom_refresh()");
    assert_state(&mut on_standby(), "t", "ready", 0.0);
}
