//! Reads what the report shows of a live database. A field is optional if an older extension or a privilege may hide it.

use anyhow::{Context, Result};
use monom_pipeline::database::Database;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::connection::{Session, Target};
use crate::database::extension::{Extension, column_values};

pub struct DatabaseReport {
    pub database: String,
    pub status: Option<Status>,
    pub queries: Vec<WatchedQuery>,
    pub models: Vec<Model>,
    pub joins: Vec<LearnedJoin>,
    pub jobs: Vec<Job>,
    /// Why statements are not being watched. `monom_queries` reports this in a row with no query.
    pub not_watching: Option<String>,
}

/// The row behind `monom_status`.
#[derive(Deserialize)]
pub struct Status {
    pub saved_ms: f64,
    pub statements_improved: u64,
    pub statements_reverted: u64,
    pub problem: Option<String>,
    pub first_round: Option<String>,
    pub last_round: Option<String>,
    pub rounds: u64,
    pub worker_seconds: f64,
}

/// A row behind `monom_queries`.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct WatchedQuery {
    pub query: Option<String>,
    pub queryid: Option<i64>,
    pub role: Option<String>,
    pub calls: Option<u64>,
    pub postgres_calls: Option<u64>,
    pub monom_calls: Option<u64>,
    pub postgres_ms: Option<f64>,
    pub monom_ms: Option<f64>,
    pub saved_ms: Option<f64>,
    pub overhead_ms: Option<f64>,
    pub q_error: Option<f64>,
    pub estimator: Option<String>,
    pub reason: Option<String>,
    pub is_improved: Option<bool>,
    pub is_reverted: Option<bool>,
    pub postgres_plan: Option<String>,
    pub monom_plan: Option<String>,
    pub difference: Option<String>,
    pub comparison: Option<Comparison>,
}

/// The mean CPU times of monom's plan and of PostgreSQL's in calls of like size, and the runs behind each.
#[derive(Deserialize)]
pub struct Comparison {
    pub ms: f64,
    pub expected_ms: f64,
    pub runs: [u32; 2],
}

/// The columns that `monom_models` and `monom_joins` share.
#[derive(Deserialize, PartialEq)]
pub struct Training {
    pub size_bytes: Option<u64>,
    pub trained_at: Option<String>,
    pub seconds: Option<f64>,
    pub q_error_median: Option<f64>,
    pub q_error_p95: Option<f64>,
    pub postgres_q_error_median: Option<f64>,
    pub postgres_q_error_p95: Option<f64>,
}

#[derive(Deserialize)]
pub struct Model {
    pub relation: String,
    pub state: String,
    pub reason: Option<String>,
    pub rows: Option<u64>,
    pub changed_fraction: Option<f64>,
    #[serde(flatten)]
    pub training: Training,
}

#[derive(Deserialize)]
pub struct LearnedJoin {
    pub left_relation: String,
    #[serde(flatten)]
    pub training: Training,
}

/// One of the worker's latest jobs.
#[derive(Deserialize)]
pub struct Job {
    pub round: u64,
    pub ended_at: String,
    pub seconds: f64,
    pub action: String,
    pub tables: String,
    pub outcome: String,
    pub error: Option<String>,
}

const STATUS: &str = "(SELECT saved_ms, statements_improved, statements_reverted, problem, rounds, worker_seconds,
    to_timestamp(first_round) AS first_round, to_timestamp(last_round) AS last_round FROM monom_internal.status())";
const JOBS: &str =
    "(SELECT round, to_timestamp(ended_at) AS ended_at, seconds, action, tables, outcome, error
    FROM monom_internal.list_jobs())";

impl DatabaseReport {
    pub fn read(target: &Target) -> Result<Self> {
        let session = Session::open(target)?;
        session.apply_read_settings()?;
        let extension = Extension::find(&session)?.context(
            "the database lacks the monom extension\nHINT:  Run CREATE EXTENSION monom.",
        )?;
        extension.qualified_view(&session, "monom_queries")?;
        let has_status = extension.qualified_view(&session, "monom_status").is_ok();
        let models = read_rows(
            &session,
            &extension.qualified_view(&session, "monom_models")?,
        )?;
        let joins = read_rows(
            &session,
            &extension.qualified_view(&session, "monom_joins")?,
        )?;
        // The session's `monom.watch = off` would be reported as a problem. It is undone only now, since the statements
        // from here on read monom's functions, and so are not watched.
        session.records("SELECT set_config('monom.watch', NULL, true)")?;
        let rows: Vec<WatchedQuery> = read_rows(&session, "monom_internal.list_queries()")?;
        let (not_watching, queries): (Vec<_>, _) =
            rows.into_iter().partition(|row| row.query.is_none());
        Ok(Self {
            database: session.database_name().to_owned(),
            status: if has_status {
                read_rows(&session, STATUS)?.pop()
            } else {
                None
            },
            jobs: if has_status {
                read_rows(&session, JOBS)?
            } else {
                Vec::new()
            },
            queries,
            models,
            joins,
            not_watching: not_watching.into_iter().find_map(|row| row.reason),
        })
    }
}

fn read_rows<T: DeserializeOwned>(database: &dyn Database, from: &str) -> Result<Vec<T>> {
    let sql = format!("SELECT to_json(listed) FROM {from} listed");
    let read =
        |json: &String| serde_json::from_str(json).with_context(|| format!("cannot read {from}"));
    column_values(database, &sql)?.iter().map(read).collect()
}
