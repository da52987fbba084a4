//! Workloads as people and programs write them select the same rows in monom as in PostgreSQL.

use monom_pg_test::{Connection, Run, Server};

use crate::support::trainer::*;

const EVENTS: &str = "
    CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad');
    CREATE DOMAIN small AS int;
    CREATE TABLE events AS
    SELECT nullif(n % 11, 0) - 4 AS a, (n % 7)::small AS k, (n % 9)::smallint AS tiny, n % 13 * 3000000000 AS big,
           (n % 10 / 10.0)::real AS r, (n % 10 / 10.0)::float8 AS f, (n % 17 / 4.0)::numeric(6, 2) AS price,
           ('v' || n % 12)::varchar(8) AS s, ('c' || n % 3)::char(4) AS code, 'Word' || n % 5 AS word,
           timestamp '2013-01-01' + n % 20 * interval '6 hours' AS ts, date '2013-01-01' + n % 6 AS day,
           timestamptz '2013-01-01 00:00+00' + n % 20 * interval '6 hours' AS tz, n % 4 * interval '1 day' AS span,
           (enum_range(NULL::mood))[1 + n % 3] AS mood, n % 2 = 0 AS even
    FROM generate_series(1, 1500) n;
    CREATE INDEX ON events (lower(s));
    ANALYZE";

/// Conditions that training and scoring must accept.
const USABLE: &[&str] = &[
    "a>=-1",
    "a<>-2 AND a<+3",
    "a!= -2",
    "a>-1*2+1",
    "a BETWEEN -2 AND 2.5",
    "a < 2.5::int",
    "a < 2.5::float8",
    "a = 2.5::float8",
    "a <> 2.5::float8",
    "a IS DISTINCT FROM 2.5::float8",
    "a::numeric > 1.5",
    "a::bigint IN (1, 2)",
    "a IN (1::bigint, -2)",
    "a IN (1, 2.5)",
    "a NOT IN (-1, 0)",
    "k > 3",
    "tiny < 100000",
    "big >= 6000000000",
    "r = 0.1",
    "r <= 0.1",
    "r = 0.1::real",
    "r = '0.1'",
    "r IN (0.1, 0.2)",
    "r = ANY (ARRAY[0.1, 0.5])",
    "f = 0.1::real",
    "f <= 0.3",
    "price < 1.26::numeric(3, 1)",
    "price = CAST('2' AS integer)",
    "s = 'v1'",
    "s = 'v10'::varchar(2)",
    "s IN ('v1', 'v2')",
    "s LIKE 'v1%'",
    "s NOT LIKE 'v1' || '%'",
    "\"events\".\"s\"::text LIKE 'v1%'",
    "lower(s) = lower('V3')",
    "code = 'c1'",
    "code IN ('c1', 'c2  ')",
    "word = ANY ('{Word1,Word2}'::text[])",
    "ts <= '2013-01-02 23:59:59'::date",
    "ts <= '2013-01-02 23:59:59'::timestamp",
    "ts < '2013-01-02T06:00:00+00:00'::timestamptz",
    "ts >= date '2013-01-04' - interval '1' day",
    "ts < date_trunc('day', timestamp '2013-01-03 13:00')",
    "day < '2013-01-03 12:00'::timestamp",
    "day = '2013-01-03 12:00'::timestamp",
    "day >= date '2013-01-01' + 2",
    "day < current_date",
    "tz > '2013-01-03'::date",
    "tz > '2013-01-03 02:00+05'",
    "tz < now() - interval '1 day'",
    "span > interval '36 hours'",
    "span > '2'::interval day",
    "mood > 'sad'::mood",
    "mood IN ('sad', 'glad')",
    "NOT even",
    "even = true AND 1 = 1",
];

/// Conditions that a model's ranks cannot hold, and that would select other rows without their casts.
const UNUSABLE: &[&str] = &[
    "mood::text < 'd'",
    "code LIKE 'c1'",
    "a IN (SELECT 1)",
    "word ILIKE 'w%1'",
    "a < k",
];

