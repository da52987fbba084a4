//! Tests of the test harness, `monom_pg_test`, on which every other module relies.

use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};

use monom_pg_test::{Run, Server, plan_nodes, q_error};

const NUMBERS: &str =
    "CREATE TABLE numbers AS SELECT generate_series(1, 1000) AS n; ANALYZE numbers";

fn count(server: &Server) -> f64 {
    server.connect("postgres").true_rows("TABLE numbers")
}

#[test]
fn a_server_is_private_and_loads_the_built_library() {
    let server = Server::with_settings(&[("shared_preload_libraries", "monom")]);
    let mut db = server.connect("postgres");
    assert_eq!(db.value::<String>("SHOW listen_addresses"), "");
    let libraries: String = db.value("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'");
    assert!(libraries.contains("monom-test-"), "{libraries}");
    let mapped: String = db.value("SELECT pg_read_file('/proc/self/maps')");
    assert!(mapped.contains(&format!("{libraries}/monom.so")));
}

#[test]
fn a_panic_stops_and_removes_the_server() {
    let server = Server::start();
    let mut db = server.connect("postgres");
    let socket = server.directory().join(".s.PGSQL.5432");
    assert!(UnixStream::connect(&socket).is_ok());
    let failing_test = AssertUnwindSafe(move || server.connect("postgres").run("SELECT 1 / 0"));
    assert!(catch_unwind(failing_test).is_err());
    assert!(db.batch_execute("SELECT").is_err());
    assert!(!socket.parent().unwrap().exists());
}

#[test]
fn plans_errors_and_notices_are_read() {
    let server = Server::start();
    let mut db = server.create_plain_database("a \"name\"");
    db.run(NUMBERS);
    assert_eq!(db.planned_rows("TABLE numbers"), 1000.0);
    assert_eq!(db.q_error("SELECT * FROM numbers WHERE n % 2 = 0"), 100.0);
    assert_eq!(q_error(0.0, 4.0), 4.0);
    assert_eq!(
        plan_nodes(&db.plan("SELECT count(*) FROM numbers"))[1]["Node Type"],
        "Seq Scan"
    );

    let error =
        db.error("DO $$BEGIN RAISE NOTICE 'first'; RAISE 'second' USING HINT = 'third'; END$$");
    assert_eq!(
        [error.sqlstate, error.message, error.detail, error.hint],
        ["P0001", "second", "", "third"]
    );
    assert_eq!(db.take_notices()[0].message, "first");
    assert_eq!(db.take_notices(), []);
    assert!(server.log().contains("ERROR:  second"));
}

#[test]
fn clients_reach_the_server_by_socket_and_by_tcp() {
    let server = Server::with_tcp(&[]);
    let address = ["-Atc", "SELECT host(inet_server_addr())"];
    assert_eq!(
        server
            .command("psql", "postgres")
            .args(address)
            .succeed()
            .stdout,
        "\n"
    );
    let by_tcp = server
        .command("psql", "postgres")
        .env("PGHOST", "127.0.0.1")
        .args(address)
        .succeed();
    assert_eq!(by_tcp.stdout, "127.0.0.1\n");
    assert!(
        server
            .command("pg_dump", "absent")
            .fail()
            .stderr
            .contains("does not exist")
    );
}

#[test]
fn data_survives_crashes_and_an_upgrade() {
    let server = Server::start();
    let mut db = server.connect("postgres");
    db.run(NUMBERS);
    server.kill_backend(db.backend_pid());
    server.crash_and_recover();
    assert_eq!(
        server
            .log()
            .matches("automatic recovery in progress")
            .count(),
        2
    );
    server.restart();
    assert_eq!(count(&server.upgrade(&[])), 1000.0);
}

#[test]
fn a_standby_follows_until_it_is_promoted() {
    let primary = Server::start();
    let standby = primary.standby();
    primary.connect("postgres").run(NUMBERS);
    standby.wait_for_replay(&primary);
    assert_eq!(count(&standby), 1000.0);
    assert_eq!(
        standby
            .connect("postgres")
            .error("DELETE FROM numbers")
            .sqlstate,
        "25006"
    );
    standby.promote();
    standby.connect("postgres").run("DELETE FROM numbers");
    assert_eq!((count(&primary), count(&standby)), (1000.0, 0.0));
}
