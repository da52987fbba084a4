//! A server that watches, tables on which to make statements slow, and reading `monom_queries`. The
//! modules about watching share them.

use monom_pg_test::{Connection, Server};

use crate::support::shop::server;

/// A scan of `events` takes some milliseconds, and PostgreSQL expects one row of [`FILTER`] for 1,000.
pub const EVENTS: &str = "
    CREATE TABLE events AS SELECT n AS id, n % 50 AS a, n % 50 AS b, n % 50 AS c FROM generate_series(1, 50000) n;
    ANALYZE events;";
pub const FILTER: &str = "a = 7 AND b = 7 AND c = 7";

#[derive(Debug)]
pub struct Shape {
    pub query: String,
    pub calls: i64,
    pub postgres_ms: Option<f64>,
    pub monom_ms: Option<f64>,
    pub q_error: Option<f64>,
    pub estimator: String,
    pub reason: Option<String>,
}

pub fn watching(settings: &[(&str, &str)]) -> Server {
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

/// Those whose text has `part` in it.
pub fn shapes(db: &mut Connection, part: &str) -> Vec<Shape> {
    let rows = db.query(
        "SELECT * FROM monom_queries WHERE strpos(query, $1) > 0",
        &[&part],
    );
    let shape = |row: postgres::Row| Shape {
        query: row.get("query"),
        calls: row.get("calls"),
        postgres_ms: row.get("postgres_ms"),
        monom_ms: row.get("monom_ms"),
        q_error: row.get("q_error"),
        estimator: row.get("estimator"),
        reason: row.get("reason"),
    };
    rows.unwrap().into_iter().map(shape).collect()
}

#[track_caller]
pub fn shape(db: &mut Connection, part: &str) -> Shape {
    let mut found = shapes(db, part);
    assert_eq!(found.len(), 1, "{part}: {found:#?}");
    found.remove(0)
}
