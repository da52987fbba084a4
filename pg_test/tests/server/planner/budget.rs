//! The budget of a planning: which queries have a clause evaluated or a table sampled, and who shares the sample.

use monom_pg_test::{Connection, Server};

use crate::support::estimates::Estimates;
use crate::support::shop::server;

const TABLES: &str = "
    CREATE TABLE orders AS
    SELECT n AS id, CASE WHEN n % 4 = 0 THEN 0 ELSE n % 10000 END AS customer, n % 3 AS status, n % 5000 AS shop,
           n % 2 AS kind, n % 7000 AS clerk, md5(n::text) AS note
    FROM generate_series(1, 60000) n;
    ALTER TABLE orders ADD PRIMARY KEY (id); CREATE INDEX ON orders (customer);
    CREATE INDEX ON orders (shop); CREATE INDEX ON orders (kind, clerk);
    CREATE TABLE customers AS SELECT n AS id, 'c' || n AS code FROM generate_series(0, 9999) n;
    CREATE UNIQUE INDEX ON customers (code);
    CREATE TABLE parts (LIKE orders) PARTITION BY RANGE (id); CREATE INDEX ON parts (customer); CREATE INDEX ON parts (shop);
    CREATE TABLE past PARTITION OF parts FOR VALUES FROM (0) TO (30000);
    CREATE TABLE present PARTITION OF parts FOR VALUES FROM (30000) TO (90000);
    CREATE TABLE future PARTITION OF parts DEFAULT;
    INSERT INTO parts TABLE orders; SELECT pg_stat_force_next_flush()";
const FLUSH: &str = "SELECT pg_stat_force_next_flush()";

fn trained(server: &Server) -> Connection {
    let mut db = server.create_database("shop");
    db.run(TABLES);
    db.run("ANALYZE");
    db.learn("orders");
    db.learn("parts");
    db
}

/// Returns the pages of `orders` that planning a filter reads.
fn pages_read(db: &mut Connection, filter: &str) -> i64 {
    let fetched = "SELECT pg_stat_get_xact_blocks_fetched('orders'::regclass)";
    db.run("BEGIN");
    let before: i64 = db.value(fetched);
    db.plan(&format!("SELECT FROM orders WHERE {filter}"));
    let after: i64 = db.value(fetched);
    db.run("COMMIT");
    after - before
}

#[test]
fn a_clause_is_evaluated_only_if_indexes_leave_many_rows() {
    let server = server(&[]);
    let mut db = trained(&server);
    let joined = "orders o JOIN customers c ON c.id = o.customer WHERE";
    for (source, is_skipped) in [
        ("orders WHERE customer = 7 AND", true),
        ("orders WHERE customer IN (7, 9) AND", true),
        ("orders WHERE id BETWEEN 100 AND 200 AND", true),
        ("parts WHERE customer = 7 AND", true),
        ("orders WHERE (customer = 7 OR id = 9) AND", true),
        ("orders WHERE kind = 1 AND clerk = 7 AND", true),
        (
            "orders o JOIN customers c ON c.id = o.shop WHERE code = 'c7' AND",
            true,
        ),
        (
            "parts p JOIN customers c ON c.id = p.shop WHERE code = 'c7' AND",
            true,
        ),
        // The code may be that of the customer who has a quarter of the orders.
        (&format!("{joined} code = 'c7' AND"), false),
        // No index joins these, so an underestimate would have all their pairs compared.
        (
            "orders o JOIN (SELECT id, status FROM orders) p USING (status) WHERE o.id < 500 AND p.id < 500 AND",
            false,
        ),
        ("orders WHERE", false),
        ("orders WHERE status = 1 AND", false),
        ("orders WHERE customer = 0 AND", false),
        ("parts WHERE customer = 0 AND", false),
        // Each of the few orders could lead to a scan of all customers, whose IDs have no index.
        (&format!("{joined} o.id < 100 AND"), false),
    ] {
        let reasons = db.fallback_reasons(&format!("SELECT FROM {source} note ILIKE '%abc%'"));
        let has_reason = reasons.iter().any(|reason| reason.contains("too few rows"));
        assert_eq!(has_reason, is_skipped, "{source}: {reasons:?}");
    }
}

