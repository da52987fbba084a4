//! Estimates that span several clauses or query levels: NULL tests above outer joins, HAVING, filters above a CTE,
//! self-joins on two columns, and joins to a table that unknown values select from.

use monom_pg_test::{Connection, Server, q_error};

use crate::support::estimates::{Estimates, QUICKLY};

/// Customers 1 to 1,500 have orders, the lower ones far more. A customer's orders lie within 40 days, and `region` follows
/// from `customer`. Only the last tenth of the calendar has orders.
const SHOP: &str = "
    CREATE TABLE customers AS SELECT n AS id, n % 10 AS tier FROM generate_series(1, 2000) n;
    CREATE TABLE days AS SELECT n AS day, n / 7 AS week FROM generate_series(-3600, 399) n;
    CREATE TABLE orders AS
    SELECT n AS id, customer, customer % 360 + n % 40 AS day, customer % 50 AS region, n % 100 AS amount,
           CASE WHEN n % 5 = 0 THEN n END AS coupon
    FROM (SELECT n, 1 + floor(1500 * (abs(hashint4(n)) / 2147483648.0) ^ 2)::int AS customer FROM generate_series(1, 30000) n) drawn;
    ALTER TABLE customers ADD PRIMARY KEY (id); ALTER TABLE days ADD PRIMARY KEY (day); ANALYZE;";

fn shop(server: &Server) -> Connection {
    let mut db = server.create_database("shop");
    db.run(SHOP);
    db.run(&format!("SELECT monom_train_joins('{{orders.customer = customers.id, orders.day = days.day}}', {QUICKLY})"));
    db
}

