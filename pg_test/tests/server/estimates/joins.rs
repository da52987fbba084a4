//! Learned joins must be accurate, monotone, and the same whichever order builds them.

use monom_pg_test::{Connection, Server, plan_nodes, q_error};

use crate::support::estimates::QUICKLY;

const QUICK: &str = "queries => 400, epochs => 2";

/// Creates and trains joined tables. Rich users place most orders and write most reviews. Some keys are NULL, and some
/// match no row.
fn shop(server: &Server) -> Connection {
    let mut db = server.create_database("shop");
    db.run(&format!(
        "CREATE TABLE users AS SELECT i AS id, i <= 100 AS is_rich, i % 5 AS region, (i + 9) / 10 AS boss FROM generate_series(1, 5000) i;
         CREATE TABLE orders AS SELECT i AS id, i % 4 = 0 AS is_small, i % 30 AS day, i % 3 AS shop,
           CASE WHEN i % 40 = 0 THEN NULL WHEN i % 40 = 4 THEN 9000 + i WHEN i % 4 = 0 THEN 101 + i % 1999 ELSE 1 + i % 97 END AS user_id
           FROM generate_series(1, 12000) i;
         CREATE TABLE reviews AS SELECT CASE WHEN i % 2 = 0 THEN 1 + i % 49 ELSE i END AS user_id, i % 2 = 0 AS is_long FROM generate_series(1, 1500) i;
         CREATE TABLE items AS SELECT id AS order_id, NOT is_small AS is_gold FROM orders, generate_series(1, CASE WHEN is_small THEN 1 ELSE 2 END);
         CREATE TABLE shifts AS SELECT day, shop, day % 3 = shop AS is_open FROM generate_series(0, 29) day, generate_series(0, 2) shop;
         CREATE TABLE plain AS SELECT i AS region FROM generate_series(0, 4) i, generate_series(1, 2);
         ANALYZE;
         SELECT monom_train_joins(ARRAY['users.id = orders.user_id', 'users.id = reviews.user_id', 'items.order_id = orders.id',
           'users.boss = users.id', 'orders.day = shifts.day AND shifts.shop = orders.shop'], {QUICK})"
    ));
    db
}

fn estimate(db: &mut Connection, from: &str) -> f64 {
    db.query_one(
        "SELECT monom_estimate($1)",
        &[&format!("SELECT 1 FROM {from}")],
    )
    .unwrap()
    .get(0)
}

#[test]
fn every_kind_of_join_is_estimated() {
    let server = Server::start();
    shop(&server);
    let mut db = server.connect("shop");
    let mut misses = Vec::new();
    for from in [
        "users u JOIN orders o ON u.id = o.user_id WHERE is_rich",
        "users u JOIN orders o ON u.id = o.user_id WHERE NOT is_rich AND is_small",
        "users u JOIN orders o ON u.id = o.user_id JOIN items ON order_id = o.id WHERE is_rich AND is_gold",
        "users u JOIN orders o ON u.id = o.user_id JOIN reviews r ON r.user_id = u.id WHERE is_rich AND is_long",
        "orders JOIN reviews USING (user_id) WHERE is_long AND NOT is_small",
        "orders a JOIN orders b USING (user_id) WHERE a.is_small AND b.is_small",
        "users u JOIN users b ON u.boss = b.id WHERE b.is_rich AND u.id < 900",
        "orders JOIN shifts USING (day, shop) WHERE is_open",
        "users u LEFT JOIN orders o ON u.id = o.user_id WHERE is_rich",
        "users u LEFT JOIN orders o ON u.id = o.user_id LEFT JOIN items ON order_id = o.id WHERE is_rich",
        "orders o LEFT JOIN users u ON u.id = o.user_id AND is_rich WHERE is_small",
        "orders o WHERE EXISTS (SELECT FROM users WHERE id = o.user_id AND is_rich)",
        "users WHERE id IN (SELECT user_id FROM orders WHERE NOT is_small)",
        "orders o WHERE is_small AND NOT EXISTS (SELECT FROM users WHERE id = o.user_id)",
        "users u LEFT JOIN orders o ON u.id = o.user_id WHERE o.user_id IS NULL",
        // With a table that has no model, a condition that is not learned, and a cycle.
        "users u JOIN orders o ON u.id = o.user_id JOIN plain USING (region) WHERE is_rich",
        "users u JOIN orders o ON u.id = o.user_id WHERE is_rich AND u.region > o.shop + 1",
        "users u JOIN orders o ON u.id = o.user_id JOIN shifts s USING (day, shop) WHERE is_rich AND s.shop = u.region",
    ] {
        let query = format!("SELECT 1 FROM {from}");
        let (planned, truth) = (db.planned_rows(&query), db.true_rows(&query));
        if q_error(planned, truth) > 1.5 {
            misses.push(format!("{planned} rows for {truth}: {from}"));
        }
    }
    assert!(misses.is_empty(), "{misses:#?}");
    assert!(db.column::<String>(
        "SELECT unnest(learned) FROM monom_explain('SELECT 1 FROM users u JOIN orders o ON u.id = o.user_id')"
    )[0].contains("user_id"));
    let scores: Vec<f64> = db.column(
        "SELECT unnest(ARRAY[q_error_p95, monom]) FROM monom_score('users', joins => true, queries => 150, pairs => 150)",
    );
    assert!(scores[2] < scores[0] && scores[3] == 1.0, "{scores:?}");
}

