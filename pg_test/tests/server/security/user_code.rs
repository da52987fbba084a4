//! Planning runs no code of a user's that stock PostgreSQL would not, and none as another role.

use monom_pg_test::{Connection, Run, Server};

use crate::support::estimates::Estimates;
use crate::support::shop::*;
use crate::support::witness::WITNESS;

/// A query for rows whose columns `a` and `b` are equal, and run from 0 to 19.
const ROWS: &str = "SELECT n % 20 AS a, n % 20 AS b FROM generate_series(0, 399) n";

/// Creates a database of alice's in which bob may create objects.
fn database(server: &Server) -> Connection {
    let mut alice = empty_database_of(server, "shop", "alice");
    server.connect("shop").run("CREATE ROLE bob LOGIN");
    alice.run(&format!(
        "CREATE EXTENSION monom; GRANT CREATE ON SCHEMA public TO bob; {WITNESS}"
    ));
    alice
}

/// Plans the query, which the role need not be allowed to run, and asserts that no witness raised a notice.
#[track_caller]
fn assert_plans_in_silence(db: &mut Connection, query: &str) {
    db.run(&format!(
        "DO $do$ BEGIN EXECUTE $query$EXPLAIN {query}$query$; EXCEPTION WHEN insufficient_privilege THEN END $do$"
    ));
    let notices = db.take_notices();
    assert_eq!(notices.first(), None, "{query}");
}

#[test]
fn a_partition_key_is_never_computed_for_the_values_of_a_model() {
    let server = server(&[]);
    let mut alice = database(&server);
    alice.run(&format!(
        "CREATE FUNCTION half(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN abs(n) / 10; END';
         CREATE TABLE listed (a int, b int) PARTITION BY LIST (half(a));
         CREATE TABLE low PARTITION OF listed FOR VALUES IN (0);
         CREATE TABLE high PARTITION OF listed DEFAULT;
         CREATE TABLE hashed (a int, b int) PARTITION BY HASH (half(a));
         CREATE TABLE even PARTITION OF hashed FOR VALUES WITH (MODULUS 2, REMAINDER 0);
         CREATE TABLE odd PARTITION OF hashed FOR VALUES WITH (MODULUS 2, REMAINDER 1);
         INSERT INTO listed {ROWS}; INSERT INTO hashed {ROWS}; ANALYZE listed, hashed; {} {}",
        train("listed"),
        train("hashed")
    ));
    server.connect_as("shop", "bob").run(
        "CREATE FUNCTION public.abs(n int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.witness(0) + n'",
    );
    for grant in ["SELECT", "GRANT SELECT ON listed, hashed, low, even TO bob"] {
        alice.run(grant);
        for table in ["listed", "low", "hashed", "even"] {
            let mut bob = server.connect_as("shop", "bob");
            bob.run("SET search_path = public, pg_catalog");
            assert_plans_in_silence(&mut bob, &SCAN.replace("orders", table));
        }
    }
    // Which rows fall in each partition is known from training.
    for source in ["listed WHERE a = 7 AND b = 7", "low WHERE a > 7 AND b > 7"] {
        server.connect("shop").assert_exact(source);
    }
}

#[test]
fn a_learned_expression_is_not_evaluated_for_a_query_that_does_not_have_it() {
    let server = server(&[]);
    let mut alice = database(&server);
    alice.run(&format!(
        "CREATE TABLE rates AS SELECT 2 AS rate;
         CREATE FUNCTION rate() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2';
         CREATE TABLE orders AS {ROWS}; ANALYZE orders;
         SELECT monom_train('orders', ARRAY['a', 'b', 'a * rate()', 'b + witness(0)'], {QUICK});
         CREATE OR REPLACE FUNCTION rate() RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT rate FROM rates'"
    ));
    for role in ["bob", "alice", "postgres"] {
        let mut db = server.connect_as("shop", role);
        db.run("CREATE TEMPORARY VIEW rates AS SELECT witness(0) + 2 AS rate");
        assert_plans_in_silence(&mut db, SCAN);
    }
    assert_learned(&mut server.connect("shop"), SCAN);
}

#[test]
fn the_owner_of_a_child_or_partition_lends_no_privileges_to_its_parents_expression() {
    let server = server(&[]);
    let mut alice = database(&server);
    alice.run(&format!(
        "CREATE TABLE parent (a int, b int); CREATE TABLE child () INHERITS (parent);
         CREATE TABLE whole (a int, b int) PARTITION BY LIST (a); CREATE TABLE part PARTITION OF whole DEFAULT;
         INSERT INTO child {ROWS}; INSERT INTO whole {ROWS}; ANALYZE parent, child, whole"
    ));
    server
        .connect("shop")
        .run("ALTER TABLE child OWNER TO postgres; ALTER TABLE part OWNER TO postgres");
    for table in ["parent", "whole"] {
        alice.run(&format!(
            "SELECT monom_train('{table}', ARRAY['a', 'b', 'a + witness(0)'], {QUICK})"
        ));
        let as_another = |warning: &_| warning != "run by alice under pg_catalog, pg_temp";
        let mut calls = warnings(&mut alice).into_iter().map(|call| call.message);
        assert_eq!(calls.find(as_another), None);
    }
    for table in ["parent", "whole", "part"] {
        let mut alice = server.connect_as("shop", "alice");
        assert_plans_in_silence(&mut alice, &SCAN.replace("orders", table));
    }
}