/// Conditions on expressions that only training with such a workload learns.
const ON_EXPRESSIONS: &[&str] = &[
    "ts::date = '2013-01-02'",
    "price::int = 2",
    "a::text < '2'",
    "s::varchar(2) = 'v1'",
];

fn events(server: &Server) -> Connection {
    let mut db = server.create_database(DATABASE);
    db.run(EVENTS);
    db
}

/// Returns two queries for each condition: as it was typed, and as the server prints it over several lines.
fn queries(db: &mut Connection, conditions: &[&str]) -> Vec<String> {
    let both_forms = |condition: &&str| {
        let typed = format!("SELECT a FROM events WHERE {condition}");
        db.run(&format!(
            "CREATE OR REPLACE TEMPORARY VIEW printed AS {typed}"
        ));
        let printed: String = db.value("SELECT pg_get_viewdef('printed')");
        [typed, printed.trim().trim_end_matches(';').to_owned()]
    };
    conditions.iter().flat_map(both_forms).collect()
}

fn true_counts(db: &mut Connection, queries: &[String]) -> Vec<i64> {
    let count = |query| db.value(&format!("SELECT count(*) FROM ({query}) selected"));
    queries.iter().map(count).collect()
}

#[test]
fn label_counts_what_the_server_would() {
    let server = Server::start();
    let mut db = events(&server);
    let queries = queries(&mut db, &[USABLE, UNUSABLE, ON_EXPRESSIONS].concat());
    write(&server, "q.sql", queries.join(";\n") + ";");
    let labelled = queries.iter().zip(true_counts(&mut db, &queries));
    let expected: String = labelled
        .map(|(query, count)| format!("{query};||{count}\n"))
        .collect();
    for _ in 0..2 {
        trainer(&server, "label q.sql --output q.sql").succeed();
        assert_eq!(read(&server, "q.sql"), expected);
    }
}

#[test]
fn scoring_finds_the_true_counts_of_usable_queries_and_of_the_rest() {
    let server = Server::start();
    let mut db = events(&server);
    let queries = queries(&mut db, &[USABLE, UNUSABLE, ON_EXPRESSIONS].concat());
    write(&server, "q.sql", queries.join(";\n") + ";");
    let counts = true_counts(&mut db, &queries).into_iter();
    write(
        &server,
        "truth.txt",
        String::from_iter(counts.map(|count| format!("{count}\n"))),
    );
    let score = || {
        trainer(
            &server,
            "score events --workload q.sql --predictions truth.txt",
        )
    };
    let scored = json(&mut score());
    assert_eq!(
        scored["queries"],
        queries.len(),
        "{}",
        score().succeed().stderr
    );
    assert_eq!(scored["scores"][1]["q_error_max"], 1.0);
}

#[test]
fn the_sql_functions_and_a_refresh_take_the_same_queries() {
    let server = Server::start();
    let mut db = events(&server);
    let queries = queries(&mut db, &[USABLE, UNUSABLE].concat());
    let script = format!(
        "SET work_mem = '1MB'; -- Bob's\n{};\nDELETE FROM events",
        queries.join(";\n")
    );
    let usable = 2 * USABLE.len();
    let train = "SELECT workload_used FROM monom_train('events', workload => $1, queries => 0, epochs => 1)";
    for workload in [queries.clone(), vec![script.clone()]] {
        let used: i32 = db.query_one(train, &[&workload]).unwrap().get(0);
        assert_eq!(used as usize, usable, "{:?}", db.take_notices());
    }
    db.take_notices();
    let score =
        "SELECT q_error_max FROM monom_score('events', $1, pairs => 0) WHERE estimator = 'monom'";
    let on_one_column = "SELECT 1 FROM events\nWHERE ts <= '2013-01-02 23:59:59'::date; SET x.y = 1; SELECT 1 FROM events WHERE a>=-1";
    let worst: f64 = db.query_one(score, &[&vec![on_one_column]]).unwrap().get(0);
    assert_eq!(worst, 1.0);
    assert_eq!(
        db.take_notices()[0].message,
        "2 of 3 workload queries are usable; query 2 is not: it is not a plain SELECT"
    );

    // The trainer stores the queries as it prints them, and a refresh must read them back the same.
    write(&server, "q.sql", script);
    let trained = json(&mut trainer(
        &server,
        "train events --workload q.sql --queries 0 --epochs 1",
    ));
    assert_eq!(trained["models"][0]["workload_used"], usable);
    db.run("INSERT INTO events TABLE events; ANALYZE events; SELECT pg_stat_force_next_flush()");
    db.run("CALL monom_refresh()");
    let notices = db.take_notices();
    let start = format!("{usable} of ");
    assert!(
        notices
            .iter()
            .any(|notice| notice.message.starts_with(&start)),
        "{notices:?}"
    );
}

