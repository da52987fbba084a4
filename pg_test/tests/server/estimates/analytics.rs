//! Estimates for analytical queries: star joins, cycles, groups and subqueries.

use monom_pg_test::{Connection, Server, q_error};

use crate::support::estimates::{Estimates, QUICKLY, quoted};

/// A star schema with correlated keys: each customer buys from one clerk. Branch 7 has many customers, who hardly buy.
/// A refund is nearly always to the sale's customer.
const TABLES: &str = "
    CREATE TABLE branches AS SELECT n AS id, n % 3 AS region FROM generate_series(0, 49) n;
    CREATE TABLE customers AS SELECT n AS id, n % 50 AS branch, n % 20 AS town, n % 20 / 4 AS county, md5(n::text) AS name
        FROM generate_series(1, 12000) n;
    CREATE TABLE clerks AS SELECT n AS id, n % 20 AS town FROM generate_series(0, 5999) n;
    CREATE TABLE days AS SELECT n AS id, n / 365 AS year, n % 7 AS weekday FROM generate_series(0, 19999) n;
    CREATE TABLE sales AS
        SELECT n AS id, customer, customer % 6000 AS clerk, 7300 + n % 730 AS day, n % 10 AS size, n % 10 AS price
        FROM generate_series(1, 40000) n, LATERAL (SELECT 1 + abs(hashint4(n)) % 11999 AS drawn) d,
             LATERAL (SELECT CASE WHEN drawn % 50 = 7 AND n > 1000 THEN drawn + 1 ELSE drawn END AS customer) c;
    CREATE TABLE refunds AS SELECT id AS sale, CASE WHEN id % 50 = 0 THEN 1 ELSE customer END AS customer FROM sales WHERE id % 5 = 0;
    ANALYZE";

fn shop(server: &Server) -> Connection {
    let mut db = server.create_database("shop");
    db.run(&format!(
        "{TABLES}; SELECT monom_train_joins(ARRAY['sales.customer = customers.id', 'sales.clerk = clerks.id', 'sales.day = days.id',
           'customers.branch = branches.id', 'refunds.sale = sales.id', 'refunds.customer = customers.id'], {QUICKLY})"
    ));
    server.connect("shop")
}

/// Asserts that monom's estimate of each query is within the given Q-error, and that PostgreSQL's is not.
#[track_caller]
fn assert_learned(db: &mut Connection, queries: &[(f64, &str)]) {
    let mut misses = Vec::new();
    for &(allowed, query) in queries {
        let (ours, truth) = (db.planned_rows(query), db.true_rows(query));
        db.run("SET monom.enabled = off");
        let theirs = db.planned_rows(query);
        db.run("RESET monom.enabled");
        if q_error(ours, truth) > allowed || q_error(theirs, truth) <= allowed {
            misses.push(format!(
                "{query}: {truth} rows, monom expects {ours} and PostgreSQL {theirs}"
            ));
        }
    }
    assert!(misses.is_empty(), "{misses:#?}");
}

const STAR: &str = "sales s JOIN customers c ON c.id = s.customer JOIN clerks k ON k.id = s.clerk";

#[test]
fn joins_groups_and_subqueries_are_learned() {
    let server = Server::start();
    let mut db = shop(&server);
    joins_see_the_rows_that_keys_refer_to(&mut db);
    star_join_estimates_are_monotone(&mut db);
    groups_are_learned(&mut db);
    subquery_columns_use_their_tables_models(&mut db);
    explain_and_score_show_groups_and_subqueries(&mut db);
    hidden_values_affect_no_estimate(&server, &mut db);
}

fn joins_see_the_rows_that_keys_refer_to(db: &mut Connection) {
    assert_learned(
        db,
        &[
            (
                1.3,
                &format!("SELECT FROM {STAR} WHERE c.town = 3 AND k.town = 3"),
            ),
            (
                8.0,
                &format!("SELECT FROM {STAR} WHERE c.town = 3 AND k.town = 4"),
            ),
            (
                2.5,
                "SELECT FROM sales s JOIN customers c ON c.id = s.customer WHERE c.branch = 7",
            ),
            (
                4.0,
                "SELECT FROM refunds WHERE sale IN (SELECT id FROM sales WHERE customer IN (SELECT id FROM customers WHERE branch = 7))",
            ),
            (
                1.2,
                "SELECT FROM sales s JOIN refunds r ON r.sale = s.id AND r.customer = s.customer",
            ),
            (
                1.3,
                "SELECT FROM sales s, refunds r, customers c WHERE c.id = r.customer AND r.sale = s.id AND s.customer = c.id AND c.county = 2",
            ),
        ],
    );
}

