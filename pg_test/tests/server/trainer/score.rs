//! `monom-trainer score` on any SQL, on a model file, and without a server.

use monom_pg_test::{Run, Server, checkout};

use crate::support::trainer::*;

/// Returns the last `count` cells of each row that `score --output -` prints.
fn last_cells(output: &str, count: usize) -> Vec<Vec<String>> {
    let cells = |line: &str| {
        let mut cells = Vec::from_iter(line.rsplit(',').take(count).map(str::to_owned));
        cells.reverse();
        cells
    };
    output.lines().map(cells).collect()
}

#[test]
fn any_query_that_the_server_can_count_is_scored_under_the_users_search_path() {
    let server = Server::start();
    let mut connection = server.create_database(DATABASE);
    connection.run(SHOP);
    connection.run("SELECT monom_train('customers'); CREATE SCHEMA s; CREATE VIEW s.north AS SELECT * FROM customers WHERE region < 2");
    let queries = "SELECT min(city) FROM customers WHERE city LIKE '%#1_';
        SELECT 1 FROM customers WHERE id < 50;
        SELECT 1 FROM north LEFT JOIN orders ON customer = id AND false;
        SELECT 1 FROM customers WHERE 1 / id > 0;
        SELECT 1 FROM customers WHERE nextval('none') > 0;";
    write(&server, "q.sql", queries);
    for subject in ["", "customers", "--joins"] {
        let mut score = trainer(&server, &format!("score --workload q.sql -o - {subject}"));
        let finished = score.env("PGOPTIONS", "-c search_path=s,public").succeed();
        let rows = last_cells(&finished.stdout, 3);
        assert_eq!(rows[0], ["true_rows", "postgres", "monom"]);
        assert_eq!(
            Vec::from_iter(rows[1..].iter().map(|cells| &cells[0])),
            ["100", "50", "40", "", ""]
        );
        assert_eq!(rows[2][2], "50");
        for message in [
            "3 of 5 workload queries are usable",
            "q.sql, line 4: division by zero",
            "On 3 queries",
        ] {
            assert!(finished.stderr.contains(message), "{}", finished.stderr);
        }
    }
}

#[test]
fn a_model_file_needs_no_server_and_estimates_as_the_planner_does_with_it() {
    let server = Server::start();
    let mut connection = server.create_database(DATABASE);
    connection.run(SHOP);
    for architecture in ["monotone", "classic"] {
        let train = format!("train --joins --architecture {architecture} --queries 300 --epochs 2");
        trainer(&server, &train).succeed();
        trainer(&server, &format!("{train} -o m")).succeed();
        for subject in ["orders", "customers", "--joins"] {
            trainer(
                &server,
                &format!("generate {subject} --preset full --queries 60 -o q.sql"),
            )
            .succeed();
            trainer(&server, "label q.sql -o q.sql").succeed();
            let score = "score --model m --workload q.sql --workload-pairs q.cmp -o -";
            let online = trainer(&server, &format!("{score} --joins"))
                .succeed()
                .stdout;
            let offline = trainer(&server, score).env("PGPORT", "1").succeed().stdout;
            assert_eq!(last_cells(&offline, 1), last_cells(&online, 1));
            let rows = last_cells(&online, 2);
            let is_close = |cells: &&Vec<String>| {
                let [planned, own] = [0, 1].map(|index| cells[index].parse::<f64>().unwrap());
                (planned - own.max(1.0)).abs() <= 0.5 + 1e-3 * own
            };
            // The planner corrects a classic network where it knows better, as for a unique key.
            let needed = if architecture == "classic" { 30 } else { 60 };
            assert!(
                rows[1..].iter().filter(is_close).count() >= needed,
                "{architecture} {subject}: {rows:?}"
            );
        }
    }
    let generated = json(&mut trainer(&server, "score orders --queries 50 --model m"));
    assert_eq!(generated["scores"][2]["estimator"], "model");
    assert!(generated["scores"][2]["consistency"].is_number());
}

#[test]
fn a_server_that_cannot_be_reached_is_an_error_only_if_it_is_needed() {
    let server = Server::start();
    write(
        &server,
        "q.sql",
        "SELECT 1 FROM t WHERE a ~ 'x';||10\nSELECT 1 FROM t;||40",
    );
    write(&server, "q.cmp", "1>0");
    write(&server, "mine.txt", "20\n10\n");
    let score = || {
        trainer(
            &server,
            "score t -p 1 --workload q.sql --workload-pairs q.cmp --predictions mine.txt",
        )
    };
    assert!(score().succeed().stderr.contains("without a server"));
    let mine = &json(&mut score())["scores"][0];
    assert_eq!(
        ["q_error_median", "monom"].map(|name| mine[name].as_f64().unwrap()),
        [3.0, 0.0]
    );

    write(&server, "q.sql", "SELECT 1 FROM t;||10\nSELECT 1 FROM t");
    assert_fails_with(&mut score(), "connection to server");
}

#[test]
fn a_score_leaves_out_or_points_out_the_workload_that_a_model_was_trained_on() {
    let server = Server::start();
    let mut connection = server.create_database(DATABASE);
    connection.run(SHOP);
    let drawn = trainer(&server, "score customers --queries 40 -o -")
        .succeed()
        .stdout;
    // `score` draws from the half for scoring, but nothing keeps a user from training on that.
    let query = |line: &str| {
        line.rsplitn(3, ',').last().unwrap()[2..]
            .strip_suffix('"')
            .unwrap()
            .replace("\"\"", "\"")
            + ";\n"
    };
    write(
        &server,
        "q.sql",
        String::from_iter(drawn.lines().skip(1).take(10).map(query)),
    );
    trainer(&server, "train customers --workload q.sql").succeed();
    trainer(&server, "train customers --workload q.sql -o m").succeed();
    assert!(
        json(&mut trainer(&server, "score customers --queries 40"))["queries"]
            .as_u64()
            .unwrap()
            <= 30
    );
    for score in [
        "score customers --workload q.sql",
        "score --model m --workload q.sql",
    ] {
        assert!(
            trainer(&server, score)
                .succeed()
                .stderr
                .contains("was trained on 10 of the workload's queries")
        );
    }
    let workload = read(&server, "q.sql").replace('\'', "''");
    let psql = server
        .command("psql", DATABASE)
        .args([
            "-c",
            &format!("SELECT monom_score('customers', ARRAY['{workload}'])"),
        ])
        .succeed();
    assert!(
        psql.stderr
            .contains("was trained on 10 of the workload's queries"),
        "{}",
        psql.stderr
    );
}

#[test]
fn estimates_on_flights_and_its_joins_add_up() {
    let server = Server::start();
    let mut connection = server.create_database(DATABASE);
    let mut load = server.command("psql", DATABASE);
    load.current_dir(checkout())
        .args(["--set=ON_ERROR_STOP=1", "--file=data/load.sql"])
        .succeed();
    connection.run(
        "SELECT monom_train_joins(ARRAY[
           'flights.carrier = airlines.carrier', 'flights.dest = airports.faa', 'flights.tailnum = planes.tailnum'])",
    );
    for (joins, least) in [(false, 0.98), (true, 0.9)] {
        let sql = format!(
            "SELECT consistency FROM monom_score('flights', joins => {joins}, pairs => 0) WHERE estimator = 'monom'"
        );
        let consistency = connection.value::<f64>(&sql);
        assert!(consistency >= least, "{consistency}");
    }
}
