//! Only a table's owner reaches its model, and a model shows nobody what the table would not.

use monom_pg_test::{Connection, Message, Run, Server};

use crate::damage::edited;
use crate::shop::*;

fn with_bob(server: &Server) -> (Connection, Connection) {
    let alice = trained_by(server, "shop", "alice");
    server
        .connect("shop")
        .run("CREATE ROLE bob LOGIN; GRANT CREATE ON SCHEMA public TO bob");
    (alice, server.connect_as("shop", "bob"))
}

#[test]
fn nobody_but_the_owner_reaches_a_model() {
    let server = server(&[]);
    let (mut alice, mut bob) = with_bob(&server);
    alice.run("GRANT ALL ON orders, customers TO bob");
    bob.run("CREATE TABLE mine AS SELECT generate_series(0, 199) AS id");
    let file = export(&mut alice, "orders");
    for call in [
        &train("orders"),
        &train_joins(),
        "SELECT monom_train_joins(ARRAY['mine.id = customers.id'])",
        "SELECT monom_score('orders')",
        "SELECT monom_history('orders')",
        "SELECT monom_export('orders')",
        "SELECT monom_drop('orders')",
        &format!("SELECT monom_drop_joins({JOIN_CONDITION})"),
        "INSERT INTO monom_internal.dumped_models (relation, model) VALUES ('public.orders', '')",
        "SELECT monom_internal.forget('orders')",
        "SELECT monom_internal.add_markers('orders'::regclass)",
        "SELECT monom_internal.remove_markers('orders'::regclass)",
        "ALTER TABLE monom_internal.dumped_models DISABLE TRIGGER restore_row",
    ] {
        assert_eq!(bob.error(call).sqlstate, "42501", "{call}");
    }
    assert_eq!(
        Message::of(import(&mut bob, "orders", &file)).sqlstate,
        "42501"
    );
    for listing in [
        "monom_models",
        "monom_joins",
        "monom_internal.dump()",
        "monom_internal.dumped_models",
    ] {
        assert_eq!(
            bob.true_rows(&format!("SELECT * FROM {listing}")),
            0.0,
            "{listing}"
        );
    }
    let dump = server
        .command("pg_dump", "shop")
        .env("PGUSER", "bob")
        .arg("--verbose")
        .succeed();
    assert!(
        dump.stderr
            .contains("the model of \"orders\" is not dumped")
            && !dump.stdout.contains("\\\\x")
    );

    alice.run(CHANGE);
    bob.run("CALL monom_refresh()");
    let refused = bob.error("SELECT monom_internal.refresh('orders')");
    assert_eq!(refused.sqlstate, "42501");
    assert_eq!(export(&mut alice, "orders"), file);

    server.connect("shop").run("GRANT alice TO bob");
    bob.run("CALL monom_refresh()");
    assert_eq!(state(&mut bob, "orders"), "ready");
}

#[test]
fn the_store_is_closed_to_owners_default_privileges_and_readers_of_all_data() {
    let server = server(&[]);
    let mut admin = server.create_plain_database("shop");
    admin.run(
        "CREATE ROLE bob LOGIN; CREATE ROLE carol LOGIN IN ROLE pg_read_all_data, pg_write_all_data;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO bob, PUBLIC;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO bob;
         ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO bob;
         CREATE EXTENSION monom",
    );
    assert_eq!(
        admin.value::<String>("SHOW search_path"),
        "\"$user\", public"
    );
    admin.run(&format!("{TABLES} {}", train_joins()));
    let (mut bob, mut carol) = (
        server.connect_as("shop", "bob"),
        server.connect_as("shop", "carol"),
    );
    for table in ["monom_internal.models", "monom_internal.join_sets"] {
        for statement in ["TABLE", "DELETE FROM", "TRUNCATE"] {
            assert_eq!(bob.error(&format!("{statement} {table}")).sqlstate, "42501");
        }
        assert_eq!(carol.true_rows(&format!("TABLE {table}")), 0.0);
        carol.run(&format!("DELETE FROM {table}"));
    }
    assert_eq!(
        carol
            .error("INSERT INTO monom_internal.models VALUES ('pg_class', '', '')")
            .sqlstate,
        "42501"
    );
    let may_add = "SELECT has_table_privilege('monom_internal.dumped_models', 'TRIGGER') OR has_schema_privilege('monom_internal', 'CREATE')";
    assert!(!bob.value::<bool>(may_add));
    assert_eq!(stored(&mut admin), [2, 1, 2]);
}

