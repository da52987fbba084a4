//! The demo and the trainer's manual do what they say.

use std::path::Path;
use std::{env, fs};

use monom_pg_test::{Run, Server, checkout};

#[test]
fn each_query_of_the_demo_loses_its_repeated_scan() {
    let server = Server::with_settings(&[("shared_preload_libraries", "monom")]);
    server.create_plain_database("demo");
    let tour = server
        .command("psql", "demo")
        .current_dir(checkout())
        .args(["--set=ON_ERROR_STOP=1", "--file=sql/demo.sql"])
        .succeed();
    let loops = |scan: &str| {
        scan.split_once("loops=")?
            .1
            .trim_end_matches(')')
            .parse()
            .ok()
    };
    let scans_of_weather: Vec<u32> = tour
        .stdout
        .lines()
        .filter(|line| line.contains("Seq Scan on weather"))
        .filter_map(loops)
        .collect();
    // Both queries before the advice is followed, and both after.
    assert_eq!(scans_of_weather, [579, 550, 1, 1], "{}", tour.stdout);
}

#[test]
fn a_tables_owner_imports_the_trainers_file_as_the_manual_shows() {
    let manual = fs::read_to_string(checkout().join("docs/trainer.md")).unwrap();
    let script = manual
        .split("```sh\n")
        .skip(1)
        .filter_map(|rest| rest.split("```").next())
        .find(|block| block.contains("monom_import"))
        .unwrap();
    let server = Server::start();
    let mut connection = server.create_database("manual");
    connection.run(
        "CREATE TABLE flights AS SELECT n % 50 AS origin, n % 50 AS dest FROM generate_series(1, 1000) n;
         CREATE ROLE ann LOGIN; ALTER TABLE flights OWNER TO ann; ANALYZE",
    );
    let psql = server.command("psql", "manual");
    let programs = Path::new(psql.get_program()).parent().unwrap().display();
    server
        .command("sh", "manual")
        .env("PATH", format!("{programs}:{}", env::var("PATH").unwrap()))
        .env("PGUSER", "ann")
        .args(["-ec", script])
        .succeed();
    assert!(connection.q_error("SELECT * FROM flights WHERE origin = 7 AND dest = 7") < 1.1);
}
