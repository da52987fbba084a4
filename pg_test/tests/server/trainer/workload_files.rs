//! `monom-trainer generate` and `score`, and workload files on their way between the commands.

use monom_pg_test::{Run, Server};

use crate::support::trainer::*;

fn shop() -> Server {
    let server = Server::start();
    server.create_plain_database(DATABASE).run(SHOP);
    server
}

/// Returns the counts in a labelled file, which are the last field of each line.
fn counts(server: &Server, name: &str) -> Vec<u64> {
    read(server, name)
        .lines()
        .map(|line| line.rsplit(['#', '|']).next().unwrap().parse().unwrap())
        .collect()
}

#[test]
fn generated_pairs_are_ordered_by_real_counts_in_both_formats() {
    let server = shop();
    for (subject, name) in [
        ("orders", "a.sql"),
        ("customers", "a.csv"),
        ("--joins", "a.sql"),
        ("--joins", "a.csv"),
    ] {
        let generate = format!("generate {subject} --queries 90 --pairs 100 --output {name}");
        trainer(&server, &generate).succeed();
        let first = read(&server, name);
        trainer(&server, &generate).succeed();
        assert_eq!(read(&server, name), first);

        trainer(&server, &format!("label {name} --output {name}")).succeed();
        let (counts, pairs) = (counts(&server, name), read(&server, "a.cmp"));
        let rows = |position: &str| counts[position.parse::<usize>().unwrap()];
        let sides: Vec<_> = pairs
            .lines()
            .map(|line| line.split_once('>').unwrap())
            .collect();
        assert_eq!((counts.len(), sides.len()), (90, 100));
        assert!(
            sides
                .iter()
                .all(|(loose, tight)| rows(loose) >= rows(tight)),
            "{generate}"
        );
        assert!(
            sides.iter().any(|(loose, tight)| rows(loose) > rows(tight)),
            "{generate}"
        );

        // Scoring reads the file back, checks its counts, and finds the true counts to be perfect.
        write(
            &server,
            "truth.txt",
            counts
                .iter()
                .map(|rows| format!("{rows}\n"))
                .collect::<String>(),
        );
        write(&server, name, first);
        let score = format!(
            "score {subject} --workload {name} --workload-pairs a.cmp --predictions truth.txt"
        );
        let scored = json(&mut trainer(&server, &score));
        assert_eq!(
            (&scored["queries"], &scored["pairs"]),
            (&90.into(), &100.into())
        );
        let perfect = &scored["scores"][1];
        assert_eq!(
            (&perfect["q_error_max"], &perfect["monom"]),
            (&1.0.into(), &1.0.into()),
            "{score}"
        );
    }
}

#[test]
fn the_presets_have_the_papers_sizes_and_different_queries() {
    let server = shop();
    for (preset, queries, pairs) in [("light", 5_000, 5_000), ("full", 81_555, 90_028)] {
        trainer(
            &server,
            &format!("generate orders --preset {preset} --output {preset}.sql"),
        )
        .succeed();
        let lines = |end: &str| read(&server, &format!("{preset}.{end}")).lines().count();
        assert_eq!((lines("sql"), lines("cmp")), (queries, pairs));
    }
    assert_ne!(
        read(&server, "light.sql").lines().next(),
        read(&server, "full.sql").lines().next()
    );
}

#[test]
fn predictions_follow_their_queries_when_some_are_skipped() {
    let server = shop();
    let queries = "SELECT 1 FROM customers WHERE id < 100;||7
        SELECT 1 FROM customers WHERE city ILIKE 'x'
        SELECT 1 FROM customers WHERE id < 50
        SELECT 1 FROM customers WHERE id < 10";
    write(&server, "q.sql", queries);
    write(&server, "q.cmp", "0>1\n0>2\n2>3\n3=3\n");
    write(&server, "mine.txt", "100\n12345\n200\n20\n");
    let score = || {
        trainer(
            &server,
            "score customers --workload q.sql --workload-pairs q.cmp --predictions mine.txt",
        )
    };
    let messages = score().succeed().stderr;
    assert!(
        messages.contains("3 of 4 workload queries are usable")
            && messages.contains("q.sql, line 2"),
        "{messages}"
    );
    assert!(
        messages.contains("line 1: the count is 7 in the file and 100 in the database"),
        "{messages}"
    );
    let mine = &json(&mut score())["scores"][1];
    assert_eq!(mine["estimator"], "predictions");
    assert_eq!(
        ["q_error_median", "q_error_max", "monom"].map(|name| mine[name].as_f64().unwrap()),
        [2.0, 4.0, 0.5]
    );
    assert!(mine["consistency"].is_null());
}

