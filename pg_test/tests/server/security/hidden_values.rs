//! An estimate reveals no value that privileges, row security or a security-barrier view hide from the role.

use crate::support::shop::*;

#[test]
fn hidden_values_get_the_estimates_of_postgres() {
    let server = server(&[]);
    let (mut alice, mut bob) = alice_and_bob(&server);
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
    let (mut alice, mut bob) = alice_and_bob(&server);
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