fn star_join_estimates_are_monotone(db: &mut Connection) {
    let filters = [
        "s.size < 9",
        "c.town < 12",
        "k.town > 9",
        "c.branch <> 11",
        "s.price = 2",
        "c.id < 700",
        "k.id > 650",
    ];
    let mut filtered = |kept: u32| {
        let chosen = filters
            .iter()
            .enumerate()
            .filter(|(bit, _)| kept >> bit & 1 == 1);
        let conditions: String = chosen.map(|(_, filter)| format!(" AND {filter}")).collect();
        db.unrounded_rows(&format!("{STAR} WHERE true{conditions}"))
    };
    let estimates: Vec<_> = (0..1 << filters.len()).map(&mut filtered).collect();
    for (kept, narrow) in estimates.iter().enumerate() {
        for (dropped, filter) in filters.iter().enumerate() {
            assert!(
                *narrow <= estimates[kept & !(1 << dropped)] * (1.0 + 1e-9),
                "{kept:b} without {filter}"
            );
        }
    }
}

fn groups_are_learned(db: &mut Connection) {
    assert_learned(
        db,
        &[
            (1.1, "SELECT FROM customers GROUP BY town, county"),
            (1.1, "SELECT DISTINCT size, price FROM sales"),
            (1.1, "SELECT FROM customers WHERE county = 2 GROUP BY town"),
            (1.1, "SELECT FROM customers GROUP BY ROLLUP (county, town)"),
            (
                1.1,
                "SELECT FROM sales s JOIN days d ON d.id = s.day GROUP BY d.year",
            ),
            (1.1, &format!("SELECT FROM {STAR} GROUP BY c.town, k.town")),
            (
                1.2,
                "SELECT FROM customers GROUP BY town HAVING count(*) > 100",
            ),
            (2.0, "SELECT FROM sales GROUP BY day HAVING count(*) > 1000"),
        ],
    );
}

fn subquery_columns_use_their_tables_models(db: &mut Connection) {
    let ranked =
        "(SELECT *, row_number() OVER (PARTITION BY day ORDER BY id) AS place FROM sales) ranked";
    let yearly = "WITH yearly AS MATERIALIZED (SELECT customer, year, sum(price) FROM sales s JOIN days d ON d.id = s.day GROUP BY 1, 2)";
    assert_learned(
        db,
        &[
            (1.2, &format!("SELECT FROM {ranked} WHERE place = 1")),
            (1.2, &format!("SELECT FROM {ranked} WHERE place <= 3")),
            (
                1.2,
                "WITH kept AS MATERIALIZED (SELECT * FROM sales WHERE size < 5) SELECT FROM kept WHERE price = 2 AND size = 2",
            ),
            (1.5, &format!("{yearly} SELECT FROM yearly WHERE year = 20")),
            (
                2.0,
                &format!(
                    "{yearly} SELECT FROM yearly a JOIN yearly b USING (customer) WHERE a.year = 20 AND b.year = 21"
                ),
            ),
            (
                1.3,
                "SELECT FROM (SELECT day FROM sales OFFSET 0) s JOIN days d ON d.id = s.day WHERE d.year = 20",
            ),
            (
                1.3,
                "SELECT FROM (SELECT day FROM sales UNION ALL SELECT day FROM sales WHERE size = 1) s JOIN days d ON d.id = s.day WHERE d.year = 20",
            ),
        ],
    );
}

