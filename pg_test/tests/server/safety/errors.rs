//! An error that is raised while planning reaches the client as it was raised.

use monom_pg_test::{Connection, Message, Server};
use postgres::error::DbError;

use crate::support::neighbour::load_neighbour;
use crate::support::shop::*;

const FAILING_FUNCTIONS: &str = "
    CREATE FUNCTION refusal() RETURNS int STABLE LANGUAGE plpgsql AS $$
    BEGIN
        RAISE 'not signed in' USING ERRCODE = 'PT401', DETAIL = 'a detail', HINT = 'a hint', SCHEMA = 'a schema',
            TABLE = 'a table', COLUMN = 'a column', DATATYPE = 'a type', CONSTRAINT = 'a constraint';
    END $$;
    CREATE FUNCTION misspelt() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT missing FROM orders); END';
    CREATE FUNCTION nested() RETURNS int STABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN (SELECT min(a) FROM orders WHERE b = refusal()); END';
    CREATE INDEX ON orders (a, b)";

#[track_caller]
fn whole_error(db: &mut Connection, sql: &str) -> DbError {
    let error = db.batch_execute(sql).expect_err(sql);
    error.as_db_error().expect(sql).clone()
}

/// Creates the tables of [`trained`] in a database without the extension.
fn stock(server: &Server) -> Connection {
    let mut db = server.create_plain_database("stock");
    db.run(TABLES);
    db
}

#[test]
fn a_functions_error_keeps_its_code_context_and_fields() {
    let server = server(&[]);
    let mut stock = stock(&server);
    stock.run(FAILING_FUNCTIONS);
    trained(&server, "shop").run(FAILING_FUNCTIONS);
    let mut db = server.connect("shop");
    for value in [
        "refusal()",
        "misspelt()",
        "nested()",
        "current_setting('app.unset')::int",
        "current_user::text::int",
    ] {
        for query in [
            format!("SELECT * FROM orders WHERE a = {value}"),
            format!("SELECT * FROM orders WHERE b = 7 OR a IN (1, {value})"),
            format!("{JOIN} AND id < {value}"),
            format!("SELECT * FROM orders LEFT JOIN customers ON customer = id AND a = {value}"),
        ] {
            let explain = format!("EXPLAIN {query}");
            let expected = whole_error(&mut stock, &explain);
            for enabled in ["off", "on"] {
                db.run(&format!("SET monom.enabled = {enabled}"));
                assert_eq!(whole_error(&mut db, &explain), expected, "{query}");
            }
            for function in ["monom_estimate", "monom_explain"] {
                let error = db.error(&format!("SELECT {function}($query${query}$query$)"));
                assert_eq!(error, Message::from(&expected), "{function} of {query}");
            }
        }
    }
    db.run("DO $$ BEGIN PERFORM FROM orders WHERE a = refusal(); EXCEPTION WHEN SQLSTATE 'PT401' THEN END $$");
    assert_all_learned(&mut db);
    assert_eq!(warnings(&mut db), []);
}

#[test]
fn a_cancel_while_planning_cancels_the_statement() {
    let server = server(&[]);
    let mut observer = trained(&server, "shop");
    observer.run(
        "CREATE FUNCTION endless() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(1000); RETURN 7; END'",
    );
    let planning = Running::start(
        server.connect("shop"),
        "EXPLAIN SELECT * FROM orders WHERE a = endless() AND b = 7",
    );
    planning.wait_until(&mut observer, "wait_event = 'PgSleep'");
    observer.run(&format!("SELECT pg_cancel_backend({})", planning.pid));
    let (mut db, result) = planning.finish();
    assert_eq!(Message::of(result).sqlstate, "57014");
    assert_all_learned(&mut db);
}

#[test]
fn another_extensions_error_is_unchanged_whichever_was_loaded_first() {
    let server = server(&[]);
    let load = load_neighbour(&server);
    let mut stock = stock(&server);
    stock.run(&load);
    trained(&server, "shop");
    for libraries in [
        format!("{load}; LOAD 'monom'"),
        format!("LOAD 'monom'; {load}"),
    ] {
        let mut db = server.connect("shop");
        db.run(&libraries);
        for hook in ["info", "stats", "rel", "join", "upper"] {
            let failing = format!("SET neighbour.fails_in = '{hook}'; EXPLAIN {JOIN}");
            let expected = whole_error(&mut stock, &failing);
            assert_eq!(expected.code().code(), "ZN001");
            for enabled in ["off", "on"] {
                db.run(&format!("SET monom.enabled = {enabled}"));
                assert_eq!(whole_error(&mut db, &failing), expected, "{libraries}");
            }
            assert_all_learned(&mut db);
        }
        assert_eq!(warnings(&mut db), []);
    }
}