/// Asserts that each source's estimate is within a Q-error of `max`, and reports all that are not.
#[track_caller]
fn assert_all_near(db: &mut Connection, max: f64, queries: &[impl AsRef<str>]) {
    let off = |query: &str| {
        let (estimate, truth) = (db.planned_rows(query), db.true_rows(query));
        (q_error(estimate, truth) > max).then(|| format!("{estimate} for {truth} rows of {query}"))
    };
    let failures: Vec<_> = queries.iter().map(AsRef::as_ref).filter_map(off).collect();
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn a_null_test_above_a_left_join_counts_the_unmatched_rows_and_stays_monotone() {
    let server = Server::start();
    let mut db = shop(&server);
    let query = |test: &str| {
        format!("SELECT FROM customers c LEFT JOIN orders o ON o.customer = c.id WHERE {test}")
    };
    let tests = [
        "o.id IS NULL",
        "o.id IS NULL OR o.amount = 100",
        "o.amount IS NULL OR (o.amount = 7 AND c.tier < 5)",
    ];
    assert_all_near(&mut db, 2.0, &tests.map(query));
    for test in tests {
        let rows = (0..=20)
            .map(|step| db.planned_rows(&query(&format!("({test}) AND c.id <= {}", 100 * step))));
        assert!(rows.collect::<Vec<_>>().is_sorted(), "{test}");
    }
    assert!(db.planned_rows(&query("o.id IS NULL AND c.id < 1000")) < 20.0);

    // Without a join model, PostgreSQL's distinct values give the unmatched rows.
    db.run(
        "CREATE TABLE buyers AS TABLE customers; CREATE TABLE sales AS TABLE orders; ANALYZE sales",
    );
    db.learn("buyers");
    let query = |test: &str| {
        query(test)
            .replace("customers", "buyers")
            .replace("orders", "sales")
    };
    assert_all_near(&mut db, 2.0, &tests.map(query));
}

#[test]
fn having_is_estimated_for_counts_extremes_and_sums() {
    let server = Server::start();
    let mut db = shop(&server);
    let tests = [
        "count(coupon) = 0",
        "count(coupon) >= 8",
        "count(*) FILTER (WHERE day < 40) > 0",
        "count(day) > 40",
        "max(day) < 60",
        "max(day) >= 380",
        "min(day) <= 20",
        "min(day) > 330",
        "max(amount) < 70",
        "sum(amount) > 2500",
        "sum(amount) < 400",
        "avg(amount) > 65",
    ];
    assert_all_near(
        &mut db,
        2.0,
        &tests.map(|test| {
            format!("SELECT FROM (SELECT FROM orders GROUP BY customer HAVING {test}) t")
        }),
    );
    // A join is sampled less densely, and its model takes a filter to be independent of the key within a bucket.
    let joined = |join, test| {
        format!(
            "SELECT FROM customers c {join} JOIN orders o ON o.customer = c.id GROUP BY c.id HAVING {test}"
        )
    };
    assert_all_near(
        &mut db,
        4.0,
        &[
            joined("LEFT", "count(o.id) = 0"),
            joined("LEFT", "count(o.id) > 40"),
            joined("LEFT", "count(*) > 40"),
            joined("LEFT", "max(o.day) >= 380"),
            joined("", "max(o.day) < 60"),
            joined("", "sum(o.amount) > 2500"),
        ],
    );
}

#[test]
fn filters_and_joins_above_a_cte_are_estimated_by_what_it_reads() {
    let server = Server::start();
    let mut db = shop(&server);
    let grouped = "WITH t AS MATERIALIZED (SELECT customer, region, count(*) AS n, max(day) AS last FROM orders GROUP BY 1, 2)";
    let joined = "WITH t AS MATERIALIZED (SELECT o.*, week, tier FROM orders o JOIN days USING (day) JOIN customers c ON c.id = customer)";
    let arms = "WITH t AS MATERIALIZED (SELECT 'o' AS kind, id FROM orders UNION ALL SELECT 'c', id FROM customers)";
    assert_all_near(
        &mut db,
        2.0,
        &[
            format!("{grouped} SELECT FROM t WHERE n > 40"),
            format!("{grouped} SELECT FROM t WHERE last < 60"),
            format!("{grouped} SELECT FROM t WHERE region < 3"),
            format!("{grouped} SELECT FROM t JOIN customers ON id = customer WHERE n > 40"),
            format!("{joined} SELECT FROM t WHERE week >= 0"),
            format!("{joined} SELECT FROM t WHERE week BETWEEN 3 AND 5 AND amount < 10"),
            format!("{joined} SELECT FROM t JOIN customers c ON c.id = customer WHERE c.id < 10"),
            format!("{arms} SELECT FROM t WHERE kind = 'c'"),
            format!("{arms} SELECT FROM t WHERE id < 100"),
        ],
    );
}

#[test]
fn a_self_join_on_two_columns_counts_their_dependence_and_stays_monotone() {
    let server = Server::start();
    let mut db = shop(&server);
    let query = |keys: &str, max: u32| {
        format!("SELECT FROM orders a JOIN orders b USING ({keys}) WHERE a.id <= {max}")
    };
    let keys = [
        "customer, region",
        "customer, day",
        "region, amount",
        "customer, day, amount",
    ];
    assert_all_near(&mut db, 2.0, &keys.map(|keys| query(keys, 2000)));
    for keys in keys {
        let rows: Vec<_> = (0..=30)
            .map(|step| db.planned_rows(&query(keys, step * 1000)))
            .collect();
        assert!(rows.is_sorted(), "{keys}: {rows:?}");
    }
}

#[test]
fn rows_that_unknown_values_select_are_taken_to_have_matches() {
    let server = Server::start();
    let mut db = shop(&server);
    let query = |test: &str| format!("SELECT FROM orders JOIN days USING (day) WHERE {test}");
    assert_all_near(
        &mut db,
        2.0,
        &[
            query("week = (SELECT week FROM days WHERE day = 200)"),
            query("week IN (SELECT week FROM days WHERE day IN (100, 200))"),
        ],
    );
    let rows = |max: u32| {
        db.planned_rows(&query(&format!(
            "week IN (SELECT week FROM days WHERE day BETWEEN 399 - {max} AND 399)"
        )))
    };
    assert!(
        (0..=20)
            .map(|step| 200 * step)
            .map(rows)
            .collect::<Vec<_>>()
            .is_sorted()
    );
}

#[test]
fn a_filtered_child_keeps_its_rows_when_joined_to_its_whole_parent() {
    let server = Server::start();
    let mut db = server.create_database("family");
    db.run(
        "CREATE TABLE parents AS SELECT n AS id, n % 7 AS tier FROM generate_series(1, 20000) n;
         ALTER TABLE parents ADD PRIMARY KEY (id);
         CREATE TABLE plain (parent int REFERENCES parents, day int, kind int, code int);
         CREATE TABLE parted (LIKE plain, FOREIGN KEY (parent) REFERENCES parents) PARTITION BY RANGE (day);
         DO $$ BEGIN FOR i IN 0..9 LOOP
           EXECUTE format('CREATE TABLE part%s PARTITION OF parted FOR VALUES FROM (%s) TO (%s)', i, 30 * i, 30 * i + 30);
         END LOOP; END $$;
         INSERT INTO plain SELECT 1 + abs(hashint4(n)) % 20000, n / 500, abs(hashint4(-n)) % 90, n % 12007 FROM generate_series(0, 149999) n;
         INSERT INTO parted TABLE plain; ANALYZE",
    );
    db.run(&format!("SELECT monom_train_joins({QUICKLY})"));
    // Only a partition's own estimate samples its new rows.
    let more = "INSERT INTO parted SELECT n, 29, 7, 77 FROM generate_series(1, 2000) n; SELECT pg_stat_force_next_flush()";
    for (child, change) in [("plain", ""), ("parted", ""), ("parted", more)] {
        db.run(change);
        for filter in [
            "day < 30 AND kind = 7",
            "day = 45 AND kind < 30",
            "code = 77",
            "code < 13 AND day > 100",
            "kind = 3 AND code % 10 = 1",
        ] {
            let alone = db.planned_rows(&format!("SELECT FROM {child} WHERE {filter}"));
            let joined = db.planned_rows(&format!(
                "SELECT tier FROM {child} JOIN parents ON id = parent WHERE {filter}"
            ));
            assert!(
                (alone - joined).abs() <= 1.0,
                "{child} WHERE {filter}: {alone} and {joined}"
            );
        }
    }
}

#[test]
fn restating_a_condition_raises_no_error_and_takes_little_work() {
    let server = Server::start();
    let mut db = shop(&server);
    for query in [
        "WITH x AS MATERIALIZED (SELECT amount, 0 AS z FROM orders) SELECT FROM x WHERE z <> 0 AND amount > 1 / z",
        "WITH x AS MATERIALIZED (SELECT amount, 'n/a' AS z FROM orders UNION ALL SELECT amount, region::text FROM orders)
         SELECT FROM x WHERE z <> 'n/a' AND amount > z::int",
        "WITH x AS MATERIALIZED (SELECT ARRAY[1] AS z FROM orders WHERE id < 0) SELECT FROM x WHERE ARRAY[z, ARRAY[1, 2]] IS NULL",
        "SELECT FROM orders GROUP BY region HAVING count(*) FILTER (WHERE id > current_setting('app.unset')::int) > 2",
    ] {
        db.plan(query);
    }
    let stable = "SELECT FROM (SELECT FROM orders GROUP BY customer HAVING max(day) >= 380 + 0 * pg_backend_pid()) t";
    assert!(db.q_error(stable) < 2.0);

    // Without a limit, the filter would be restated for each of 8^12 arms.
    let level = |n: u32| {
        format!(
            "x{n} AS MATERIALIZED ({})",
            vec![format!("TABLE x{}", n - 1); 8].join(" UNION ALL ")
        )
    };
    let levels: Vec<_> = (1..=12).map(level).collect();
    db.plan(&format!(
        "WITH x0 AS MATERIALIZED (TABLE orders), {} SELECT FROM x12 WHERE amount < 5",
        levels.join(", ")
    ));
}
