//! `monom_queries`.

use monom_pipeline::error::Result;
use serde_json::{Value, json};

use crate::pg::backend::session;
use crate::pg::fmgr::{Call, Reply};
use crate::settings;
use crate::watch::guard::Estimator;
use crate::watch::statements::WatchedStatement;
use crate::watch::{reasons, statements};

/// As `pg_stat_statements` has it.
const HIDDEN: &str = "<insufficient privilege>";

/// The longest in total first, after a row for whatever keeps statements from being watched.
pub fn list(_: &Call) -> Result<Reply> {
    let mut watched = statements::of_database();
    // A shape that is steered starts again as soon as its table is retrained, and not at its next run.
    for shape in watched
        .iter_mut()
        .filter(|shape| shape.history.is_steered())
    {
        shape
            .history
            .update_model_versions(&shape.history.model_versions.now());
    }
    watched.sort_by(|left, right| right.history.total_ms().total_cmp(&left.history.total_ms()));
    let missing = what_is_missing().filter(|_| watched.is_empty());
    let missing = missing.map(|reason| json!({ "reason": reason }));
    Ok(Reply::Rows(
        missing.into_iter().chain(watched.iter().map(row)).collect(),
    ))
}

/// Why this connection's statements are not watched, if they are not.
pub fn what_is_missing() -> Option<&'static str> {
    if !statements::exist() {
        Some("nothing is watched: add monom to shared_preload_libraries, and restart the server")
    } else if !session::has_query_ids() {
        Some("nothing is watched: set compute_query_id to auto or on")
    } else if !settings::is_watching() {
        Some("nothing is watched: set monom.watch to on")
    } else {
        None
    }
}

fn row(watched: &WatchedStatement) -> Value {
    let record = &watched.history;
    let in_use = record.estimator();
    let is_corrected =
        in_use == Estimator::Corrected || record.tally(Estimator::Learned).calls == 0;
    let ours = match is_corrected && record.tally(Estimator::Corrected).calls > 0 {
        true => Estimator::Corrected,
        false => Estimator::Learned,
    };
    let mut row = json!({
        "query": HIDDEN,
        "calls": record.calls,
        "postgres_ms": record.tally(Estimator::Postgres).mean_ms(),
        "monom_ms": record.tally(ours).mean_ms(),
        "estimator": if in_use == Estimator::Postgres { "postgres" } else { "monom" },
    });
    if watched.key.is_visible() {
        let worst = |estimator: Estimator| record.tally(estimator).worst?.q_error;
        // A plan that has just been mended has no runs yet.
        let has_run = record.tally(in_use).calls > 0;
        let judged = if has_run {
            in_use
        } else {
            record.uncorrected()
        };
        row["query"] = json!(watched.text);
        row["q_error"] =
            json!(worst(judged).map(|error| (f64::from(error) * 100.0).round() / 100.0));
        row["reason"] = json!(reasons::of(record));
    }
    row
}
