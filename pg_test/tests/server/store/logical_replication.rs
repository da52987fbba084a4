//! Logical replication. A publication of all tables includes monom's, so monom warns of it, and subscribers keep up.

use monom_pg_test::{Connection, Server, wait_until};

use crate::support::manual::documented_sql;
use crate::support::shop::*;

const LOGICAL: (&str, &str) = ("wal_level", "logical");
const PUBLISH_ALL: &str = "CREATE PUBLICATION everything FOR ALL TABLES";

#[track_caller]
fn warns_of_publication(db: &mut Connection, sql: &str) -> bool {
    db.take_notices();
    db.run(sql);
    warnings(db)
        .iter()
        .any(|warning| warning.message.contains("publication"))
}

#[test]
fn each_step_towards_publishing_the_store_warns() {
    let server = server(&[LOGICAL]);
    let mut db = server.create_plain_database("published_first");
    db.run(&format!("{TABLES} {PUBLISH_ALL}"));
    for step in ["CREATE EXTENSION monom", &train("orders"), &train_joins()] {
        assert!(warns_of_publication(&mut db, step), "{step}");
    }
    db.run("DROP EXTENSION monom CASCADE; CREATE EXTENSION monom VERSION '0.1.0'");
    assert!(warns_of_publication(
        &mut db,
        "ALTER EXTENSION monom UPDATE"
    ));

    trained(&server, "trained_first");
    // This connection has not loaded the library.
    let mut db = server.connect("trained_first");
    assert!(warns_of_publication(&mut db, PUBLISH_ALL));
}

#[test]
fn a_publication_of_the_users_tables_gets_no_warning() {
    let server = server(&[LOGICAL]);
    let mut db = server.create_plain_database("shop");
    db.run(&format!(
        "{TABLES} CREATE PUBLICATION of_table FOR TABLE orders; CREATE EXTENSION monom;
         CREATE PUBLICATION of_schema FOR TABLES IN SCHEMA public; {}",
        train_joins()
    ));
    assert_eq!(warnings(&mut db), []);
}

/// A publisher of all its tables, and a subscriber that has caught up with it.
struct Pair {
    source: Connection,
    copy: Connection,
    subscriber: Server,
    _publisher: Server,
}

impl Pair {
    fn start(on_publisher: &str, on_subscriber: &str) -> Self {
        let publisher = server(&[LOGICAL]);
        let subscriber = server(&[("wal_retrieve_retry_interval", "50ms")]);
        let mut source = publisher.create_plain_database("shop");
        source.run(&format!("{TABLES} {on_publisher}; {PUBLISH_ALL}"));
        let mut copy = subscriber.create_plain_database("shop");
        copy.run(&format!(
            "CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad'); CREATE TABLE customers (id int PRIMARY KEY, region int);
             CREATE TABLE orders (note text, mood mood, customer int, b int, a int); {on_subscriber}"
        ));
        copy.run(&format!(
            "CREATE SUBSCRIPTION everything CONNECTION 'host={} port={} dbname=shop user=postgres' PUBLICATION everything",
            publisher.directory().display(),
            publisher.port()
        ));
        let mut pair = Self {
            source,
            copy,
            subscriber,
            _publisher: publisher,
        };
        pair.assert_flows();
        pair
    }

    /// Inserts a row and waits until it, and so every earlier change, has reached the subscriber.
    #[track_caller]
    fn assert_flows(&mut self) {
        let id: i32 = self
            .source
            .value("INSERT INTO customers SELECT max(id) + 1, 99 FROM customers RETURNING id");
        let has_arrived = format!(
            "SELECT {id} IN (SELECT id FROM customers) AND 'r' = ALL (SELECT srsubstate FROM pg_subscription_rel)"
        );
        wait_until("a new row has been replicated", || {
            self.copy.value(&has_arrived)
        });
    }
}

#[test]
fn the_manuals_tables_restart_a_subscriber_that_lacks_monom() {
    let mut pair = Pair::start("SELECT", "");
    pair.source
        .run(&format!("CREATE EXTENSION monom; {}", train_joins()));
    wait_until("the subscriber has halted", || {
        let log = pair.subscriber.log();
        log.lines()
            .any(|line| line.contains("ERROR") && line.contains("monom_internal"))
    });

    pair.copy
        .run(&documented_sql("operating", "## Logical replication"));
    pair.assert_flows();
    for change in [&train("orders"), "SELECT monom_drop('customers')"] {
        pair.source.run(change);
        pair.assert_flows();
    }
}

#[test]
fn a_subscriber_that_has_monom_keeps_up_and_is_not_misled_by_the_publishers_models() {
    let mut pair = Pair::start("CREATE EXTENSION monom", "CREATE EXTENSION monom");
    pair.source.run(&format!(
        "SELECT monom_train('orders', ARRAY['customer', 'a', 'b', 'lower(note)', 'a + customer'], {QUICK})"
    ));
    pair.assert_flows();
    pair.copy.run("ANALYZE orders, customers");

    // The subscriber's columns have other attribute numbers.
    let mut user = pair.subscriber.connect("shop");
    user.run("TABLE monom_models");
    for filter in ["customer = 1", "a = 1", "b > 15", "a + customer = 2"] {
        let query = format!("SELECT * FROM orders WHERE {filter}");
        let (ours, truth) = (user.planned_rows(&query), user.true_rows(&query));
        let theirs = postgres_rows(&mut user, &query);
        assert!(
            ours == truth || ours == theirs,
            "{filter}: {truth} rows, monom expects {ours} and PostgreSQL {theirs}"
        );
    }

    user.run(&train("orders"));
    pair.source.run("SELECT monom_drop('orders')");
    pair.assert_flows();
}
