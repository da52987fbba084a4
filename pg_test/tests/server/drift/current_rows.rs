//! Estimates follow a table's current rows: new rows count before ANALYZE, and a stale model keeps serving.

use monom_pg_test::{Connection, Server, wait_until};

use crate::support::estimates::Estimates;
use crate::support::shop::postgres_rows;

const JOBS: &str = "
    CREATE TABLE jobs (id integer, tenant integer, region integer, status text, note text);
    INSERT INTO jobs SELECT n, n % 20, n % 20 / 2, 'done', 'n' || n % 3 FROM generate_series(1, 40000) n";
const NEW_TENANT: &str =
    "INSERT INTO jobs SELECT n, 21, 3, 'done', 'n1' FROM generate_series(40001, 41000) n";
const CORRELATED: &str = "jobs WHERE tenant = 4 AND region = 2";

fn server() -> Server {
    Server::with_settings(&[("autovacuum", "off")])
}

fn trained(server: &Server) -> Connection {
    let mut db = server.create_database("jobs");
    db.run(JOBS);
    db.learn("jobs");
    db
}

#[test]
fn a_new_tenant_and_a_burst_of_a_new_status_are_seen_at_once() {
    let server = server();
    let mut db = trained(&server);
    db.run(NEW_TENANT);
    for connection in [&mut db, &mut server.connect("jobs")] {
        for filter in [
            "tenant = 21",
            "tenant = 21 AND region = 3",
            "tenant > 20 OR region = 99",
        ] {
            connection.assert_near(&format!("jobs WHERE {filter}"));
        }
        connection.assert_near("jobs WHERE tenant = 21 AND region = 4");
    }
    // VACUUM frees space, so that the updated rows land on the same pages as the trained rows.
    db.run("DELETE FROM jobs WHERE id % 10 = 0");
    db.run("VACUUM jobs");
    db.run("UPDATE jobs SET status = 'queued' WHERE id % 10 = 1 AND id < 20000");
    db.assert_near("jobs WHERE status = 'queued'");
    db.assert_near("jobs WHERE status = 'queued' AND tenant = 11");
    db.assert_near(CORRELATED);
}

#[test]
fn a_filter_that_no_trained_row_can_pass_still_applies_in_full_to_new_rows() {
    let server = server();
    let mut db = trained(&server);
    db.run("INSERT INTO jobs SELECT n, n % 997, 3, 'new' || n % 5, 'n1' FROM generate_series(40001, 80000) n");
    for wide in [
        "status = 'new1' AND id > 0",
        "status = 'new1' AND id > 0 AND tenant = 5",
        "(status = 'new1' AND tenant = 5 OR status = 'new1' AND region = 4)",
    ] {
        let mut rows =
            |filter: &str| db.planned_rows(&format!("SELECT * FROM jobs WHERE {filter}"));
        // Every row with that status passes the pattern, which no trained status does.
        assert_eq!(
            rows(&format!("{wide} AND status LIKE '%1%'")),
            rows(wide),
            "{wide}"
        );
    }
}

#[test]
fn new_values_are_seen_again_once_their_type_is_no_longer_locked() {
    let server = server();
    let mut db = server.create_database("shapes");
    db.run(
        "CREATE TABLE pair (x integer, y integer); CREATE TABLE shapes (id integer, corner pair);
         INSERT INTO shapes SELECT n, ROW(n % 3, n % 2)::pair FROM generate_series(1, 20000) n; ANALYZE shapes;
         SELECT monom_train('shapes', columns => '{id,corner}', epochs => 1)",
    );
    let filter = "shapes WHERE corner = '(9,9)'::pair";
    db.run(&format!(
        "PREPARE new AS SELECT * FROM {filter}; EXPLAIN EXECUTE new"
    ));
    db.run("INSERT INTO shapes SELECT n, '(9,9)' FROM generate_series(1, 2000) n");
    let mut other = server.connect("shapes");
    other.run("BEGIN; LOCK TABLE pair");
    db.run("SET lock_timeout = '10s'; DISCARD PLANS; EXPLAIN EXECUTE new");
    other.run("COMMIT");
    db.assert_near(filter);
}

#[test]
fn a_standby_sees_new_rows() {
    let server = server();
    trained(&server).run(NEW_TENANT);
    let standby = server.standby();
    standby
        .connect("jobs")
        .assert_near("jobs WHERE tenant = 21");
}

#[test]
fn new_rows_are_hidden_from_those_who_may_not_read_them() {
    let server = server();
    let mut db = trained(&server);
    db.run(NEW_TENANT);
    db.assert_near("jobs WHERE tenant = 21");
    db.run(
        "CREATE ROLE clerk; GRANT SELECT ON jobs TO clerk; ALTER TABLE jobs ENABLE ROW LEVEL SECURITY;
         CREATE POLICY some_rows ON jobs USING (region <> 3); SET ROLE clerk",
    );
    let query = "SELECT * FROM jobs WHERE tenant = 21";
    assert_eq!(db.planned_rows(query), postgres_rows(&mut db, query));
}