#[test]
fn loosening_a_filter_never_lowers_a_join_but_an_anti_join() {
    let server = Server::start();
    let mut db = shop(&server);
    for (from, rises) in [
        (
            "users u JOIN orders o ON u.id = o.user_id JOIN items ON order_id = o.id WHERE is_gold AND day < ?",
            true,
        ),
        (
            "users u LEFT JOIN orders o ON u.id = o.user_id AND day < ? WHERE region = 1",
            true,
        ),
        (
            "users u WHERE EXISTS (SELECT FROM orders WHERE u.id = user_id AND is_small AND day < ?)",
            true,
        ),
        (
            "users u WHERE NOT EXISTS (SELECT FROM orders WHERE u.id = user_id AND day < ?)",
            false,
        ),
    ] {
        let mut rows: Vec<f64> = (-1..=31)
            .map(|day| estimate(&mut db, &from.replace('?', &day.to_string())))
            .collect();
        if !rises {
            rows.reverse();
        }
        assert!(rows.is_sorted() && rows[0] < rows[32], "{from}: {rows:?}");
    }
}

#[test]
fn every_join_order_and_path_agrees_on_a_joins_size() {
    let server = Server::start();
    let mut db = shop(&server);
    let filter = "WHERE is_rich AND is_gold AND is_long";
    let orders = [
        "users u JOIN orders o ON u.id = o.user_id JOIN items ON order_id = o.id JOIN reviews r ON r.user_id = u.id",
        "items JOIN orders o ON order_id = o.id JOIN reviews r ON r.user_id = o.user_id JOIN users u ON u.id = r.user_id",
        "reviews r JOIN users u ON u.id = r.user_id JOIN (orders o JOIN items ON order_id = o.id) ON o.user_id = u.id",
    ];
    let free = estimate(&mut db, &format!("{} {filter}", orders[0]));
    for setting in ["join_collapse_limit = 1", "geqo_threshold = 2"] {
        db.run(&format!("RESET ALL; SET {setting}"));
        for from in orders {
            let rows = estimate(&mut db, &format!("{from} {filter}"));
            assert!(
                q_error(rows, free) < 1.001,
                "{rows} and {free} with {setting}: {from}"
            );
        }
    }

    let pair = "SELECT u.id FROM users u JOIN orders o ON u.id = o.user_id WHERE is_rich";
    db.run("RESET ALL");
    let serial = db.planned_rows(pair);
    db.run("SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0");
    let plan = db.plan(pair);
    assert_eq!(
        (plan["Node Type"].as_str(), plan["Plan Rows"].as_f64()),
        (Some("Gather"), Some(serial))
    );
    assert!(
        q_error(
            plan["Plans"][0]["Plan Rows"].as_f64().unwrap() * 2.4,
            serial
        ) < 1.01,
        "{plan:#}"
    );

    db.run(
        "RESET ALL; CREATE INDEX ON orders (user_id); SET enable_hashjoin = off; SET enable_mergejoin = off",
    );
    let plan = db.plan(pair);
    let [outer, inner] = [0, 1].map(|side| plan["Plans"][side]["Plan Rows"].as_f64().unwrap());
    assert!(q_error(outer * inner, serial) < 1.05, "{plan:#}");

    // Reviews repeat the users who order most, so each loop finds more orders than a user has on average.
    db.run("SET join_collapse_limit = 1; SET enable_material = off; SET enable_memoize = off");
    let plan = db.plan(
        "SELECT u.id FROM users u JOIN reviews r ON u.id = r.user_id JOIN orders o ON u.id = o.user_id",
    );
    let [outer, inner] = [0, 1].map(|side| plan["Plans"][side]["Plan Rows"].as_f64().unwrap());
    assert!(
        q_error(outer * inner, plan["Plan Rows"].as_f64().unwrap()) < 1.2,
        "{plan:#}"
    );
}