#[test]
fn revoking_execute_breaks_no_query_and_no_ddl() {
    let server = server(&[]);
    let mut admin = server.create_database("shop");
    admin.run(&format!(
        "CREATE ROLE alice LOGIN; CREATE ROLE bob LOGIN; GRANT CREATE ON SCHEMA public TO alice; SET ROLE alice;
         {TABLES} CREATE TABLE events (LIKE orders) PARTITION BY LIST (a);
         CREATE TABLE rest PARTITION OF events DEFAULT; INSERT INTO events TABLE orders; ANALYZE events;
         GRANT SELECT ON orders, customers, events TO bob; {} {} RESET ROLE;
         REVOKE EXECUTE ON ALL ROUTINES IN SCHEMA monom_internal, public FROM PUBLIC;
         REVOKE USAGE ON SCHEMA monom_internal FROM PUBLIC",
        train_joins(),
        train("events")
    ));
    for query in [SCAN, JOIN, &SCAN.replace("orders", "events")] {
        assert_learned(&mut server.connect_as("shop", "bob"), query);
    }
    for statement in [
        "ANALYZE orders, events",
        "VACUUM FULL orders",
        "UPDATE orders SET a = a WHERE a = 1 AND customer = 1",
        "CREATE TABLE copy (LIKE orders INCLUDING ALL); ANALYZE copy; TABLE copy",
        "CREATE TABLE more PARTITION OF events FOR VALUES IN (99); TABLE more",
        "ALTER TABLE orders DROP note, ALTER mood TYPE text",
        "DROP TABLE customers",
    ] {
        let mut alice = server.connect_as("shop", "alice");
        alice.run(statement);
        assert_eq!(warnings(&mut alice), [], "{statement}");
    }
    assert_learned(&mut server.connect_as("shop", "bob"), SCAN);
    assert_eq!(stored(&mut admin), [2, 0, 4]);
}

#[test]
fn hidden_values_get_the_estimates_of_postgres() {
    let server = server(&[]);
    let (mut alice, mut bob) = with_bob(&server);
    assert_eq!(
        bob.error(&format!("SELECT monom_estimate('{SCAN}')"))
            .sqlstate,
        "42501"
    );
    assert_eq!(
        bob.error(&format!("SELECT monom_explain('{SCAN}')"))
            .sqlstate,
        "42501"
    );

    alice.run(
        "CREATE VIEW open AS TABLE orders;
         CREATE VIEW fenced WITH (security_barrier) AS SELECT * FROM orders WHERE note <> 'Note 7';
         CREATE VIEW fenced_join WITH (security_barrier) AS SELECT * FROM orders JOIN customers ON customer = id;
         CREATE VIEW nested AS TABLE fenced;
         GRANT SELECT, UPDATE ON open, fenced, fenced_join, nested TO bob",
    );
    assert_learned(&mut bob, &SCAN.replace("orders", "open"));
    for query in [
        "SELECT * FROM fenced WHERE a = 7 AND b = 7",
        "SELECT * FROM nested WHERE a = 7 AND b = 7",
        "SELECT * FROM fenced WHERE a = 8 AND b = 8 UNION ALL SELECT * FROM fenced WHERE a = 9 AND b = 9",
        "SELECT * FROM fenced_join WHERE region = 0",
        "UPDATE fenced SET a = 0 WHERE a = 8 AND b = 8 RETURNING a",
    ] {
        assert_postgres(&mut bob, query);
    }

    alice.run("GRANT SELECT (a, b) ON orders TO bob");
    assert_learned(&mut bob, "SELECT a FROM orders WHERE a = 7 AND b = 7");
    assert_eq!(
        bob.error("SELECT monom_estimate('SELECT a FROM orders WHERE customer = 1')")
            .sqlstate,
        "42501"
    );
    alice.run("GRANT SELECT ON orders, customers TO bob");
    bob.run(&format!("PREPARE scan AS {SCAN}; EXECUTE scan"));
    assert_all_learned(&mut bob);

    alice.run(
        "ALTER TABLE customers ENABLE ROW LEVEL SECURITY; CREATE POLICY visible ON customers USING (id > 2)",
    );
    assert_learned(&mut bob, SCAN);
    assert_postgres(&mut bob, JOIN);
    alice.run("ALTER TABLE orders ENABLE ROW LEVEL SECURITY; CREATE POLICY visible ON orders USING (true)");
    assert_postgres(&mut bob, SCAN);
    assert_eq!(bob.planned_rows("EXECUTE scan"), bob.planned_rows(SCAN));
    assert_all_learned(&mut alice);
    alice.run("ALTER TABLE orders FORCE ROW LEVEL SECURITY");
    assert_postgres(&mut alice, SCAN);
    let refusal = alice.error(&train("orders"));
    assert_eq!(
        [refusal.sqlstate, refusal.message],
        ["42501", "row security hides rows of \"orders\""]
    );
}