fn explain_and_score_show_groups_and_subqueries(db: &mut Connection) {
    let query = "WITH kept AS MATERIALIZED (SELECT * FROM sales) SELECT FROM (SELECT DISTINCT town, county FROM customers) places, kept WHERE price = 2";
    let nodes: Vec<String> = db.column(&format!(
        "SELECT concat_ws(' ', node, monom_rows, actual_rows, learned) FROM monom_explain({}, true) WHERE node IN ('Aggregate', 'Unique', 'CTE Scan') ORDER BY 1",
        quoted(query)
    ));
    assert_eq!(
        nodes,
        [
            "Aggregate 20 20 {DISTINCT}",
            "CTE Scan 4000 4000 {\"(price = 2)\"}"
        ]
    );
    for joins in [false, true] {
        let p95: Vec<f64> = db.column(&format!("SELECT groups_q_error_p95 FROM monom_score('sales', queries => 200, pairs => 0, joins => {joins})"));
        assert!(p95[1] < p95[0] && p95[1] < 4.0, "{p95:?}");
    }
}

fn hidden_values_affect_no_estimate(server: &Server, db: &mut Connection) {
    db.run(
        "CREATE ROLE reader LOGIN; GRANT SELECT ON customers TO reader;
         ALTER TABLE customers ENABLE ROW LEVEL SECURITY; CREATE POLICY most ON customers USING (id > 0)",
    );
    let mut reader = server.connect_as("shop", "reader");
    for query in [
        "SELECT FROM customers GROUP BY town, county",
        "WITH places AS MATERIALIZED (SELECT DISTINCT town, county FROM customers) SELECT FROM places WHERE county = 1",
    ] {
        reader.run("SET monom.enabled = off");
        let theirs = reader.plan(query);
        reader.run("RESET monom.enabled");
        assert_eq!(reader.plan(query), theirs);
    }
}

#[test]
fn a_single_partition_has_its_tables_joins() {
    let server = Server::start();
    let mut db = server.create_database("parts");
    db.run(&format!(
        "CREATE TABLE kinds AS SELECT n AS id, n < 10 AS is_old FROM generate_series(0, 99) n;
         CREATE TABLE events (year int, kind int) PARTITION BY LIST (year);
         CREATE TABLE events_old (kind int, year int); ALTER TABLE events ATTACH PARTITION events_old FOR VALUES IN (1);
         CREATE TABLE events_new PARTITION OF events FOR VALUES IN (2);
         INSERT INTO events SELECT 1 + n % 2, CASE n % 2 WHEN 0 THEN n / 2 % 10 ELSE 10 + n / 2 % 90 END FROM generate_series(1, 4000) n;
         ANALYZE; SELECT monom_train_joins(ARRAY['events.kind = kinds.id'], {QUICKLY})"
    ));
    assert_learned(
        &mut db,
        &[
            (
                1.2,
                "SELECT FROM events_old e JOIN kinds k ON k.id = e.kind WHERE k.is_old",
            ),
            (
                2.0,
                "SELECT FROM events_new e JOIN kinds k ON k.id = e.kind WHERE k.is_old",
            ),
        ],
    );
}

#[test]
fn a_filter_may_pick_the_few_values_that_a_subquery_has() {
    let server = Server::start();
    let mut db = server.create_database("weeks");
    db.run(
        "CREATE TABLE days AS SELECT n AS id, n / 7 AS week, n / 364 AS year FROM generate_series(0, 27999) n;
         CREATE TABLE takings AS SELECT 7280 + n % 728 AS day FROM generate_series(1, 20000) n; ANALYZE",
    );
    db.run(&format!(
        "SELECT monom_train_joins(ARRAY['takings.day = days.id'], {QUICKLY})"
    ));
    let query = |filter: &str| {
        format!(
            "WITH weekly AS MATERIALIZED (SELECT week FROM takings JOIN days ON id = day GROUP BY week)
             SELECT FROM weekly JOIN days USING (week) WHERE {filter}"
        )
    };
    let rows = ["year = 20", "year IN (20, 21)", "year < 30", "true"]
        .map(|filter| db.planned_rows(&query(filter)));
    assert!(rows.is_sorted(), "{rows:?}");
    assert!(
        q_error(rows[0], 364.0) < 8.0 && q_error(rows[3], 728.0) < 1.5,
        "{rows:?}"
    );
}