#[test]
fn joins_that_the_planner_removes_leave_the_rest_alone() {
    let server = Server::start();
    let mut db = shop(&server);
    db.run("ALTER TABLE users ADD PRIMARY KEY (id); ALTER TABLE orders ADD PRIMARY KEY (id)");
    let plain = estimate(
        &mut db,
        "users u JOIN orders o ON u.id = o.user_id WHERE u.is_rich",
    );
    for needless in [
        "LEFT JOIN users b? ON b?.id = u.boss",
        "LEFT JOIN orders b? ON b?.id = u.id",
        "JOIN users b? ON b?.id = u.id",
    ] {
        let joins: String = (0..5)
            .map(|index| format!(" {}", needless.replace('?', &index.to_string())))
            .collect();
        let rows = estimate(
            &mut db,
            &format!("users u{joins} JOIN orders o ON u.id = o.user_id WHERE u.is_rich"),
        );
        assert!(q_error(rows, plain) < 1.3, "{rows} for {plain}: {needless}");
    }
}

#[test]
fn a_dozen_tables_are_planned_by_both_optimizers() {
    let server = Server::start();
    let mut db = shop(&server);
    let chain: String = (1..12)
        .map(|index| format!(" JOIN users u{index} ON u{index}.id = u{}.boss", index - 1))
        .collect();
    let query = format!("SELECT 1 FROM users u0{chain} WHERE u1.is_rich");
    for geqo in ["on", "off"] {
        db.run(&format!("SET geqo = {geqo}; SET join_collapse_limit = 12"));
        assert!(
            db.q_error(&query) < 2.5,
            "{} rows for 1000",
            db.planned_rows(&query)
        );
        assert!(plan_nodes(&db.plan(&query)).len() >= 23);
    }
}

#[test]
fn joined_tables_keep_matching_joins_through_retraining_dropping_and_import() {
    let server = Server::start();
    let mut db = shop(&server);
    let rich = "SELECT 1 FROM users u JOIN orders o ON u.id = o.user_id WHERE is_rich";
    let open = "SELECT 1 FROM orders JOIN shifts USING (day, shop) WHERE is_open";
    let joins = |db: &mut Connection| db.value::<i64>("SELECT count(*) FROM monom_joins");
    assert_eq!(joins(&mut db), 5);
    assert_eq!(
        db.value::<i32>(
            "SELECT cardinality(joins) FROM monom_models WHERE relation = 'orders'::regclass"
        ),
        3
    );

    db.run(&format!("SELECT monom_train('orders', seed => 9, {QUICK})"));
    assert!(joins(&mut db) == 5 && db.q_error(rich) < 1.3);
    let before = db.planned_rows(rich);
    db.run("CREATE TABLE saved AS SELECT monom_export('users') AS model");

    db.run("SELECT monom_drop_joins(ARRAY['orders.user_id = users.id'])");
    assert!(joins(&mut db) == 4 && db.q_error(rich) > 10.0 && db.q_error(open) < 1.3);
    db.run("SELECT monom_drop('shifts')");
    assert!(joins(&mut db) == 3 && db.q_error(open) > 2.0);
    db.run("DROP TABLE reviews");
    assert_eq!(joins(&mut db), 2);

    db.run("SELECT monom_import('users', model) FROM saved");
    assert_eq!((joins(&mut db), db.planned_rows(rich)), (4, before));
    assert!(
        db.take_notices()
            .iter()
            .any(|notice| notice.message.contains("left out the model of \"reviews\""))
    );
}