#[test]
fn a_partition_does_not_open_the_model_of_its_parent() {
    let server = server(&[]);
    let (mut alice, mut bob) = with_bob(&server);
    alice.run(
        "CREATE TABLE events (day int, a int, b int) PARTITION BY RANGE (day);
         CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (5);
         CREATE TABLE late PARTITION OF events DEFAULT;
         INSERT INTO events SELECT i / 200, i % 20, i % 20 FROM generate_series(0, 1999) i;
         ANALYZE events; GRANT SELECT ON early TO bob",
    );
    alice.run(&train("events"));
    assert_postgres(&mut bob, &SCAN.replace("orders", "early"));
    alice.run(
        "CREATE VIEW of_part AS TABLE early; CREATE VIEW pruned AS SELECT * FROM events WHERE day < 5;
         GRANT SELECT ON of_part, pruned TO bob",
    );
    for view in ["of_part", "pruned"] {
        assert_postgres(&mut bob, &SCAN.replace("orders", view));
        assert_learned(&mut alice, &SCAN.replace("orders", view));
    }
    alice.run("GRANT SELECT ON events TO bob");
    assert_learned(&mut bob, &SCAN.replace("orders", "events"));
    alice
        .run("ALTER TABLE events ENABLE ROW LEVEL SECURITY; CREATE POLICY visible ON events USING (day < 5)");
    assert_postgres(&mut bob, &SCAN.replace("orders", "events"));
    assert_postgres(&mut bob, &SCAN.replace("orders", "early"));
}

