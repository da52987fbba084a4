//! The main fixture: two small joined tables on which PostgreSQL's estimates are far off. Also checks of whether a
//! connection gets monom's estimates or PostgreSQL's, and statements that run in the background.

use std::path::PathBuf;
use std::thread::{self, JoinHandle};

use monom_pg_test::{Connection, Message, Server, q_error, wait_until};

pub const TABLES: &str = "
    CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad');
    CREATE TABLE customers (id int PRIMARY KEY, region int);
    INSERT INTO customers SELECT i, i / 5 FROM generate_series(0, 199) i;
    CREATE TABLE orders (gone int, customer int, a int, b int, mood mood, note text);
    ALTER TABLE orders DROP gone;
    INSERT INTO orders
    SELECT CASE WHEN i < 1000 THEN i % 5 ELSE i % 200 END, i % 20, i % 20, (enum_range(NULL::mood))[1 + i % 20 % 3], 'Note ' || i % 20
    FROM generate_series(0, 1999) i;
    ANALYZE customers, orders;";

/// Options for a very short training, for tests that need a model but not its best accuracy.
pub const QUICK: &str = "queries => 100, epochs => 1, threads => 1";
pub const JOIN_CONDITION: &str = "ARRAY['orders.customer = customers.id']";
/// A filter on two equal columns, which PostgreSQL underestimates twentyfold.
pub const SCAN: &str = "SELECT * FROM orders WHERE a = 7 AND b = 7";
/// A join to the five customers who place most orders, which PostgreSQL underestimates.
pub const JOIN: &str = "SELECT * FROM orders JOIN customers ON customer = id WHERE region = 0";
/// Enough change to make the model of `orders` stale.
pub const CHANGE: &str =
    "INSERT INTO orders SELECT * FROM orders; ANALYZE orders; SELECT pg_stat_force_next_flush()";
/// Options with which training goes on until it is stopped.
pub const ENDLESS: &str = "queries => 5000, epochs => 10000, batch_size => 1";

/// Starts a server without autovacuum, so that statistics change only when a test changes them.
pub fn server(settings: &[(&str, &str)]) -> Server {
    Server::with_settings(&[&[("autovacuum", "off")], settings].concat())
}

pub fn train(table: &str) -> String {
    format!("SELECT monom_train('{table}', {QUICK});")
}

pub fn train_joins() -> String {
    format!("SELECT monom_train_joins({JOIN_CONDITION}, {QUICK});")
}

/// Creates a database with both tables and their join trained.
pub fn trained(server: &Server, database: &str) -> Connection {
    let mut db = server.create_database(database);
    db.run(TABLES);
    db.run(&train_joins());
    db
}

/// Like [`trained`], but `owner`, who is not a superuser, creates and owns everything.
pub fn trained_by(server: &Server, database: &str, owner: &str) -> Connection {
    let mut db = empty_database_of(server, database, owner);
    db.run("CREATE EXTENSION monom");
    db.run(TABLES);
    db.run(&train_joins());
    db
}

pub fn empty_database_of(server: &Server, database: &str, owner: &str) -> Connection {
    let mut admin = server.connect("postgres");
    if admin.value(&format!("SELECT to_regrole('{owner}') IS NULL")) {
        admin.run(&format!("CREATE ROLE {owner} LOGIN"));
    }
    admin.run(&format!("CREATE DATABASE {database} OWNER {owner}"));
    server.connect_as(database, owner)
}

/// Returns the directory of a database's shared copies of models.
pub fn copies_directory(server: &Server, database: &str) -> PathBuf {
    let sql = format!("SELECT oid FROM pg_database WHERE datname = '{database}'");
    let database: u32 = server.connect("postgres").value(&sql);
    server
        .data_directory()
        .join(format!("base/{database}/pgsql_tmp_monom"))
}

/// Returns the planner's row estimate with monom off.
pub fn postgres_rows(db: &mut Connection, query: &str) -> f64 {
    db.run("SET monom.enabled = off");
    let rows = db.planned_rows(query);
    db.run("RESET monom.enabled");
    rows
}

/// Asserts that monom's estimate is accurate (Q-error under 1.6), and that PostgreSQL's is not (over 2.5).
#[track_caller]
pub fn assert_learned(db: &mut Connection, query: &str) {
    let ours = db.planned_rows(query);
    let theirs = postgres_rows(db, query);
    let truth = db.true_rows(query);
    assert!(
        q_error(ours, truth) < 1.6 && q_error(theirs, truth) > 2.5,
        "{query}: {truth} rows, monom expects {ours} and PostgreSQL {theirs}"
    );
}