#[test]
fn constants_run_no_code_but_the_listed_built_in_functions() {
    let server = Server::start();
    let mut db = events(&server);
    db.run(
        "CREATE FUNCTION alarm() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING 'alarm'; RETURN 1; END $$;
         CREATE FUNCTION abs(text) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.alarm()';
         CREATE FUNCTION minus(text, text) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.alarm()';
         CREATE OPERATOR - (function = minus, leftarg = text, rightarg = text);
         CREATE FUNCTION number(mood) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.alarm()';
         CREATE CAST (mood AS int) WITH FUNCTION number;
         CREATE DOMAIN checked AS int CHECK (public.alarm() = 1);
         CREATE DOMAIN pg_temp.inet AS pg_catalog.inet CHECK (public.alarm() = 1)",
    );
    let refused = [
        "alarm()",
        "1 + public.alarm()",
        "abs('1'::text)",
        "public.abs('1')",
        "'2'::text - '1'::text",
        "'1'::checked",
        "'1'::public.checked::int",
        "public.checked '1'",
        "'sad'::public.mood",
        "'sad'::public.mood::int",
        "ANY ('{1}'::public.checked[])",
        "coalesce(1, public.alarm())",
        "(SELECT public.alarm())",
        "current_setting('port')::int",
        "length(query_to_xml('SELECT public.alarm()', true, true, '')::text)",
        "'1''::int + public.alarm() + ''1'::int",
        r"E'1\\''::int + public.alarm() --'::int",
        "'1'::\"int + public.alarm()\"",
        "1 / 0",
    ];
    let mut workload =
        Vec::from(refused.map(|constant| format!("SELECT 1 FROM events WHERE a = {constant}")));
    workload.push(
        "SELECT alarm() FROM events WHERE a = abs('1.0.0.1'::inet - '1.0.0.2'::inet)".to_owned(),
    );
    let train = "SELECT workload_used FROM monom_train('events', workload => $1, queries => 20, epochs => 1)";
    assert_eq!(
        db.query_one(train, &[&workload]).unwrap().get::<_, i32>(0),
        1
    );
    assert!(
        db.take_notices()
            .iter()
            .all(|notice| notice.message != "alarm")
    );

    write(&server, "q.sql", workload.join(";\n") + ";");
    let messages = trainer(
        &server,
        "train events --workload q.sql --queries 20 --epochs 1 -o m",
    )
    .succeed()
    .stderr;
    assert!(
        messages.contains("1 of 20 workload") && !messages.contains("WARNING"),
        "{messages}"
    );
}

#[test]
fn training_learns_the_expressions_that_a_workload_filters_on() {
    let server = Server::start();
    let mut db = events(&server);
    let workload = queries(&mut db, ON_EXPRESSIONS);
    let train = "SELECT FROM monom_train('events', workload => $1, queries => 0, epochs => 1)";
    db.execute(train, &[&workload]).unwrap();
    let columns: Vec<String> = db.value("SELECT columns FROM monom_models");
    let learned = [
        "(ts)::date",
        "(price)::integer",
        "(a)::text",
        "(s)::character varying(2)",
    ];
    for expression in learned {
        assert!(
            columns.iter().any(|column| column == expression),
            "{columns:?}"
        );
    }
}
