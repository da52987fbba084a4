//! `monom-trainer label`: exact counts on one snapshot, resumed after an interruption.

use monom_pg_test::{Connection, Run, Server, wait_until};

use crate::support::trainer::*;

/// Creates the table `t`, and the view `gated`, which blocks its reader while a test holds advisory lock 1.
fn numbers(server: &Server) -> Connection {
    let mut connection = server.create_plain_database(DATABASE);
    connection.run(
        "CREATE TABLE t AS SELECT n, 'it''s ' || n % 2 AS \"Odd, or not\" FROM generate_series(1, 100) n;
         CREATE VIEW gated AS SELECT n FROM t WHERE pg_advisory_xact_lock_shared(1) IS NOT NULL",
    );
    connection
}

fn wait_for_waiters(connection: &mut Connection, count: i64) {
    let waiters = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted";
    wait_until("that many counts wait at the gate", || {
        connection.value::<i64>(waiters) == count
    });
}

#[test]
fn counts_are_exact_in_either_format_and_on_a_standby() {
    let primary = Server::start();
    numbers(&primary);
    let standby = primary.standby();
    let clean =
        "t a,t b#a.n=b.n#a.n,>,90#10\nt t##\"Odd, or not\",=,'it''s 1',n,<=,9#5\nt t###100\n";
    write(
        &standby,
        "in.csv",
        "T a,T b#a.N=b.n#a.n,>,90#7\r\n\r\nt##\"Odd, or not\",=,it's 1,n,<=,9\r\nt###",
    );
    assert_eq!(
        json(&mut trainer(&standby, "label in.csv --output out.sql"))["queries"],
        3
    );
    assert!(read(&standby, "out.sql").ends_with("SELECT COUNT(*) FROM \"t\";||100\n"));
    trainer(&standby, "label out.sql --output out.csv").succeed();
    assert_eq!(read(&standby, "out.csv"), clean);
    assert_eq!(files(&standby), ["in.csv", "out.csv", "out.sql"]);
}

#[test]
fn a_fraction_compares_with_integers_as_a_number_and_with_reals_and_text_as_their_own() {
    let server = Server::start();
    numbers(&server)
        .run("CREATE TABLE u AS SELECT n, (n / 10.0)::real AS r, n || '.50' AS s FROM t");
    let labelled =
        "t t,u u#t.n=u.n#t.n,<,3.5,u.n,>,1.0#2\nu u##r,=,0.1,n,<,1e1#1\nu u##s,=,2.5#0\n";
    write(
        &server,
        "in.csv",
        labelled
            .replace("#2", "#")
            .replace("#1", "#")
            .replace("#0", "#"),
    );
    trainer(&server, "label in.csv --output out.csv").succeed();
    assert_eq!(read(&server, "out.csv"), labelled);
}

#[test]
fn all_connections_count_on_one_snapshot() {
    let server = Server::start();
    let mut connection = numbers(&server);
    let queries =
        (0..12).map(|index| format!("{}##n,>,-{index}#\n", if index < 3 { "gated" } else { "t" }));
    write(&server, "in.csv", queries.collect::<String>());
    connection.run("SELECT pg_advisory_lock(1)");
    let mut child = start(&mut trainer(
        &server,
        "label in.csv --output out.csv --jobs 3",
    ));
    wait_for_waiters(&mut connection, 3);
    connection.run("DELETE FROM t");
    connection.run("SELECT pg_advisory_unlock(1)");
    assert!(child.wait().unwrap().success());
    assert_eq!(read(&server, "out.csv").matches("#100\n").count(), 12);
    assert_eq!(
        server
            .connect(DATABASE)
            .value::<i64>("SELECT count(*) FROM t"),
        0
    );
}