/// Asserts that the estimate is the same with monom on and off.
#[track_caller]
pub fn assert_postgres(db: &mut Connection, query: &str) {
    assert_eq!(db.planned_rows(query), postgres_rows(db, query), "{query}");
}

#[track_caller]
pub fn assert_all_learned(db: &mut Connection) {
    assert_learned(db, SCAN);
    assert_learned(db, JOIN);
}

/// Returns the state of a table's model, with any reason after a colon, or `none`.
#[track_caller]
pub fn state(db: &mut Connection, table: &str) -> String {
    db.value(&format!(
        "SELECT coalesce((SELECT concat_ws(': ', state, reason) FROM monom_models WHERE relation = '{table}'::regclass), 'none')"
    ))
}

/// Counts the stored models, join sets and markers. Needs a superuser.
#[track_caller]
pub fn stored_counts(db: &mut Connection) -> [i64; 3] {
    ["models", "join_sets", "markers"]
        .map(|name| db.value(&format!("SELECT count(*) FROM monom_internal.{name}")))
}

#[track_caller]
pub fn export(db: &mut Connection, table: &str) -> Vec<u8> {
    db.value(&format!("SELECT monom_export('{table}')"))
}

pub fn import(db: &mut Connection, table: &str, file: &[u8]) -> Result<u64, postgres::Error> {
    db.execute(&format!("SELECT monom_import('{table}', $1)"), &[&file])
}

pub fn warnings(db: &mut Connection) -> Vec<Message> {
    db.take_notices()
        .into_iter()
        .filter(|notice| notice.severity == "WARNING")
        .collect()
}

/// A statement that runs in the background, on a connection of its own.
pub struct Running {
    pub pid: i32,
    thread: JoinHandle<(Connection, Result<(), postgres::Error>)>,
}

impl Running {
    pub fn start(mut db: Connection, sql: &str) -> Self {
        let (pid, sql) = (db.backend_pid(), sql.to_owned());
        let thread = thread::spawn(move || {
            let result = db.batch_execute(&sql);
            (db, result)
        });
        Self { pid, thread }
    }

    /// Waits until the statement's row of `pg_stat_activity` meets the SQL `condition`.
    #[track_caller]
    pub fn wait_until(&self, observer: &mut Connection, condition: &str) {
        let sql = format!(
            "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE pid = {} AND {condition})",
            self.pid
        );
        wait_until(condition, || {
            assert!(
                !self.thread.is_finished(),
                "the statement ended before {condition}"
            );
            observer.run("SELECT pg_stat_clear_snapshot()");
            observer.value(&sql)
        });
    }

    #[track_caller]
    pub fn wait_until_blocked(&self, observer: &mut Connection) {
        self.wait_until(observer, "wait_event_type = 'Lock'");
    }

    /// Waits until the statement has begun to read `table`, as its lock shows.
    #[track_caller]
    pub fn wait_until_reading(&self, observer: &mut Connection, table: &str) {
        self.wait_until(
            observer,
            &format!("pid IN (SELECT pid FROM pg_locks WHERE relation = '{table}'::regclass)"),
        );
    }

    pub fn finish(self) -> (Connection, Result<(), postgres::Error>) {
        self.thread.join().unwrap()
    }

    #[track_caller]
    pub fn succeed(self) -> Connection {
        let (db, result) = self.finish();
        result.unwrap();
        db
    }
}

/// Makes training on `orders` stop in mid-read while anyone holds advisory lock 1.
pub const GATE: &str = "
    CREATE FUNCTION gate(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN PERFORM pg_advisory_lock_shared(1), pg_advisory_unlock_shared(1); RETURN n; END';
    CREATE STATISTICS gated ON (gate(a)) FROM orders;";
pub const CLOSE_GATE: &str = "SELECT pg_advisory_lock(1)";
pub const OPEN_GATE: &str = "SELECT pg_advisory_unlock(1)";

/// Returns connections of alice, who owns the trained tables, and of bob, who has no privileges on them.
pub fn alice_and_bob(server: &Server) -> (Connection, Connection) {
    let alice = trained_by(server, "shop", "alice");
    server
        .connect("shop")
        .run("CREATE ROLE bob LOGIN; GRANT CREATE ON SCHEMA public TO bob");
    (alice, server.connect_as("shop", "bob"))
}
