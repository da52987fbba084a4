//! Only a table's owner can read or change its model, and revoking access to monom's functions breaks no query.

use monom_pg_test::{Message, Run};

use crate::support::shop::*;

#[test]
fn nobody_but_the_owner_reaches_a_model() {
    let server = server(&[]);
    let (mut alice, mut bob) = alice_and_bob(&server);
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
    assert_eq!(stored_counts(&mut admin), [2, 1, 2]);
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
    assert_eq!(stored_counts(&mut admin), [2, 0, 4]);
}
