//! `monom_advise`: which tables, columns and joins it recommends, and that its commands run unedited.

use monom_pg_test::{Connection, Run};

use crate::support::estimates::Estimates;
use crate::support::shop::*;
use crate::support::watch::*;

fn advised_commands(db: &mut Connection, workload: Option<&[&str]>) -> Vec<String> {
    let rows = db.query("SELECT command FROM monom_advise($1)", &[&workload]);
    rows.unwrap().iter().map(|row| row.get(0)).collect()
}

fn follow_advice(db: &mut Connection, workload: Option<&[&str]>) {
    advised_commands(db, workload)
        .iter()
        .for_each(|command| db.run(command));
}

#[test]
fn the_costliest_misestimate_comes_first_and_its_command_quotes_any_name() {
    let server = watching_server(&[]);
    let mut db = server.create_plain_database("shop");
    db.run(r#"CREATE SCHEMA "My Tools"; CREATE EXTENSION monom SCHEMA "My Tools"; SET search_path = "My Tools""#);
    let (odd, parent) = ("\"E'; --\n\\ \"\"x\"\".y\"", "\"a = b AND c\"");
    for table in [odd, "lesser", "right_already"] {
        db.run(&EVENTS.replace("events", table));
    }
    db.run(&format!(
        "CREATE TABLE {parent} AS SELECT n AS \"k.'\", n AS tag FROM generate_series(0, 49) n; ANALYZE {parent}"
    ));
    let joined = format!("SELECT FROM {odd} JOIN {parent} ON a = \"k.'\" WHERE tag = 7 AND b = 7");
    repeat(&mut db, 50, &joined);
    repeat(&mut db, 3, &format!("SELECT FROM lesser WHERE {FILTER}"));
    repeat(&mut db, 5, "SELECT FROM right_already WHERE a = 7");
    let advised = advised_commands(&mut db, None);
    assert!(
        matches!(&advised[..], [first, second] if first.contains("monom_train_joins") && second.contains("lesser")),
        "{advised:#?}"
    );
    assert!(db.value::<bool>(
        "SELECT min(seconds) > 0 AND bool_and(reason ~ 'times off') FROM monom_advise()"
    ));
    assert_eq!(db.value::<i64>("SELECT count(*) FROM monom_models"), 0);

    let script = server.directory().join("follow.sql");
    std::fs::write(
        &script,
        r#"SELECT command FROM "My Tools".monom_advise() \gexec"#,
    )
    .unwrap();
    server
        .command("psql", "shop")
        .args(["--set=ON_ERROR_STOP=1", "--file"])
        .arg(script)
        .succeed();
    assert!(db.q_error(&joined) < 1.5);
    assert_eq!(advised_commands(&mut db, None), [""; 0]);
}

#[test]
fn quick_statements_and_tables_that_a_model_would_not_serve_get_no_advice() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    for table in ["indexed", "secured", "viewed", "plain"] {
        db.run(&EVENTS.replace("events", table));
    }
    db.run(
        "CREATE INDEX ON indexed (a, b, c); CREATE ROLE ann LOGIN;
         ALTER TABLE secured ENABLE ROW LEVEL SECURITY; CREATE POLICY everyone ON secured USING (id > 0);
         CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM viewed WHERE id > 0;
         CREATE VIEW anns AS SELECT * FROM secured; ALTER VIEW anns OWNER TO ann;
         GRANT SELECT ON indexed, secured, barrier, plain TO ann; GRANT SELECT (id) ON viewed TO ann",
    );
    let mut ann = server.connect_as("shop", "ann");
    // One slow and misestimated call does not make up for many that find nothing.
    let lookup = |value: u32| {
        format!(
            "SELECT sum(length(repeat('x', id))) FROM indexed WHERE a = {value} AND b = 7 AND c = 7"
        )
    };
    repeat(&mut ann, 2, &lookup(7));
    repeat(&mut ann, 2000, &lookup(8));
    for table in ["secured", "anns", "barrier", "plain"] {
        repeat(&mut ann, 5, &format!("SELECT FROM {table} WHERE {FILTER}"));
    }
    let mut advised = advised_commands(&mut db, None);
    advised.sort();
    let withheld = "-- ALTER ROLE ann SET monom.row_security = on";
    assert!(
        matches!(&advised[..], [comment, only] if comment == withheld && only.contains("public.plain")),
        "{advised:#?}"
    );
}