#[test]
fn ctrl_c_cancels_keeps_the_old_output_and_resumes_on_a_new_snapshot() {
    let server = Server::start();
    let mut connection = numbers(&server);
    write(&server, "in.csv", "t t###\ngated g###\nt t##n,>,0#\n");
    write(&server, "out.csv", "from before");
    connection.run("SELECT pg_advisory_lock(1)");
    let label = || trainer(&server, "label in.csv --output out.csv --jobs 1");
    let child = start(&mut label());
    wait_for_waiters(&mut connection, 1);
    wait_until("the first count is kept", || {
        read(&server, "out.csv.journal").ends_with(" 100\n")
    });
    assert_fails_with(&mut label(), "another monom-trainer is writing");
    press_ctrl_c(child);
    wait_for_waiters(&mut connection, 0);
    assert_eq!(files(&server), ["in.csv", "out.csv", "out.csv.journal"]);
    assert_eq!(read(&server, "out.csv"), "from before");

    // End the journal with a partial line, as a crash would.
    write(
        &server,
        "out.csv.journal",
        read(&server, "out.csv.journal") + "0123 4",
    );
    connection.run("SELECT pg_advisory_unlock(1); DELETE FROM t WHERE n > 60");
    let finished = label().succeed();
    assert!(
        finished
            .stderr
            .contains("resuming on a new snapshot; 1 of 3 counts"),
        "{}",
        finished.stderr
    );
    assert_eq!(
        read(&server, "out.csv"),
        "t t###100\ngated g###60\nt t##n,>,0#60\n"
    );
    assert_eq!(files(&server), ["in.csv", "out.csv"]);
}

#[test]
fn a_bad_query_is_named_by_its_line_and_nothing_is_written() {
    let server = Server::start();
    let mut connection = numbers(&server);
    connection.run(
        "CREATE FUNCTION wipe(int) RETURNS bool LANGUAGE sql AS 'DELETE FROM t RETURNING true'",
    );
    for (query, cause) in [
        (
            "SELECT 1 FROM t WHERE m = 1",
            "in.sql, line 2: column \"m\" does not exist",
        ),
        (
            "SELECT 1 FROM t WHERE n = '1''; DELETE FROM t; --'",
            "line 2: invalid input syntax for type integer",
        ),
        (
            "SELECT 1 FROM t WHERE n = $1",
            "line 2: cannot label this query: it has the parameter `$1`",
        ),
        (
            "WITH gone AS (DELETE FROM t RETURNING n) SELECT 1 FROM gone",
            "line 2: cannot label this query: it is not a plain SELECT",
        ),
        (
            "SELECT 1 FROM t WHERE wipe(n)",
            "line 2: cannot execute DELETE in a read-only transaction",
        ),
    ] {
        write(&server, "in.sql", format!("-- mine\n{query}"));
        assert_fails_with(
            &mut trainer(&server, "label in.sql --output out.sql"),
            cause,
        );
    }
    assert_fails_with(
        &mut trainer(&server, "label in.sql --output out.csv"),
        "the # format cannot hold",
    );
    assert_fails_with(
        &mut trainer(&server, "label in.sql --output no/out.sql"),
        "cannot write \"no/out.sql\"",
    );
    assert_fails_with(
        &mut trainer(&server, "label none.sql --output out.sql"),
        "cannot read \"none.sql\"",
    );
    assert_eq!(files(&server), ["in.sql"]);
    assert_eq!(connection.value::<i64>("SELECT count(*) FROM t"), 100);
}