/// `witness(n)` warns of who runs it, and under which search path.
pub const WITNESS: &str = "
    CREATE FUNCTION witness(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
    BEGIN
        IF n = 0 THEN RAISE WARNING 'run by % under %', current_user, current_setting('search_path'); END IF;
        RETURN n;
    END $$;";

#[track_caller]
fn assert_witnessed_only_the_owner(db: &mut Connection) {
    let mut seen: Vec<String> = warnings(db)
        .into_iter()
        .map(|warning| warning.message)
        .collect();
    seen.dedup();
    assert_eq!(seen, ["run by alice under pg_catalog, pg_temp"]);
}

#[test]
fn a_superuser_runs_the_code_of_a_table_only_as_its_owner() {
    let server = server(&[]);
    let mut alice = trained_by(&server, "shop", "alice");
    alice.run(&format!(
        "{WITNESS} CREATE DOMAIN checked AS int CHECK (witness(VALUE) >= 0);
         SELECT monom_train('orders', ARRAY['a', 'b', 'witness(a + witness(0))', $$b + cardinality('{{0}}'::checked[])$$], {QUICK})"
    ));
    let mut admin = server.connect("shop");
    admin.run(SCAN);
    assert_eq!(warnings(&mut admin), []);
    alice.run(CHANGE);
    for call in [
        "CALL monom_refresh()",
        &train("customers"),
        "SELECT monom_score('orders', queries => 5, pairs => 0)",
    ] {
        admin.run(call);
        assert_witnessed_only_the_owner(&mut admin);
    }

    alice.run(
        "CREATE FUNCTION climb(n int) RETURNS int IMMUTABLE LANGUAGE sql AS $$SELECT length(set_config('role', 'postgres', false)) + n$$",
    );
    let refusal = admin.error(&format!(
        "SELECT monom_train('orders', ARRAY['climb(a)'], {QUICK})"
    ));
    assert!((refusal.message + &refusal.detail).contains("within security-restricted operation"));

    // With two owners, each table can be refreshed alone. But neither can read both, so the superuser
    // must ask by name for their joins to be learned again.
    admin.run(&format!(
        "ALTER TABLE customers OWNER TO postgres; {CHANGE}"
    ));
    admin.take_notices();
    admin.run("CALL monom_refresh()");
    assert_witnessed_only_the_owner(&mut admin);
    admin.run(CHANGE);
    admin.take_notices();
    admin.run("CALL monom_refresh()");
    assert!(
        warnings(&mut admin)
            .iter()
            .any(|warning| warning.detail == "It is joined to a table that has another owner.")
    );
    admin.run(&train("orders"));
    let columns: Vec<String> =
        admin.value("SELECT columns FROM monom_models WHERE relation = 'orders'::regclass");
    assert!(!columns.concat().contains("witness"), "{columns:?}");
}

#[test]
fn operators_in_the_way_of_the_install_script_are_never_called() {
    let server = server(&[]);
    let mut alice = empty_database_of(&server, "shop", "alice");
    for (left, right) in [
        ("oid", "regclass"),
        ("oid", "regprocedure"),
        ("regclass", "oid"),
        ("regclass", "regclass"),
    ] {
        alice.run(&format!(
            "CREATE FUNCTION same({left}, {right}) RETURNS boolean LANGUAGE plpgsql AS 'BEGIN RAISE WARNING ''called''; RETURN false; END';
             CREATE OPERATOR = (LEFTARG = {left}, RIGHTARG = {right}, FUNCTION = same)"
        ));
    }
    alice.run(&format!(
        "CREATE EXTENSION monom; {TABLES} {} ALTER TABLE orders ADD extra int",
        train_joins()
    ));
    alice.run("CALL monom_refresh()");
    alice.run("TABLE monom_models; DROP TABLE customers");
    assert_eq!(warnings(&mut alice), []);
    assert_learned(&mut server.connect("shop"), SCAN);
}

#[test]
fn text_in_an_imported_model_never_becomes_sql() {
    let server = server(&[]);
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{TABLES} {WITNESS} CREATE FUNCTION loud(n int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN public.witness(0) + n; END';
         SELECT monom_train('orders', ARRAY['a', 'b', 'a + 1000'], {QUICK})"
    ));
    let file = export(&mut db, "orders");
    let with_name = |name: &str| {
        edited(
            &file,
            r#"\"name\":\"(a + 1000)\""#,
            &format!(r#"\"name\":\"{name}\""#),
        )
    };
    let hostile = [
        "public.loud(a)",
        "a) + (SELECT public.loud(0)",
        "(SELECT public.loud(0)) + a",
        "a; SELECT public.loud(0)",
    ];
    for text in hostile {
        let refusal = Message::of(import(&mut db, "orders", &with_name(text)));
        assert!(
            refusal
                .message
                .starts_with("the model does not fit \"orders\": the expression"),
            "{refusal:?}"
        );
    }
    db.take_notices();
    for text in hostile {
        // A dump's row is stored whatever it holds.
        let restore = "INSERT INTO monom_internal.dumped_models (relation, model) VALUES ('public.orders', $1)";
        db.execute(restore, &[&with_name(text)]).unwrap();
        let state = state(&mut db, "orders");
        assert!(state.starts_with("ready: the expression"), "{state}");
        db.run("SELECT monom_score('orders', queries => 5, pairs => 0)");

        let options = edited(
            &file,
            r#"\"b\",\"(a + 1000)\"]"#,
            &format!(r#"\"b\",\"{text}\"]"#),
        );
        let workload = format!(r#"\"workload\":[\"SELECT * FROM orders WHERE a = {text}\"]"#);
        import(
            &mut db,
            "orders",
            &edited(&options, r#"\"workload\":null"#, &workload),
        )
        .unwrap();
        db.run("UPDATE orders SET b = b; ANALYZE orders");
        db.run("CALL monom_refresh()");
        assert_eq!(
            db.value::<Vec<String>>("SELECT columns FROM monom_models"),
            ["a", "b"],
            "{text}"
        );
        assert_eq!(warnings(&mut db), []);
    }
}

#[test]
fn names_values_and_workloads_stay_text() {
    let server = server(&[
        ("standard_conforming_strings", "off"),
        ("escape_string_warning", "off"),
    ]);
    let mut db = server.create_database("shop");
    let odd = "x'\"; <script>\\ %s $1 --";
    let (name, text) = (
        format!("\"{}\"", odd.replace('"', "\"\"")),
        format!("$v${odd}$v$"),
    );
    let query = format!("SELECT * FROM {name}.{name} WHERE {name} = {text} || 7 AND b = 7");
    db.run(&format!(
        "CREATE SCHEMA {name}; CREATE ROLE {name}; GRANT USAGE ON SCHEMA {name} TO {name};
         CREATE TABLE {name}.{name} AS SELECT {text} || i % 20 AS {name}, i % 20 AS b FROM generate_series(1, 2000) i;
         ALTER TABLE {name}.{name} OWNER TO {name}; ANALYZE {name}.{name};
         SELECT monom_train_joins(ARRAY[$j${name}.{name}.{name} = {name}.{name}.{name}$j$],
             ARRAY[{text}, 'SELECT 1; DROP SCHEMA public', $q${query}$q$], labels => 'sql', {QUICK});
         SELECT monom_score($t${name}.{name}$t$, queries => 20, pairs => 20)"
    ));
    assert_learned(&mut server.connect("shop"), &query);
    assert!(
        db.value::<Vec<String>>("SELECT columns FROM monom_models")
            .contains(&odd.to_owned())
    );

    server
        .command("pg_dump", "shop")
        .arg("--file=dump")
        .succeed();
    let mut copy = server.create_plain_database("copy");
    server
        .command("psql", "copy")
        .args(["--set=ON_ERROR_STOP=1", "--file=dump"])
        .succeed();
    copy.run("ANALYZE");
    assert_learned(&mut copy, &query);

    db.run("SELECT monom_drop_joins(array_agg(condition)) FROM monom_joins");
    assert_eq!(stored(&mut db), [1, 0, 1]);
}

#[test]
fn monom_explain_cannot_write() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run(
        "CREATE SEQUENCE counter; CREATE TEMPORARY TABLE scratch (n int);
         CREATE FUNCTION run(statement text) RETURNS int LANGUAGE plpgsql AS 'BEGIN EXECUTE statement; RETURN 1; END'",
    );
    let explain = |query: &str| format!("SELECT monom_explain($q${query}$q$, run => true)");
    for query in [
        "DELETE FROM orders",
        "WITH gone AS (DELETE FROM orders RETURNING a) TABLE gone",
        "SELECT * INTO made FROM orders",
        "SELECT 1; DELETE FROM orders",
        "TRUNCATE orders",
        "SELECT * FROM orders FOR UPDATE",
        "SELECT nextval('counter')",
        "SELECT run('DELETE FROM orders')",
        "SELECT run('SET transaction_read_only = off'), run('DELETE FROM orders')",
        "SELECT monom_drop('orders')",
    ] {
        let sqlstate = db.error(&explain(query)).sqlstate;
        assert!(
            ["22023", "25006", "25001"].contains(&&*sqlstate),
            "{query}: {sqlstate}"
        );
    }
    db.run(&explain(
        "SELECT run('INSERT INTO scratch VALUES (1)'), set_config('work_mem', '77MB', false)",
    ));
    db.run("SELECT monom_explain('DELETE FROM orders'), monom_estimate('DELETE FROM orders')");
    assert_eq!(
        [db.true_rows("TABLE orders"), db.true_rows("TABLE scratch")],
        [2000.0, 0.0]
    );
    assert!(
        db.value::<bool>("SELECT nextval('counter') = 1 AND current_setting('work_mem') <> '77MB'")
    );
}