#[test]
fn foreign_keys_are_found_and_bad_joins_change_nothing() {
    let server = Server::start();
    let mut db = server.create_database("keys");
    db.run(
        "CREATE TABLE kinds (id integer PRIMARY KEY, name text, shape json); INSERT INTO kinds SELECT i, 'k' || i FROM generate_series(1, 20) i;
         CREATE TABLE things (kind bigint); INSERT INTO things SELECT CASE WHEN i % 10 = 0 THEN 1 + i % 19 ELSE 1 END FROM generate_series(1, 5000) i;
         ANALYZE; CREATE ROLE stranger LOGIN",
    );
    assert!(
        db.error("SELECT monom_train_joins()")
            .message
            .contains("found no foreign keys")
    );
    db.run("ALTER TABLE things ADD FOREIGN KEY (kind) REFERENCES kinds");
    let query = "SELECT 1 FROM things JOIN kinds ON kind = id WHERE name = 'k1'";
    for architecture in ["classic", "monotone"] {
        db.run(&format!(
            "SELECT monom_train_joins(architecture => '{architecture}', {QUICK})"
        ));
        assert_eq!(
            db.value::<String>("SELECT condition || ', ' || architecture FROM monom_joins"),
            format!("kinds.id = things.kind, {architecture}")
        );
    }
    assert!(db.q_error(query) < 1.2);

    let before = db.planned_rows(query);
    for (condition, named) in [
        (
            "kinds.id < things.kind",
            "malformed join condition \"kinds.id < things.kind\"",
        ),
        ("id = kind", "malformed join condition"),
        (
            "kinds.id = things.kind; DROP TABLE kinds",
            "malformed join condition",
        ),
        (
            "kinds.id = things.sort",
            "column \"sort\" of relation \"things\" does not exist",
        ),
        ("kinds.id = stuff.kind", "relation \"stuff\" does not exist"),
        (
            "kinds.name = things.kind",
            "things.kind (bigint) and kinds.name (text) cannot be compared",
        ),
        (
            "kinds.shape = things.kind",
            "kinds.shape cannot be compared",
        ),
    ] {
        let error = db.error(&format!("SELECT monom_train_joins(ARRAY['{condition}'])"));
        assert!(error.message.contains(named), "{condition}: {error:?}");
    }
    let refused = server
        .connect_as("keys", "stranger")
        .error("SELECT monom_train_joins(ARRAY['kinds.id = things.kind'])");
    assert_eq!(refused.message, "must be owner of table kinds");
    assert_eq!(db.planned_rows(query), before);
}

#[test]
fn a_column_of_a_composite_key_counts_once_in_every_join_order() {
    let server = Server::start();
    let mut db = server.create_database("shop");
    db.run(&format!(
        "CREATE TABLE items AS SELECT n AS item, n % 50 AS brand FROM generate_series(0, 499) n;
         CREATE TABLE lines AS SELECT n % 500 AS item, n / 20 AS ticket FROM generate_series(0, 29999) n;
         CREATE TABLE returns AS SELECT * FROM lines WHERE hashint4(500 * ticket + item) % 4 = 0; ANALYZE;
         SELECT monom_train_joins(ARRAY['returns.item = lines.item AND returns.ticket = lines.ticket',
           'lines.item = items.item', 'returns.item = items.item'], {QUICKLY});
         SET join_collapse_limit = 1"
    ));
    let orders = [
        "items JOIN lines USING (item) JOIN returns USING (item, ticket)",
        "items JOIN returns USING (item) JOIN lines USING (item, ticket)",
        "lines JOIN returns USING (item, ticket) JOIN items USING (item)",
        "returns JOIN items USING (item) JOIN lines USING (item, ticket)",
    ];
    for from in orders {
        let query = |max: u32| format!("SELECT FROM {from} WHERE brand <= {max}");
        assert!(db.q_error(&query(4)) < 1.3, "{from}");
        let rows: Vec<_> = (0..50).map(|max| db.planned_rows(&query(max))).collect();
        assert!(rows.is_sorted(), "{from}: {rows:?}");
    }
}