#[test]
fn partitions_show_their_new_rows_and_a_dropped_one_leaves_the_others_served() {
    let server = server();
    let mut db = server.create_database("jobs");
    db.run(&format!(
        "{JOBS}; CREATE TABLE parts (LIKE jobs) PARTITION BY RANGE (id);
         CREATE TABLE old PARTITION OF parts FOR VALUES FROM (0) TO (15000);
         CREATE TABLE recent PARTITION OF parts FOR VALUES FROM (15000) TO (50000); INSERT INTO parts TABLE jobs"
    ));
    db.learn("parts");
    db.run(&NEW_TENANT.replace("jobs", "parts"));
    db.assert_near("parts WHERE tenant = 21");
    db.run("DROP TABLE old");
    let mut db = server.connect("jobs");
    assert_eq!(db.model_state("parts").state, "stale");
    db.assert_near(&CORRELATED.replace("jobs", "parts"));
}

#[test]
fn a_stale_model_serves_unless_the_fraction_is_set_or_little_of_its_table_is_left() {
    let server = server();
    let mut db = trained(&server);
    db.run(
        "INSERT INTO jobs SELECT n, 20 + n % 20, 10 + n % 20 / 2, 'done', repeat('long', 50) FROM generate_series(40001, 80000) n;
         ANALYZE jobs",
    );
    assert_eq!(db.model_state("jobs").state, "stale");
    db.assert_near(CORRELATED);
    db.assert_near("jobs WHERE tenant = 24 AND region = 12");
    db.assert_near("jobs WHERE tenant = 4 AND region = 2 AND note = 'n1'");
    db.run("SET monom.stale_fraction = 0.2");
    db.assert_fallback("jobs WHERE tenant = 4", "the model is stale");
    db.run("RESET monom.stale_fraction");
    db.assert_near(CORRELATED);
    db.run(&format!(
        "TRUNCATE jobs; {}",
        JOBS.split_once(';').unwrap().1
    ));
    db.assert_fallback("jobs WHERE tenant = 4", "the model is stale");
}

#[test]
fn estimates_follow_deleted_ranges_and_updated_statuses() {
    let server = server();
    let mut db = trained(&server);
    db.run("DELETE FROM jobs WHERE id <= 12000; UPDATE jobs SET status = 'archived' WHERE tenant < 5; ANALYZE jobs");
    for filter in [
        "id <= 14000",
        "id > 30000",
        "status = 'done' AND tenant < 6",
        "status = 'archived' AND region = 1",
    ] {
        db.assert_near(&format!("jobs WHERE {filter}"));
    }
}

#[test]
fn updating_one_row_many_times_makes_nothing_stale() {
    let server = server();
    let mut db = server.create_database("jobs");
    db.run(&JOBS.replace("40000", "10000"));
    db.run("CREATE INDEX ON jobs (id)");
    db.learn("jobs");
    db.run("DO $$BEGIN FOR n IN 1..2100 LOOP UPDATE jobs SET note = 'n' || n WHERE id = 1; END LOOP; END$$");
    assert_eq!(db.model_state("jobs").state, "ready");
    db.run("UPDATE jobs SET note = '' WHERE id <= 2100");
    assert_eq!(db.model_state("jobs").state, "stale");
}

#[test]
fn a_sample_does_not_outlast_the_transactions_that_it_saw() {
    let server = server();
    let mut db = server.create_database("jobs");
    // A sample reads all of a table of this size, and so can prove that no row is left.
    db.run(&JOBS.replace("40000", "10000"));
    db.learn("jobs");
    for [begin, undo] in [
        ["BEGIN", "ROLLBACK"],
        ["BEGIN; SAVEPOINT s", "ROLLBACK TO s"],
    ] {
        db.run(&format!("{begin}; DELETE FROM jobs WHERE tenant = 4"));
        assert!(db.planned_rows(&format!("SELECT FROM {CORRELATED}")) < 25.0);
        db.run(undo);
        db.assert_near(CORRELATED);
        db.run("ROLLBACK");
    }
    db.run("SET track_counts = off");
    db.run(&format!("BEGIN; {NEW_TENANT}"));
    let (mut other, query) = (server.connect("jobs"), "SELECT FROM jobs WHERE tenant = 21");
    assert!(other.planned_rows(query) < 100.0);
    db.run("COMMIT");
    wait_until("the commit shows", || other.planned_rows(query) > 500.0);
}