#[test]
fn a_parsed_query_counts_the_rows_that_it_would_as_typed() {
    let server = Server::start();
    let mut connection = server.create_plain_database(DATABASE);
    connection.run(
        r"CREATE TABLE v AS SELECT nullif(n % 7, 0) - 3 AS a, (ARRAY[true, false, NULL])[n % 3 + 1] AS b,
            (ARRAY['x_y', 'xzy', 'X\', E'it''s\n', NULL])[n % 5 + 1] AS s, date '2024-01-01' + n % 2 AS d
          FROM generate_series(1, 210) n",
    );
    let conditions = [
        "a NOT IN (-1, 2)",
        "0 < a",
        "a NOT BETWEEN -1 AND 1.5",
        "a IS DISTINCT FROM 1",
        "a <> ALL('{1, 2}')",
        "a = ANY('{}'::int[])",
        "b",
        "b IS NOT FALSE",
        "b IS UNKNOWN",
        r"s LIKE 'x\_%'",
        r"lower(v.s) = 'x\'",
        r"s = ANY(ARRAY[E'it\'s\n', $$xzy$$])",
        "d > DATE '2024-01-01'",
    ];
    let both = |first| {
        conditions.map(|second| {
            [
                format!("{first} AND NOT {second}"),
                format!("NOT ({first} OR {second})"),
            ]
        })
    };
    let filters = conditions.map(both).concat().concat();
    let queries: Vec<String> = filters
        .iter()
        .map(|filter| format!("SELECT count(*) FROM v WHERE {filter}"))
        .collect();
    write(&server, "in.sql", queries.join("\n"));
    trainer(&server, "label in.sql --output out.sql").succeed();
    let labelled = read(&server, "out.sql");
    assert_eq!(labelled.lines().count(), queries.len());
    for (query, line) in queries.iter().zip(labelled.lines()) {
        assert!(
            line.ends_with(&format!("||{}", connection.value::<i64>(query))),
            "{query}\n{line}"
        );
    }
}

#[test]
fn other_statements_are_counted_and_kept_and_never_run() {
    let server = Server::start();
    let mut connection = numbers(&server);
    let labelled = "SET search_path = nowhere;
SELECT n -- why
  FROM t LEFT JOIN t u USING (n) WHERE n>-1 AND u.n IN (SELECT 7) LIMIT 0;||1
DELETE FROM t;
WITH few AS (SELECT * FROM t WHERE n < 4) SELECT * FROM few;||3
\\echo done
";
    write(
        &server,
        "q.sql",
        labelled.replace("||1", "").replace("||3", ""),
    );
    let label = || trainer(&server, "label q.sql --output q.sql");
    let messages = label().succeed().stderr;
    assert!(
        messages.contains("q.sql: skipped 3 statements that are not queries, the first on line 1"),
        "{messages}"
    );
    assert_eq!(read(&server, "q.sql"), labelled);
    let outcome = json(&mut label());
    assert_eq!([&outcome["queries"], &outcome["skipped"]], [2, 3]);
    assert_eq!(connection.value::<i64>("SELECT count(*) FROM t"), 100);
}

#[test]
fn a_cast_is_evaluated_for_the_format_that_has_none() {
    let server = Server::start();
    numbers(&server).run(
        "CREATE TABLE u AS SELECT n, timestamp '2013-01-01' + n * interval '1 hour' AS ts, (n % 2)::varchar AS s FROM t;
         ALTER DATABASE shop SET DateStyle = 'SQL, DMY'",
    );
    write(
        &server,
        "in.sql",
        "SELECT 1 FROM u WHERE ts <= '2013-01-02 23:59:59'::date;
         SELECT 1 FROM u WHERE ts < '03/01/2013'::timestamp AND (s)::text = '1'::text;
         SELECT 1 FROM u WHERE n < 3.5 AND n < 10000000000 AND n > 1.5::int",
    );
    trainer(&server, "label in.sql --output out.csv").succeed();
    assert_eq!(
        read(&server, "out.csv"),
        "u u##ts,<=,2013-01-02 00:00:00#24\nu u##ts,<,2013-01-03 00:00:00,s,=,1#24\nu u##n,<,3.5,n,<,10000000000,n,>,2#1\n"
    );
}

#[test]
fn a_quoted_fraction_as_the_first_release_wrote_it_is_still_counted() {
    let server = Server::start();
    numbers(&server);
    let query = r#"SELECT COUNT(*) FROM "t" WHERE "n" < '3.5' AND (abs(n)) > '1.5';"#;
    write(&server, "q.sql", format!("{query}||0\n"));
    trainer(&server, "label q.sql --output q.sql").succeed();
    assert_eq!(read(&server, "q.sql"), format!("{query}||2\n"));
}