#[test]
fn an_ordered_scan_that_reads_far_more_than_planned_gets_advice_though_no_estimate_is_off() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run("CREATE TABLE log AS SELECT n AS id, n AS at FROM generate_series(1, 60000) n; CREATE INDEX ON log (id); ANALYZE log");
    repeat(
        &mut db,
        5,
        "SELECT * FROM log WHERE at < 3000 ORDER BY id DESC LIMIT 5",
    );
    assert_eq!(
        advised_commands(&mut db, None),
        ["SELECT * FROM monom_internal.advised_monom_train('public.log', ARRAY['at', 'id'])"]
    );
}

#[test]
fn columns_and_expressions_are_added_to_what_was_learned_if_the_owner_can_trust_them() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    let function = "RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 2; END'";
    db.run(&format!(
        "{EVENTS} CREATE FUNCTION parity(int) {function}; CREATE ROLE eve LOGIN; GRANT SELECT ON events TO eve;
         CREATE SCHEMA eves AUTHORIZATION eve; CREATE FUNCTION eves.lent(int) {function};
         SELECT monom_train('events', '{{a, id % 7}}', size => '300kB', seed => 3, {QUICK})"
    ));
    let mut eve = server.connect_as("shop", "eve");
    eve.run(&format!("CREATE FUNCTION eves.own(int) {function}; CREATE OPERATOR eves.### (RIGHTARG = int, FUNCTION = parity)"));
    for expression in [
        "eves.own(id)",
        "eves.lent(id)",
        "(OPERATOR(eves.###) id)",
        "parity(id)",
        "1 + id / (id - 1)",
    ] {
        repeat(
            &mut eve,
            3,
            &format!("SELECT FROM events WHERE id > 1 AND {expression} = 1"),
        );
    }
    repeat(&mut eve, 3, "SELECT FROM events WHERE a = 7 AND b = 7");
    follow_advice(&mut db, None);
    let mut columns: Vec<String> = db.value("SELECT columns FROM monom_models");
    columns.sort();
    assert_eq!(columns, ["(id % 7)", "a", "b", "id", "public.parity(id)"]);
    assert!(
        db.value::<bool>(r#"SELECT options @> '{"size": 307200, "seed": 3}' FROM monom_models"#)
    );
    assert!(db.q_error("SELECT FROM events WHERE parity(id) = 1") < 1.1);
}

#[test]
fn stale_and_unused_models_are_named_and_none_is_dropped() {
    let server = watching_server(&[]);
    let mut db = trained(&server, "shop");
    let idle = "\"idle\nSELECT 1/0\"";
    db.run(&format!(
        "CREATE TABLE {idle} AS TABLE customers; {} {CHANGE}",
        train(idle)
    ));
    db.run(SCAN);
    let reasons: Vec<String> = db.column("SELECT reason FROM monom_advise()");
    assert!(
        matches!(&reasons[..], [stale, unused]
        if stale.starts_with("stale") && stale.contains("orders") && unused.starts_with("unused") && unused.contains("idle")),
        "{reasons:#?}"
    );
    follow_advice(&mut db, None);
    assert_eq!(
        db.column::<String>("SELECT state FROM monom_models"),
        ["ready"; 3]
    );
}

