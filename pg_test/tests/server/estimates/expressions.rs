//! Expressions and JSON fields that are learned as if they were columns.

use monom_pg_test::{Connection, Server};

use crate::support::estimates::{Estimates, QUICKLY};

fn users(server: &Server) -> Connection {
    let mut db = server.create_database("expressions");
    db.run(
        "CREATE TABLE users AS SELECT n AS id, ('User' || n % 30 || '@Example.com')::varchar(40) AS email,
           jsonb_build_object('kind', 'k' || n % 10, 'size', CASE WHEN n % 10 = 0 THEN (n % 7)::text ELSE 'none' END) AS payload
         FROM generate_series(1, 900) n",
    );
    db
}

#[test]
fn named_expressions_are_found_however_they_are_written() {
    let server = Server::start();
    let mut db = users(&server);
    db.run(
        "CREATE SCHEMA own; SET search_path = own, public; ANALYZE users;
         CREATE FUNCTION digit(integer) RETURNS integer IMMUTABLE LANGUAGE sql AS 'SELECT $1 % 10'",
    );
    db.run(&format!(
        "SELECT monom_train('users', ARRAY['LOWER( email )', 'lower(users.email)', 'payload->>''kind''', 'digit(id)',
           'payload @> ''{{\"size\": \"none\"}}''', '(id)', 'id < length(email)'], {QUICKLY})"
    ));
    assert_eq!(db.learned_columns("users").len(), 6);
    let mut db = server.connect("expressions");
    for test in [
        "lower(u.email) = 'user3@example.com' AND payload ->> 'kind' = 'k3'",
        "lower(email) LIKE 'user1%' AND own.digit(id) IN (1, 2)",
        "id % 10 = 3 OR payload ->> ('ki' || 'nd') IS NULL",
        "id < length(email) AND id > 3",
        "NOT payload @> '{\"size\": \"none\"}' AND payload ->> 'kind' = 'k0'",
    ] {
        db.assert_exact(&format!("(SELECT 1) one, users u WHERE {test}"));
    }
    db.assert_fallback(
        "users WHERE upper(email) = 'X'",
        "not on a learned column or expression",
    );
    db.assert_fallback(
        "users WHERE payload ->> 'size' = '3'",
        "not on a learned column or expression",
    );

    db.run("DROP FUNCTION own.digit");
    for mut db in [db, server.connect("expressions")] {
        db.assert_exact("users WHERE lower(email) = 'user3@example.com' AND id > 3");
    }
}

#[test]
fn expressions_of_indexes_and_statistics_are_learned_by_default() {
    let server = Server::start();
    let mut db = users(&server);
    db.run(
        "CREATE INDEX ON users (lower(email) DESC, id); CREATE INDEX ON users ((payload ->> 'kind') text_pattern_ops);
         CREATE STATISTICS both_of ON (payload ->> 'kind'), (id % 5) FROM users",
    );
    assert_eq!(db.learn("users"), [""; 0]);
    assert_eq!(
        db.learned_columns("users").len(),
        7,
        "{:?}",
        db.learned_columns("users")
    );
    db.assert_exact(
        "users WHERE lower(email) = 'user3@example.com' AND payload ->> 'kind' = 'k3' AND id % 5 = 3",
    );
}

#[test]
fn a_partition_key_that_is_one_expression_is_learned_by_default() {
    let server = Server::start();
    let mut db = users(&server);
    for (table, key, expressions) in [
        ("by_sum", "(id % 3)", &["(id % 3)"][..]),
        ("by_call", "lower(email)", &["lower((email)::text)"]),
        ("by_two", "(id % 3), lower(email)", &[]),
    ] {
        db.run(&format!(
            "CREATE TABLE {table} (id int, email varchar) PARTITION BY RANGE ({key});
             CREATE TABLE {table}_rest PARTITION OF {table} DEFAULT;
             INSERT INTO {table} SELECT id, email FROM users"
        ));
        db.learn(table);
        assert_eq!(db.learned_columns(table)[2..], *expressions);
    }
    db.run("CREATE INDEX ON by_sum ((id % 3))");
    db.learn("by_sum");
    assert_eq!(db.learned_columns("by_sum"), ["id", "email", "(id % 3)"]);
}

#[test]
fn an_index_whose_expression_cannot_be_learned_does_not_stop_training() {
    let server = Server::start();
    let mut db = users(&server);
    db.run(
        "CREATE FUNCTION whole(users) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1.id; END';
         CREATE INDEX ON users (whole(users)); CREATE INDEX ON users ((1));
         CREATE INDEX ON users USING gist (point(id, id));
         CREATE INDEX ON users (((payload ->> 'size')::integer)) WHERE payload ->> 'kind' = 'k0'",
    );
    let notices = db.learn("users").join("\n");
    assert!(
        notices.contains("'size'") && notices.contains("cannot be computed"),
        "{notices}"
    );
    assert!(
        notices.contains("point(") && notices.contains("no order"),
        "{notices}"
    );
    assert_eq!(
        db.learned_columns("users"),
        [
            "id",
            "email",
            "payload",
            "(payload ->> 'size'::text)",
            "(payload ->> 'kind'::text)"
        ]
    );
    db.assert_exact("users WHERE id < 100 AND email = 'User3@Example.com'");
}

