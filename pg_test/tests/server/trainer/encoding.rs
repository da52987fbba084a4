//! monom-trainer in databases whose encoding is not UTF-8.

use monom_pg_test::{Connection, Run, Server};

use crate::support::trainer::*;

const TRAIN: &str = "train wörter --queries 100 --epochs 1";

/// Creates the table `wörter`: 10 rows of "é", 20 of "é" followed by the `odd` bytes, and 70 of "z".
fn words(server: &Server, encoding: &str, odd: &str) -> Connection {
    let mut postgres = server.connect("postgres");
    postgres.run(&format!("DROP DATABASE IF EXISTS {DATABASE} (FORCE)"));
    postgres.run(&format!(
        "CREATE DATABASE {DATABASE} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"
    ));
    let mut connection = server.connect(DATABASE);
    connection.run(&format!(
        r"CREATE TABLE wörter AS
          SELECT n, CASE WHEN n <= 10 THEN 'é' WHEN n <= 30 THEN 'é' || convert_from('\x{odd}', '{encoding}') ELSE 'z' END AS wört
          FROM generate_series(1, 100) n"
    ));
    connection
}

#[test]
fn a_byte_with_no_equivalent_in_utf8_is_learned_written_and_counted() {
    let server = Server::start();
    for encoding in ["WIN1252", "SQL_ASCII"] {
        let mut connection = words(&server, encoding, "81");
        connection.run("CREATE EXTENSION monom");
        write(
            &server,
            "q.csv",
            "wörter w##wört,=,é#\nwörter w##wört,=,é\u{10FF81}#\n",
        );
        trainer(&server, "label q.csv --output q.csv --jobs 2").succeed();
        let labelled = read(&server, "q.csv");
        let counts: Vec<_> = labelled
            .lines()
            .filter_map(|line| line.rsplit('#').next())
            .collect();
        assert_eq!(counts, ["10", "20"], "{encoding}");

        trainer(&server, "generate wörter --queries 100 --output all.sql").succeed();
        assert!(
            read(&server, "all.sql").contains("é\u{10FF81}"),
            "{encoding}"
        );
        let outcome = json(&mut trainer(&server, &format!("{TRAIN} --labels sql")));
        assert_eq!(outcome["models"][0]["tables"][0], "public.wörter");
        let learned: Vec<String> = connection.value("SELECT columns FROM monom_models");
        assert_eq!(learned, ["n", "wört"]);
        assert_fails_with(&mut trainer(&server, "train bücher"), "bücher");
    }
}

#[test]
fn a_character_that_cannot_be_converted_is_named() {
    let server = Server::start();
    words(&server, "WIN1252", "80");
    assert_fails_with(
        &mut trainer(&server, "train 日本 --output model"),
        "U+65E5 has no equivalent",
    );

    words(&server, "EUC_JP", "c6fc");
    trainer(&server, "generate wörter --queries 100 --output all.sql").succeed();
    assert!(read(&server, "all.sql").contains("é日"));
    words(&server, "EUC_JP", "f5a1");
    for words in [
        "0xf5 0xa1 in encoding \"EUC_JP\" has no equivalent",
        "leave its column out",
    ] {
        assert_fails_with(
            &mut trainer(&server, &format!("{TRAIN} --output model")),
            words,
        );
    }
    trainer(&server, &format!("{TRAIN} --columns n --output model")).succeed();
}