#[test]
fn a_domains_check_is_not_run_on_the_values_of_a_model() {
    let server = server(&[]);
    let mut alice = database(&server);
    alice.run(&format!(
        "CREATE DOMAIN checked AS int CHECK (witness(VALUE) >= 0);
         CREATE TYPE pair AS (n checked, word text); CREATE TYPE span AS RANGE (subtype = checked);
         CREATE TABLE orders AS
         SELECT a::checked, b, ARRAY[a]::checked[] AS list, ROW(a, 'w')::pair AS pair, span(a, a + 1) FROM ({ROWS}) numbers;
         ANALYZE orders; {}",
        train("orders")
    ));
    // The witness reports only zero, which no constant here is.
    for filter in [
        "a = 7 AND b = 7",
        "list = '{7}'",
        "pair = '(7,w)'::pair",
        "span = '[7,8)'",
    ] {
        let query = format!("SELECT * FROM orders WHERE {filter}");
        for role in ["bob", "postgres"] {
            assert_plans_in_silence(&mut server.connect_as("shop", role), &query);
        }
    }
    assert_learned(&mut server.connect("shop"), SCAN);
}

#[test]
fn stable_functions_that_postgres_leaves_alone_are_left_alone() {
    let server = server(&[]);
    let mut alice = database(&server);
    alice.run(&format!(
        "CREATE FUNCTION stable() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.witness(0); END';
         CREATE TABLE orders AS SELECT *, 'w' || a AS word FROM ({ROWS}) numbers;
         CREATE TABLE parent (a int, b int);
         CREATE TABLE child (CHECK (a >= stable()), CHECK (b < current_setting('app.ceiling')::int)) INHERITS (parent);
         SET app.ceiling = 20; INSERT INTO child {ROWS}; ANALYZE orders, parent, child; {} {}",
        train("orders"),
        train("parent")
    ));
    let mut db = server.connect("shop");
    for source in [
        "orders WHERE a > coalesce(b, stable())",
        "orders WHERE coalesce(b, stable()) < a",
        "orders WHERE a = b + stable()",
        "orders WHERE a IS DISTINCT FROM b + stable()",
        "orders WHERE a = 1 OR a < CASE WHEN b > 100 THEN stable() END",
        "orders WHERE word LIKE word || stable()",
        "orders WHERE (a = stable()) IS UNKNOWN",
        "orders WHERE (a < stable()) IS NOT UNKNOWN",
        "orders WHERE false AND a = stable()",
        "parent",
        "parent WHERE a = 7 AND b = 7",
    ] {
        assert_plans_in_silence(&mut db, &format!("SELECT * FROM {source}"));
    }
}

#[test]
fn an_expression_that_reads_its_own_table_breaks_neither_queries_nor_dumps() {
    let server = server(&[]);
    let mut alice = database(&server);
    let define = |function: &str, body: &str| {
        format!(
            "CREATE OR REPLACE FUNCTION {function}() RETURNS int IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN {body}; END';"
        )
    };
    let reading = |table: &str| format!("(SELECT min(a) FROM public.{table} WHERE b >= 0)");
    // The first reads itself from the start, and the other two come to read each other.
    alice.run(&(define("in_first", &reading("first")) + &define("in_second", "0")));
    alice.run(&define("in_third", "0"));
    for table in ["first", "second", "third"] {
        alice.run(&format!(
            "CREATE TABLE {table} AS {ROWS}; ANALYZE {table};
             SELECT monom_train('{table}', ARRAY['a', 'b', 'a - in_{table}()'], {QUICK})"
        ));
    }
    alice.run(&(define("in_second", &reading("third")) + &define("in_third", &reading("second"))));

    for table in ["first", "second", "third"] {
        let mut db = server.connect("shop");
        assert_learned(&mut db, &SCAN.replace("orders", table));
        let query = format!("SELECT * FROM {table} WHERE a - in_{table}() = 7");
        assert_eq!(db.true_rows(&query), 20.0);
        assert_eq!(warnings(&mut db), []);
    }
    assert_eq!(state(&mut server.connect("shop"), "first"), "ready");
    server.command("pg_dump", "shop").succeed();
}
