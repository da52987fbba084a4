//! Ordered scans: a query with a LIMIT, min or max follows an index only if its matches lie near the index's start.

use monom_pg_test::{Connection, Server, plan_nodes};

use crate::support::estimates::{Estimates, QUICKLY};

/// Returns an INSERT of orders. `made` and `customer` rise with `id`; `shop` and `score` are unrelated to it.
fn orders(range: &str) -> String {
    format!(
        "INSERT INTO orders SELECT n, n, 1 + n / 61, n % 20, hashint4(n), n > 58000
         FROM generate_series({range}) n"
    )
}

fn trained(server: &Server, partitioning: &str) -> Connection {
    let mut db = server.create_database("walks");
    db.run(&format!(
        "SET max_parallel_workers_per_gather = 0;
         CREATE TABLE orders (id integer PRIMARY KEY, made integer, customer integer, shop integer, score integer,
           is_open boolean) {partitioning};
         {};
         CREATE INDEX ON orders (made); CREATE INDEX ON orders (customer); CREATE INDEX ON orders (score)",
        orders("1, 60000")
    ));
    db.learn("orders");
    db
}

fn server() -> Server {
    Server::with_settings(&[("autovacuum", "off")])
}

/// Returns whether the plan stops early in an ordered scan, rather than sorting or aggregating all the matches.
fn is_ordered_scan(db: &mut Connection, query: &str) -> bool {
    let plan = db.plan(query);
    !plan_nodes(&plan)
        .iter()
        .any(|node| node["Node Type"] == "Sort" || node["Node Type"] == "Aggregate")
}

/// Asserts for each query whether monom's plan is an ordered scan, and that PostgreSQL's always is.
#[track_caller]
fn assert_ordered_scans(db: &mut Connection, cases: &[(&str, bool)]) {
    for &(query, expected) in cases {
        assert_eq!(
            is_ordered_scan(db, query),
            expected,
            "{query}: {:#}",
            db.plan(query)
        );
        db.run("SET monom.enabled = off");
        assert!(
            is_ordered_scan(db, query),
            "PostgreSQL does not walk for {query}"
        );
        db.run("RESET monom.enabled");
    }
}

const OLD: &str = "orders WHERE made < 3000";
const RECENT: &str = "orders WHERE made BETWEEN 57000 AND 70000";

#[test]
fn an_ordered_scan_is_avoided_only_if_its_matches_come_late() {
    let server = server();
    let mut db = trained(&server, "");
    let page =
        |source: &str, order: &str| format!("SELECT * FROM {source} ORDER BY {order} LIMIT 10");
    let cases = [
        (page(OLD, "id DESC"), false),
        (page(OLD, "id"), true),
        (page(RECENT, "id"), false),
        (page(RECENT, "id DESC"), true),
        (page(OLD, "score"), true),
        (page("orders WHERE shop = 3", "id DESC"), true),
        (page(&format!("{OLD} AND id < 50000"), "id DESC"), false),
        (page(&format!("{OLD} AND id < 2900"), "id DESC"), true),
        (
            page(&format!("{OLD} AND (id, shop) < (50000, 3)"), "id DESC"),
            false,
        ),
        (
            page(&format!("{OLD} AND (id, shop) < (2900, 3)"), "id DESC"),
            true,
        ),
        // The model cannot tell where this one starts.
        (
            page(
                &format!("{OLD} AND id < (SELECT pg_backend_pid())"),
                "id DESC",
            ),
            true,
        ),
        (format!("SELECT max(id) FROM {OLD}"), false),
        (format!("SELECT min(id) FROM {OLD}"), true),
        (format!("SELECT min(id) FROM {RECENT}"), false),
        (format!("SELECT max(id) FROM {RECENT}"), true),
    ];
    let cases = cases
        .each_ref()
        .map(|(query, is_ordered_scan)| (query.as_str(), *is_ordered_scan));
    assert_ordered_scans(&mut db, &cases);
    db.assert_near("orders WHERE (made, shop) > (59000, 3) AND is_open");

    // New rows lie at the end of `id`, and do not change where the old ones are.
    db.run(&orders("60001, 63000"));
    db.run("ANALYZE orders");
    assert_ordered_scans(&mut db, &cases[..4]);
    let new = "orders WHERE made > 60100";
    assert_ordered_scans(
        &mut db,
        &[(&page(new, "id"), false), (&page(new, "id DESC"), true)],
    );
}

