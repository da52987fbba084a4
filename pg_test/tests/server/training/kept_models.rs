//! Training joins replaces only the models of the tables that have changed.

use monom_pg_test::Connection;

use crate::support::shop::*;

/// `visits` is large enough to be joined by cluster, and the others are joined row by row.
const MORE_TABLES: &str = "
CREATE TABLE regions AS SELECT n AS id, n < 2 AS is_near FROM generate_series(0, 39) n;
CREATE TABLE visits AS SELECT n AS id, n % 200 AS customer, n % 200 / 10 AS page, 'from ' || n % 7 AS origin FROM generate_series(1, 20000) n;
ANALYZE";
const NEAR: &str = "SELECT * FROM orders JOIN customers c ON customer = c.id JOIN regions r ON region = r.id WHERE is_near";
const VISITS: &str =
    "SELECT * FROM visits JOIN customers c ON customer = c.id WHERE region < 2 AND page = 0";

/// Runs a command, and returns the tables whose models it trained.
fn trained_by_running(db: &mut Connection, command: &str) -> Vec<String> {
    let before: Option<String> = db.value("SELECT max(trained_at)::text FROM monom_models");
    db.run(command);
    db.column(&format!(
        "SELECT relation::text FROM monom_models WHERE trained_at > '{}' ORDER BY 1",
        before.unwrap()
    ))
}

fn add_join(condition: &str) -> String {
    format!("SELECT monom_train_joins(ARRAY['{condition}'], {QUICK})")
}

#[test]
fn a_new_join_trains_only_its_new_table_and_is_as_accurate() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run(MORE_TABLES);
    assert_eq!(
        trained_by_running(&mut db, &add_join("visits.customer = customers.id")),
        ["visits"]
    );
    assert_eq!(
        trained_by_running(&mut db, &add_join("customers.region = regions.id")),
        ["regions"]
    );
    assert_eq!(trained_by_running(&mut db, &train("orders")), ["orders"]);
    let mut new = server.connect("shop");
    for query in [SCAN, JOIN, NEAR, VISITS] {
        assert_learned(&mut new, query);
    }
    assert_eq!(
        db.value::<i64>(
            "SELECT count(*) FROM monom_models WHERE state = 'ready' AND reason IS NULL"
        ),
        4
    );
}

#[test]
fn a_kept_table_keeps_its_joins_under_another_name() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run(MORE_TABLES);
    db.run(&add_join("visits.customer = customers.id"));
    db.run("ALTER TABLE visits RENAME TO spare; ALTER TABLE orders RENAME TO visits; ALTER TABLE spare RENAME TO orders");
    assert_eq!(
        trained_by_running(&mut db, &train("customers")),
        ["customers"]
    );
    assert_learned(&mut db, &JOIN.replace("orders", "visits"));
    assert_learned(&mut db, &VISITS.replace("visits", "orders"));
}

#[test]
fn a_table_is_trained_again_if_its_rows_or_options_have_changed() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    db.run(MORE_TABLES);
    let visits = add_join("visits.customer = customers.id");
    db.run(&visits);
    // A few rows count only for a table that the call names. They go on counting towards its staleness.
    db.run("INSERT INTO visits SELECT id + 20000, customer, page, 'new' FROM visits LIMIT 400");
    assert!(trained_by_running(&mut db, &train_joins()).is_empty());
    assert!(db.value::<bool>(
        "SELECT changed_fraction > 0.01 FROM monom_models WHERE relation = 'visits'::regclass"
    ));
    assert_learned(&mut db, VISITS);
    assert_eq!(trained_by_running(&mut db, &visits), ["visits"]);
    db.run("UPDATE visits SET page = 99 WHERE id % 5 = 0");
    assert_eq!(trained_by_running(&mut db, &train_joins()), ["visits"]);

    // The rows themselves are compared, since the statistics may lag.
    db.run(
        "SET track_counts = off; UPDATE orders SET a = 3, b = 3 WHERE a = 4; RESET track_counts",
    );
    assert_eq!(trained_by_running(&mut db, &train_joins()), ["orders"]);
    db.run("VACUUM visits");
    db.run(&format!("{}; SET track_counts = off", train("visits")));
    db.run(
        "UPDATE visits SET customer = (customer + 100) % 200 WHERE id <= 2000; RESET track_counts",
    );
    assert_eq!(trained_by_running(&mut db, &train_joins()), ["visits"]);
    db.run("ALTER TABLE visits RENAME origin TO referrer");
    assert_eq!(trained_by_running(&mut db, &train_joins()), ["visits"]);
    let wider = train_joins().replace("epochs => 1", "epochs => 2");
    assert_eq!(
        trained_by_running(&mut db, &wider),
        ["customers", "orders", "visits"]
    );
}
