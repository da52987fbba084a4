//! Fixtures for watching: a server that preloads monom, a table that is slow to scan, and rows of `monom_queries`.

use monom_pg_test::{Connection, Server};

use crate::support::shop::server;

/// Creates `events`, whose scan takes some milliseconds. 1,000 rows pass [`FILTER`], and PostgreSQL expects one.
pub const EVENTS: &str = "
    CREATE TABLE events AS SELECT n AS id, n % 50 AS a, n % 50 AS b, n % 50 AS c FROM generate_series(1, 50000) n;
    ANALYZE events;";
pub const FILTER: &str = "a = 7 AND b = 7 AND c = 7";

/// A row of `monom_queries`.
#[derive(Debug)]
pub struct WatchedStatement {
    pub query: String,
    pub calls: i64,
    pub postgres_ms: Option<f64>,
    pub monom_ms: Option<f64>,
    pub q_error: Option<f64>,
    pub estimator: String,
    pub reason: Option<String>,
    pub postgres_calls: i64,
    pub monom_calls: i64,
    pub saved_ms: Option<f64>,
    pub postgres_plan: Option<String>,
    pub monom_plan: Option<String>,
}

/// Starts a server that preloads monom, with JIT and parallel query off so that timings are steady.
pub fn watching_server(settings: &[(&str, &str)]) -> Server {
    let usual = [
        ("shared_preload_libraries", "monom"),
        ("jit", "off"),
        ("max_parallel_workers_per_gather", "0"),
    ];
    server(&[&usual, settings].concat())
}

pub fn repeat(db: &mut Connection, times: usize, sql: &str) {
    (0..times).for_each(|_| db.run(sql));
}

/// Returns the rows of `monom_queries` whose text contains `part`.
pub fn watched_statements(db: &mut Connection, part: &str) -> Vec<WatchedStatement> {
    let rows = db.query(
        "SELECT * FROM monom_queries WHERE strpos(query, $1) > 0",
        &[&part],
    );
    let statement = |row: postgres::Row| WatchedStatement {
        query: row.get("query"),
        calls: row.get("calls"),
        postgres_ms: row.get("postgres_ms"),
        monom_ms: row.get("monom_ms"),
        q_error: row.get("q_error"),
        estimator: row.get("estimator"),
        reason: row.get("reason"),
        postgres_calls: row.get("postgres_calls"),
        monom_calls: row.get("monom_calls"),
        saved_ms: row.get("saved_ms"),
        postgres_plan: row.get("postgres_plan"),
        monom_plan: row.get("monom_plan"),
    };
    rows.unwrap().into_iter().map(statement).collect()
}

/// Returns the one row of `monom_queries` whose text contains `part`.
#[track_caller]
pub fn watched_statement(db: &mut Connection, part: &str) -> WatchedStatement {
    let mut found = watched_statements(db, part);
    assert_eq!(found.len(), 1, "{part}: {found:#?}");
    found.remove(0)
}