#[test]
fn scan_order_follows_the_indexs_nulls_first_or_last() {
    let server = server();
    let mut db = trained(&server, "");
    db.run("UPDATE orders SET score = NULL WHERE made < 3000");
    db.run("VACUUM FULL orders");
    db.learn("orders");
    let page = |order: &str| format!("SELECT * FROM {OLD} ORDER BY {order} LIMIT 10");
    assert_ordered_scans(
        &mut db,
        &[(&page("score"), false), (&page("score DESC"), true)],
    );
    db.run("CREATE INDEX ON orders (score DESC NULLS LAST)");
    assert_ordered_scans(
        &mut db,
        &[
            (&page("score NULLS FIRST"), true),
            (&page("score DESC NULLS LAST"), false),
        ],
    );
}

#[test]
fn a_few_early_matches_get_an_ordered_scan_unless_they_may_be_gone() {
    let server = server();
    let mut db = trained(&server, "");
    let query = "SELECT * FROM orders WHERE is_open AND shop = 3 ORDER BY id DESC LIMIT 80";
    db.run("SET cpu_index_tuple_cost = 0.02");
    assert!(is_ordered_scan(&mut db, query));
    assert!(!is_ordered_scan(&mut db, &query.replace(" DESC", "")));
    db.run("UPDATE orders SET is_open = false WHERE is_open; SELECT pg_stat_force_next_flush()");
    db.run("SELECT");
    assert!(!is_ordered_scan(&mut db, query));
}

#[test]
fn a_limit_without_an_order_reads_the_table_only_if_its_first_pages_match() {
    let server = server();
    let mut db = trained(&server, "");
    db.run("SET random_page_cost = 40");
    let mut scan = |filter: &str| {
        let plan = db.plan(&format!("SELECT * FROM orders WHERE {filter} LIMIT 1"));
        plan["Plans"][0]["Node Type"].clone()
    };
    assert_eq!(scan("made < 20000"), "Seq Scan");
    assert_eq!(scan("score > 0"), "Seq Scan");
    assert_eq!(scan("made > 40000"), "Index Scan");
}

#[test]
fn a_filter_on_a_joined_table_decides_an_ordered_scan() {
    let server = server();
    let mut db = trained(&server, "");
    db.run(&format!(
        "CREATE TABLE customers (id integer PRIMARY KEY, is_old boolean, tier integer);
         INSERT INTO customers SELECT n, n <= 50, n % 5 FROM generate_series(1, 1000) n;
         ANALYZE customers;
         SELECT monom_train_joins(ARRAY['orders.customer = customers.id'], {QUICKLY})"
    ));
    let page = |filter: &str, order: &str| {
        format!(
            "SELECT * FROM orders o JOIN customers c ON c.id = o.customer WHERE {filter} ORDER BY {order} LIMIT 10"
        )
    };
    let semi = "SELECT * FROM orders WHERE customer IN (SELECT id FROM customers WHERE is_old) ORDER BY id DESC LIMIT 10";
    assert_ordered_scans(
        &mut db,
        &[
            (&page("is_old", "o.id DESC"), false),
            (&page("is_old", "o.id"), true),
            (&page("tier = 3", "o.id DESC"), true),
            (&page("made < 3000", "o.id DESC"), false),
            (semi, false),
        ],
    );
}

#[test]
fn ordered_scans_of_partitions_are_appended_or_merged() {
    let server = server();
    let mut db = trained(
        &server,
        "PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF orders FOR VALUES FROM (0) TO (30000);
         CREATE TABLE late PARTITION OF orders FOR VALUES FROM (30000) TO (90000)",
    );
    let page =
        |source: &str, order: &str| format!("SELECT * FROM {source} ORDER BY {order} LIMIT 10");
    assert_ordered_scans(
        &mut db,
        &[
            (&page(OLD, "id DESC"), false),
            (&page(RECENT, "id DESC"), true),
            (&page(OLD, "score"), false),
            (&page("orders WHERE shop = 3", "score"), true),
        ],
    );
}