#[test]
fn bad_input_is_named_and_writes_nothing() {
    let server = shop();
    write(&server, "q.sql", "SELECT 1 FROM customers");
    for (arguments, cause) in [
        (
            "generate nothing -o a.sql",
            "relation \"nothing\" does not exist",
        ),
        (
            "generate orders --columns total,nope -o a.sql",
            "column \"nope\" does not exist",
        ),
        (
            "generate orders --queries -1 -o a.sql",
            "out of range for option \"queries\"",
        ),
        (
            "generate orders --columns (orders.*) -o a.sql",
            "\"*\" is not one column",
        ),
        (
            "generate orders --columns abs(tax) -o a.sql",
            "Run CREATE EXTENSION monom, or name only columns",
        ),
        ("generate orders -o a.cmp", "cannot end in .cmp"),
        ("generate orders -o data", "it is not a regular file"),
        (
            "generate --joins orders.total -o a.sql",
            "malformed join condition",
        ),
        (
            "score orders --workload q.sql",
            "0 of 1 workload queries are usable",
        ),
        (
            "train orders --architecture big -o m",
            "invalid value \"big\" for option \"architecture\"",
        ),
        (
            "train orders --workload q.sql -o q.sql",
            "cannot write \"q.sql\"",
        ),
        ("train orders", "Run CREATE EXTENSION monom"),
        ("tune orders -o q.sql", "\"q.sql\" is not a results file"),
        (
            "tune orders --lambda 1,NaN -o r.json",
            "out of range for option \"lambda\"",
        ),
        ("report q.sql -o a.html", "\"q.sql\" is not a results file"),
    ] {
        assert_fails_with(&mut trainer(&server, arguments), cause);
    }
    assert_eq!(files(&server), ["q.sql"]);
    assert_eq!(read(&server, "q.sql"), "SELECT 1 FROM customers");
}

#[test]
fn a_script_of_joins_as_the_server_prints_them_is_scored_by_its_queries_positions() {
    let server = shop();
    let script = "BEGIN;
        SELECT o.total
          FROM (orders o JOIN customers c ON ((o.customer = c.id)))
         WHERE ((c.region >= '-1'::integer) AND (o.day <= '2024-01-01 23:59'::date));
        UPDATE orders SET total = 0;
        SELECT 1 FROM orders o, customers c WHERE o.customer::bigint = c.id AND c.region>=-1;
        COMMIT;";
    write(&server, "q.sql", script);
    write(&server, "q.cmp", "1>0\n");
    write(&server, "truth.txt", "29\n3000\n");
    let score = "score --joins --workload q.sql --workload-pairs q.cmp --predictions truth.txt";
    let scored = json(&mut trainer(&server, score));
    assert_eq!([&scored["queries"], &scored["pairs"]], [2, 1]);
    assert_eq!(scored["scores"][1]["q_error_max"], 1.0);
}

#[test]
fn a_count_that_depends_on_the_day_is_recomputed_without_a_warning() {
    let server = shop();
    write(
        &server,
        "q.sql",
        "SELECT 1 FROM orders WHERE day < current_date;||7",
    );
    write(&server, "truth.txt", "3000");
    let score = || {
        trainer(
            &server,
            "score orders --workload q.sql --predictions truth.txt",
        )
    };
    assert!(!score().succeed().stderr.contains("WARNING"));
    assert_eq!(json(&mut score())["scores"][1]["q_error_max"], 1.0);
}