#[test]
fn a_backends_cached_values_do_not_outlive_their_type_or_function() {
    let server = Server::start();
    let mut db = server.create_database("expressions");
    let mut user = server.connect("expressions");
    for (kind, value) in [
        ("TYPE made AS (x int, y int)", "ROW(n, 1)"),
        ("TYPE made AS ENUM ('e0', 'e1')", "'e' || n % 2"),
        ("TYPE made AS RANGE (subtype = int)", "format('[0,%s]', n)"),
        ("DOMAIN made AS text[]", "ARRAY[n]"),
    ] {
        for dropped in ["TYPE made CASCADE", "FUNCTION make"] {
            db.run(&format!(
                "DROP TABLE IF EXISTS t; DROP TYPE IF EXISTS made CASCADE; CREATE {kind};
                 CREATE FUNCTION make(n int) RETURNS made IMMUTABLE LANGUAGE plpgsql
                     AS $$BEGIN RETURN ({value})::public.made; END$$;
                 CREATE TABLE t AS SELECT n % 10 AS a, n % 10 AS b FROM generate_series(1, 1000) n; ANALYZE t;
                 SELECT monom_train('t', ARRAY['a', 'b', 'make(a)'], {QUICKLY})"
            ));
            user.assert_exact("t WHERE make(a) = make(1) AND b = 1");
            db.run(&format!("DROP {dropped}"));
            // New rows make the model compare each of its columns with the statistics.
            for change in [
                "INSERT INTO t SELECT 11, 11 FROM generate_series(1, 20)",
                "ANALYZE t",
            ] {
                user.run(change);
                user.assert_near("t WHERE a = 1 AND b = 1");
            }
        }
    }
}

#[test]
fn statistics_on_an_expression_that_is_not_immutable_are_not_learned() {
    let server = Server::start();
    let mut db = server.create_database("expressions");
    db.run(
        "CREATE TABLE t AS SELECT n % 10 AS a, date '2025-01-01' + n % 300 AS d FROM generate_series(1, 1000) n;
         CREATE STATISTICS mixed ON date_trunc('day', d), (a + random()), abs(a) FROM t",
    );
    let notices = db.learn("t");
    assert!(
        notices.concat().contains("must be marked IMMUTABLE"),
        "{notices:?}"
    );
    assert_eq!(db.learned_columns("t"), ["a", "d", "abs(a)"]);
}

#[test]
fn fields_are_found_in_wide_documents_and_follow_renames_and_copies() {
    let server = Server::start();
    let mut db = server.create_database("trials");
    db.run(
        "CREATE TABLE events AS SELECT n AS id, n % 4 AS kind, json_build_object('a''b.c', n % 4) AS plain,
           jsonb_strip_nulls(jsonb_build_object('size', n % 8, 'odd', nullif(n % 2, 0), 'text', repeat(md5(n::text), 10))) AS body
         FROM generate_series(1, 1000) n;
         CREATE INDEX ON events ((body ->> 'size'))",
    );
    db.learn("events");
    assert_eq!(
        db.learned_columns("events")[2..],
        [
            "(body ->> 'size'::text)",
            "(plain ->> 'a''b.c'::text)",
            "(body ->> 'odd'::text)"
        ]
    );
    db.run(
        "ALTER TABLE events RENAME body TO payload; CREATE TABLE copy AS TABLE events; ANALYZE copy;
         SELECT monom_import('copy', monom_export('events'))",
    );
    for table in ["events", "copy"] {
        for test in [
            "payload ? 'odd' AND kind = 1",
            "payload -> 'size' > '5' AND plain #>> '{a''b.c}' = '3'",
            "payload @> '{\"size\": 2}' AND id % 4 = kind",
        ] {
            db.assert_exact(&format!("{table} WHERE {test}"));
        }
    }
    db.assert_fallback(
        "events WHERE payload ->> 'text' = 'x'",
        "not on a learned column",
    );
}

#[test]
fn a_workload_adds_the_expressions_that_it_uses() {
    let server = Server::start();
    let mut db = server.create_database("trials");
    db.run(
        "CREATE TABLE t AS SELECT n AS id, 'Name ' || n % 9 AS name FROM generate_series(1, 900) n; ANALYZE t;
         CREATE FUNCTION mine(integer) RETURNS integer IMMUTABLE LANGUAGE sql AS 'SELECT $1'",
    );
    db.run(&format!(
        "SELECT monom_train('t', {QUICKLY}, workload => ARRAY[
           $$SELECT * FROM t x WHERE LOWER(x.name) = 'name 1' AND id % 7 = 2$$,
           $$SELECT * FROM t WHERE lower(name) = 'name 2'$$,
           $$SELECT * FROM t WHERE public.mine(id) = 1 AND mine(id) = 1 AND 1 / (id - 5) = 0 AND abs(absent) = 1$$])"
    ));
    assert_eq!(
        db.learned_columns("t"),
        ["id", "name", "lower(name)", "(id % 7)"]
    );
}