#[test]
fn a_workload_needs_no_preloading_and_none_of_it_runs() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{TABLES} {EVENTS} CREATE VIEW recent AS TABLE events; CREATE TABLE empty (a int, b int);
         CREATE FUNCTION witness(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
           BEGIN IF $1 < 0 THEN RAISE WARNING 'ran'; END IF; RETURN $1; END $$;
         CREATE DOMAIN checked AS int CHECK (witness(-VALUE) < 0); CREATE TYPE pair AS (x checked)"
    ));
    let workload = [
        "SELECT sum(CASE WHEN a > $1 THEN $2 ELSE $3 END), $4 AS kind FROM orders JOIN customers ON customer = id
         WHERE region = $5 + $6 AND now() > date $7 - interval $8 day AND extract($9 FROM now()) > $10 LIMIT $11",
        "2026-01-05 10:00:00.123 UTC [42] LOG:  duration: 2500.000 ms  execute S_1: SELECT *\n\tFROM recent WHERE a = $1 AND witness(b + witness(-1)) = $2
2026-01-05 10:00:00.124 UTC [42] DETAIL:  parameters: $1 = '7', $2 = '7'
2026-01-05 10:00:01.000 UTC [42] LOG:  checkpoint starting: time",
        r"SELECT witness(-1), '{1}'::checked[], E'\x281)'::pair, 1::checked; DROP TABLE orders; DELETE FROM customers WHERE id = 3",
        "SELECT * FROM empty WHERE a = 1 AND b = 2; SELECT * FROM gone WHERE a = 1",
    ];
    let advice = db
        .query(
            "SELECT command, seconds FROM monom_advise($1)",
            &[&&workload[..]],
        )
        .unwrap();
    let advice: Vec<(String, Option<f64>)> =
        advice.iter().map(|row| (row.get(0), row.get(1))).collect();
    assert!(
        matches!(&advice[..], [(events, Some(2.5)), (joins, None)]
        if events.contains("'public.events'") && events.contains("expressions =>") && joins.contains("public.orders.customer = public.customers.id")),
        "{advice:#?}"
    );
    let notices: Vec<_> = db
        .take_notices()
        .into_iter()
        .map(|notice| notice.message)
        .collect();
    assert_eq!(
        notices,
        [r#"1 of 6 different statements could not be read, as in: relation "gone" does not exist"#]
    );
    assert_eq!(db.true_rows("TABLE customers"), 200.0);
    follow_advice(&mut db, Some(&workload));
    assert_learned(&mut db, JOIN);
    assert_eq!(
        db.learned_columns("events"),
        [
            "a",
            "b",
            "public.witness((b + public.witness('-1'::integer)))"
        ]
    );
    assert_eq!(advised_commands(&mut db, Some(&workload)), [""; 0]);
    let oversized = db.error("SELECT monom_advise(ARRAY[repeat('SELECT 1;', 1000000)])");
    assert!(oversized.message.contains("too large"));
}

#[test]
fn pgbench_gets_no_advice() {
    let server = watching_server(&[("shared_preload_libraries", "monom, pg_stat_statements")]);
    let mut db = server.create_database("bank");
    db.run("CREATE EXTENSION pg_stat_statements");
    server
        .command("pgbench", "bank")
        .args(["--initialize", "--foreign-keys"])
        .succeed();
    server
        .command("pgbench", "bank")
        .args(["--client=4", "--transactions=100"])
        .succeed();
    assert_eq!(
        watched_statement(&mut db, "UPDATE pgbench_accounts").calls,
        400
    );
    assert_eq!(advised_commands(&mut db, None), [""; 0]);
    let recorded = "SELECT command FROM monom_advise(ARRAY(SELECT query FROM pg_stat_statements WHERE calls >= 400))";
    assert_eq!(db.column::<String>(recorded), [""; 0]);
}

#[test]
fn advice_omits_functions_that_the_author_may_not_call_and_constants_that_the_owner_may_not_see() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    let function = "(int, int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING 'ran'; RETURN true; END $$";
    db.run(&format!(
        "{EVENTS} CREATE ROLE ann; CREATE ROLE eve LOGIN; ALTER TABLE events OWNER TO ann; GRANT SELECT ON events TO eve;
         CREATE FUNCTION open{function}; CREATE FUNCTION closed{function}; REVOKE ALL ON FUNCTION closed FROM PUBLIC"
    ));
    let mut eve = server.connect_as("shop", "eve");
    for call in ["closed(id, a)", "open(id, 31337)"] {
        repeat(
            &mut eve,
            3,
            &format!("SELECT FROM events WHERE {FILTER} AND (true OR {call})"),
        );
    }
    assert_eq!(
        advised_commands(&mut db, None),
        [
            "SELECT * FROM monom_internal.advised_monom_train('public.events', ARRAY['a', 'b', 'c', 'id'])"
        ]
    );
    assert_eq!(warnings(&mut db), []);
}

