//! The model in `models/pretrained/` still loads, and gives the estimates recorded with it.

use std::fs;

use monom_pg_test::{Run, Server, checkout, q_error};

/// The relative error allowed. CPUs differ in the last bits of a single-precision sum, which is far less than this.
const TOLERANCE: f64 = 1e-3;

#[test]
fn the_shipped_model_gives_its_recorded_estimates() {
    let server = Server::start();
    let mut connection = server.create_database("demo");
    server
        .command("psql", "demo")
        .current_dir(checkout())
        .args(["-v", "ON_ERROR_STOP=1", "-f", "data/load.sql"])
        .succeed();
    let directory = checkout().join("models/pretrained");
    let model = fs::read(directory.join("flights.safetensors")).unwrap();
    connection
        .execute("SELECT monom_import('flights', $1)", &[&model])
        .unwrap();
    assert_eq!(
        connection.column::<String>("SELECT state FROM monom_models"),
        ["ready"; 4]
    );
    assert_eq!(
        connection.value::<i64>("SELECT count(*) FROM monom_joins"),
        3
    );

    let mut connection = server.connect("demo");
    let mut errors = Vec::new();
    for line in fs::read_to_string(directory.join("estimates.tsv"))
        .unwrap()
        .lines()
    {
        let (recorded, query) = line.split_once('\t').unwrap();
        let recorded: f64 = recorded.parse().unwrap();
        let estimate: f64 = connection
            .query_one("SELECT monom_estimate($1)", &[&query])
            .unwrap()
            .get(0);
        assert!(
            (estimate - recorded).abs() <= TOLERANCE * recorded.max(1.0),
            "{query}: {estimate}, not {recorded}"
        );
        errors.push(q_error(recorded, connection.true_rows(query)));
    }
    // Recording a bad model must not make it pass.
    assert_eq!(errors.len(), 60);
    assert!(
        errors.iter().filter(|error| **error <= 2.0).count() >= 50,
        "{errors:?}"
    );
}