#[test]
fn a_sample_is_small_shared_and_not_taken_for_a_lookup() {
    let server = server(&[]);
    let mut db = trained(&server);
    db.run(&format!(
        "UPDATE orders SET status = 3 WHERE id % 100 = 0; {FLUSH}"
    ));
    assert_eq!(pages_read(&mut db, "customer = 7"), 0);
    assert!((1..=100).contains(&pages_read(&mut db, "status = 3")));

    let mut other = server.connect("shop");
    other.run("BEGIN; DELETE FROM customers");
    other.plan("SELECT FROM orders WHERE status = 3");
    other.run("ROLLBACK");
    other.plan("SELECT FROM orders WHERE status = 3");
    other.run(FLUSH);
    // On a slow machine the sample may have expired once, and is then kept for minutes.
    let pages = [0; 3].map(|_| pages_read(&mut server.connect("shop"), "status = 3"));
    assert!(
        pages.iter().filter(|&&pages| pages > 0).count() <= 1,
        "{pages:?}"
    );
    assert_eq!(pages_read(&mut other, "status = 3"), 0);
    other.assert_near("orders WHERE status = 3");
}

#[test]
fn a_lookup_is_sampled_once_enough_rows_may_match_that_analyze_has_not_seen() {
    let server = server(&[]);
    let mut db = trained(&server);
    db.run(
        "INSERT INTO orders SELECT n, 77777, 1, 1, 1, 1, '' FROM generate_series(60001, 63000) n",
    );
    db.assert_near("orders WHERE customer = 77777");
}

#[test]
fn a_sample_that_was_taken_twice_during_a_load_ends_with_its_commit() {
    let server = server(&[]);
    let (mut db, mut loader) = (trained(&server), server.connect("shop"));
    loader.run("BEGIN; INSERT INTO orders SELECT n, 1, 9, 1, 1, 1, repeat('x', 60) FROM generate_series(60001, 63000) n");
    for pause in [5.1, 0.0] {
        assert!(db.planned_rows("SELECT FROM orders WHERE status = 9") < 100.0);
        db.run(&format!("SELECT pg_sleep({pause})"));
    }
    loader.run(&format!("COMMIT; {FLUSH}"));
    db.assert_near("orders WHERE status = 9");
}

#[test]
fn a_shared_sample_has_no_uncommitted_rows_and_goes_with_the_model() {
    let server = server(&[]);
    let mut db = trained(&server);
    db.run(&format!(
        "UPDATE orders SET status = 3 WHERE id % 100 = 0; {FLUSH}"
    ));
    let directory: String = db.value(
        "SELECT format('base/%s/pgsql_tmp_monom/samples', oid) FROM pg_database WHERE datname = current_database()",
    );
    let directory = server.data_directory().join(directory);
    for rows in [5, 500] {
        db.run(&format!(
            "BEGIN; INSERT INTO orders SELECT -n, 1, 3, 1, 1, 1, 'a secret' FROM generate_series(1, {rows}) n"
        ));
        db.plan("SELECT FROM orders WHERE status = 3");
        db.run("ROLLBACK");
        let file = std::fs::read_dir(&directory)
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path();
        let mut reader = server.connect("shop");
        assert!(reader.planned_rows("SELECT FROM orders WHERE note = 'a secret'") < 3.0);
        // A damaged file is only taken again.
        let mut bytes = std::fs::read(&file).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        std::fs::write(&file, bytes).unwrap();
        server
            .connect("shop")
            .assert_near("orders WHERE status = 3");
    }
    db.run("SELECT monom_drop('orders')");
    assert!(!directory.exists());
}