#[test]
fn a_parent_is_trained_for_its_partitions_and_children() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{EVENTS} CREATE FUNCTION is_rare(int) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1 % 500 = 0; END';
         CREATE TABLE whole (LIKE events) PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF whole DEFAULT;
         CREATE TABLE elder (LIKE events); CREATE TABLE child () INHERITS (elder);
         INSERT INTO whole TABLE events; INSERT INTO child TABLE events; ANALYZE"
    ));
    let queries = [
        "whole WHERE is_rare(id)",
        "elder WHERE is_rare(id)",
        &format!("part WHERE {FILTER}"),
    ];
    let queries = queries.map(|from| format!("SELECT FROM {from}"));
    queries.iter().for_each(|query| repeat(&mut db, 3, query));
    follow_advice(&mut db, None);
    assert_eq!(
        db.column::<String>("SELECT relation::text FROM monom_models"),
        ["elder", "whole"]
    );
    assert!(queries.iter().all(|query| db.q_error(query) < 1.2));
}

#[test]
fn a_first_model_learns_only_the_columns_that_statements_filter_join_group_or_sort_on() {
    let server = watching_server(&[]);
    let mut db = server.create_database("shop");
    db.run(
        "CREATE TABLE accounts (id int PRIMARY KEY, email text UNIQUE, password text, plan int, joined int, profile json, notes jsonb);
         CREATE INDEX ON accounts (upper(password)); CREATE INDEX ON accounts (abs(plan));
         CREATE TABLE visits (account int REFERENCES accounts, city int, zone int, day int, token text) PARTITION BY RANGE (day);
         CREATE TABLE all_days PARTITION OF visits DEFAULT;
         INSERT INTO accounts SELECT n, 'user' || n, md5(n::text), n % 3, n, json_build_object('tier', n % 4), jsonb_build_object('pin', n)
         FROM generate_series(1, 500) n;
         INSERT INTO visits SELECT 1 + n % 500, n % 50, n % 50, n % 7, md5(n::text) FROM generate_series(1, 50000) n; ANALYZE",
    );
    let joined = "SELECT password, token FROM visits JOIN accounts ON id = account WHERE city = 3 AND zone = 3";
    repeat(&mut db, 5, joined);
    db.run("SELECT FROM accounts WHERE email = 'user1' AND password = 'guess'");
    db.run("SELECT plan FROM accounts WHERE profile ->> 'tier' = '1' GROUP BY plan");
    db.run("SELECT * FROM accounts ORDER BY joined LIMIT 3");
    follow_advice(&mut db, None);
    for refresh in [
        "SELECT",
        "UPDATE accounts SET plan = plan; UPDATE visits SET day = day",
    ] {
        db.run(refresh);
        db.run("CALL monom_refresh()");
        assert_eq!(
            db.learned_columns("accounts"),
            [
                "id",
                "plan",
                "joined",
                "abs(plan)",
                "(profile ->> 'tier'::text)"
            ]
        );
        assert_eq!(
            db.learned_columns("visits"),
            ["account", "city", "zone", "day"]
        );
        assert!(db.q_error(joined) < 1.5, "{refresh}: {:#}", db.plan(joined));
    }
}

#[test]
fn a_role_that_may_not_call_monom_train_cannot_train_by_advice() {
    let server = server(&[]);
    let mut alice = trained_by(&server, "shop", "alice");
    let advised = "SELECT monom_internal.advised_monom_train('orders', '{a}')";
    alice.run(advised);
    server
        .connect("shop")
        .run("REVOKE ALL ON FUNCTION monom_train FROM PUBLIC");
    assert_eq!(
        alice.error(advised).message,
        "permission denied for function monom_train"
    );
}
