//! `monom-trainer generate` and `score`, and workload files on their way between the commands.

use std::collections::HashSet;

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
        .filter(|line| !line.starts_with("CREATE"))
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
fn the_presets_have_the_papers_sizes() {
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
}

#[test]
fn no_query_of_the_full_preset_is_in_the_light_one_whatever_the_seeds() {
    let server = shop();
    for subject in ["orders", "customers", "--joins"] {
        let [light, full] = [("light", 1), ("full", 2)].map(|(preset, seed)| {
            let generate =
                format!("generate {subject} --preset {preset} --seed {seed} --queries 3000 -o -");
            let lines = trainer(&server, &generate).succeed().stdout;
            HashSet::<String>::from_iter(lines.lines().map(str::to_owned))
        });
        assert!(light.len() > 1000 && full.len() > 1000, "{subject}");
        assert_eq!(light.intersection(&full).next(), None);
    }
}

#[test]
fn a_pair_that_contradicts_its_queries_is_an_error_that_names_its_line() {
    let server = shop();
    let queries = "SELECT 1 FROM customers WHERE id < 100 AND region = 1
        SELECT 1 FROM customers WHERE id < 90 AND region = 1
        SELECT 1 FROM customers WHERE id > 4
        SELECT 1 FROM customers WHERE id >= 5 AND region IN (1, 2)
        SELECT 1 FROM customers WHERE city ILIKE '%#1'
        SELECT 1 FROM customers WHERE city ILIKE '%#1%'
        SELECT 1 FROM customers WHERE id >= 5";
    write(&server, "q.sql", queries);
    let run = |command: &str, pairs: &str| {
        write(&server, "q.cmp", pairs);
        trainer(
            &server,
            &format!("{command} customers --workload q.sql --workload-pairs q.cmp"),
        )
    };
    // The first two queries have the same rows, so only their filters show which contains which.
    for command in ["score", "train -o m", "tune -o r.json"] {
        for reversed_or_unrelated in ["0>1\n1>0", "0>1\n2>0"] {
            assert_fails_with(
                &mut run(command, reversed_or_unrelated),
                "q.cmp, line 2: the first query does not contain the second",
            );
        }
    }
    assert_fails_with(
        &mut run("score", "4>5"),
        "The first has 10 rows, and the second 110.",
    );

    let mut valid = run("score --json", "0>1\n2>3\n5>4\n6>2\n2>6\n6>7\n9>0");
    assert!(
        valid
            .succeed()
            .stderr
            .contains("q.cmp: skipped 2 lines that name a query past the last of 7, from line 6")
    );
    assert!(valid.succeed().stdout.contains("\"pairs\":5"));
}

#[test]
fn constants_between_dictionary_values_are_counted_and_compared_rightly() {
    let server = Server::start();
    server
        .create_plain_database(DATABASE)
        .run("CREATE TABLE big AS SELECT generate_series(1, 40000) AS id");
    let query = |id: u32| {
        format!(
            "SELECT 1 FROM big WHERE id <> {id};SELECT 1 FROM big WHERE id > {id};SELECT 1 FROM big WHERE id >= {id} + 1;\n"
        )
    };
    write(&server, "q.sql", String::from_iter((1501..1505).map(query)));
    write(&server, "q.cmp", "2>1\n5>4\n8>7\n11>10");
    let rows = trainer(
        &server,
        "score big --workload q.sql --workload-pairs q.cmp -o -",
    )
    .succeed()
    .stdout;
    assert_eq!(rows.matches(",39999,").count(), 4, "{rows}");
}

#[test]
fn several_files_and_folders_are_read_in_order_and_pairs_follow_their_namesake() {
    let server = shop();
    std::fs::create_dir(server.directory().join("w")).unwrap();
    write(&server, "w/1.sql", "SELECT 1 FROM customers WHERE id < 10");
    write(
        &server,
        "w/2.csv",
        "customers##id,<,30#\ncustomers##id,<,20#",
    );
    write(&server, "w/2.cmp", "0>1");
    write(&server, "w/schema.sql", "CREATE TABLE customers ();");
    write(&server, "w/README.md", "# Not queries");
    for files in ["w", "w/1.sql w/2.csv"] {
        trainer(&server, &format!("label {files} -o all.sql")).succeed();
        assert_eq!(counts(&server, "all.sql")[..], [10, 30, 20]);
        let scored = json(&mut trainer(
            &server,
            &format!("score --workload {files} --workload-pairs w customers"),
        ));
        assert_eq!([&scored["queries"], &scored["pairs"]], [3, 1]);
    }
    write(&server, "all.cmp", "1>0\n2>0");
    let scored = json(&mut trainer(
        &server,
        "score --workload w --workload-pairs all.cmp",
    ));
    assert_eq!(scored["pairs"], 2);
    assert_fails_with(
        &mut trainer(&server, "score --workload w --workload-pairs data"),
        "has no file that ends in .cmp",
    );
}

#[test]
fn a_date_that_starts_with_its_day_or_month_follows_datestyle_with_a_notice() {
    let server = shop();
    write(&server, "q.csv", "orders##day,<,02/03/2024#");
    trainer(&server, "train orders -o m").succeed();
    for (style, reading, rows) in [
        ("MDY", "3 February 2024", 989),
        ("DMY", "2 March 2024", 1829),
    ] {
        for (command, result) in [
            ("label q.csv -o -", format!("#{rows}\n")),
            ("score orders --workload q.csv -o -", format!(",{rows},")),
            (
                "score --workload q.csv --model m -o -",
                format!(",{rows}\n"),
            ),
        ] {
            let finished = trainer(&server, command)
                .env("PGDATESTYLE", style)
                .succeed();
            assert!(
                finished.stdout.contains(&result),
                "{command}: {}",
                finished.stdout
            );
            assert!(finished.stderr.contains(&format!(
                "q.csv, line 1: as a date, 02/03/2024 is read as {reading}"
            )));
        }
    }
}

#[test]
fn predictions_follow_their_queries_when_some_are_skipped() {
    let server = shop();
    let queries = "SELECT 1 FROM customers WHERE id < 100;||7
        SELECT 1 FROM customers WHERE town = 'x'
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
            "train orders --workload q.sql -o m",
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
        (
            "score --workload q.sql --model q.sql",
            "is not a valid model file",
        ),
        (
            "generate orders --pairs 5 -o -",
            "pairs need a file of their own",
        ),
        ("label /dev/null -o a.sql", "/dev/null: found no queries"),
        ("score", "name a table, or give --joins"),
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
