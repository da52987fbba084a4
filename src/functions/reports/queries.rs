//! The view `monom_queries`.

use monom_pipeline::error::Result;
use serde_json::{Value, json};

use crate::functions::advice::reasons::list as quoted_list;
use crate::functions::advice::statements::misestimate_worth_advice;
use crate::functions::common::result_row::rounded_to;
use crate::functions::common::row_security::{withheld_reason, withheld_tables};
use crate::pg::backend::guc;
use crate::pg::catalog;
use crate::pg::fmgr::{Call, Reply};
use crate::settings;
use crate::store::model::cache;
use crate::watch::history::Estimator::{Corrected, Learned, Postgres};
use crate::watch::statements::WatchedStatement;
use crate::watch::{reasons, statements};

/// The text of a statement that the user may not see, as in `pg_stat_statements`.
const HIDDEN: &str = "<insufficient privilege>";

/// Returns this database's watched statements, the longest in total first. Only if there are none, and a setting keeps
/// statements from being watched, returns one row that names the setting.
pub fn list(_: &Call) -> Result<Reply> {
    statements::check_all_for_changes();
    let mut watched = statements::of_database();
    if let Some(reason) = why_not_watching().filter(|_| watched.is_empty()) {
        return Ok(Reply::Rows(vec![json!({ "reason": reason })]));
    }
    statements::sort_longest_first(&mut watched);
    Ok(Reply::Rows(watched.iter().map(row).collect()))
}

/// Returns why this backend's statements are not watched, or `None` if they are.
pub fn why_not_watching() -> Option<&'static str> {
    if !statements::table_exists() {
        Some("nothing is watched: add monom to shared_preload_libraries, and restart the server")
    } else if !guc::has_query_ids() {
        Some("nothing is watched: set compute_query_id to auto or on")
    } else if !settings::is_watching() {
        Some("nothing is watched: set monom.watch to on")
    } else {
        None
    }
}

/// Says so if row security keeps a statement from a model that exists, or from the advice that its estimates call for.
fn withheld(watched: &WatchedStatement) -> Option<String> {
    let mut tables = withheld_tables(watched);
    if misestimate_worth_advice(&watched.history).is_none() {
        tables.retain(|&table| cache::model_version(table).is_some_and(|version| version != 0));
    }
    let names = quoted_list(tables.iter().copied().map(catalog::relation_name));
    (!tables.is_empty()).then(|| withheld_reason(&names))
}

fn row(watched: &WatchedStatement) -> Value {
    let history = &watched.history;
    let monom_calls = history.calls - history.tally(Postgres).calls;
    let in_use = match history.estimator() {
        Corrected if monom_calls == 0 => Postgres,
        estimator => estimator,
    };
    let has_run = |estimator| history.tally(estimator).calls > 0;
    let shows_corrected = has_run(Corrected) && (in_use == Corrected || !has_run(Learned));
    let mut row = json!({
        "query": HIDDEN,
        "calls": history.calls,
        "postgres_ms": history.tally(Postgres).mean_ms(),
        "monom_ms": history.tally(if shows_corrected { Corrected } else { Learned }).mean_ms(),
        "estimator": if in_use == Postgres { "postgres" } else { "monom" },
        "role": watched.key.user().to_u32().to_string(),
        "postgres_calls": history.tally(Postgres).calls,
        "monom_calls": monom_calls,
        "saved_ms": history.saved_ms().map(|ms| rounded_to(ms, 3)),
        "last_call": history.last_call,
        "overhead_ms": history.overhead_ms,
        "is_improved": history.is_improved(),
        "is_reverted": history.is_reverted(),
    });
    if watched.key.is_visible() {
        // A plan that has just been corrected has not run yet.
        let counted = match has_run(in_use) {
            true => history.tally(in_use),
            false => history.tally(history.uncorrected()),
        };
        let q_error = counted.worst.and_then(|worst| worst.q_error);
        row["query"] = json!(watched.text);
        row["q_error"] = json!(q_error.map(|q_error| rounded_to(q_error.into(), 2)));
        row["reason"] = json!(
            [reasons::of(history), withheld(watched)]
                .into_iter()
                .flatten()
                .reduce(|first, second| format!("{first}; {second}"))
        );
        row["queryid"] = json!(watched.query_id as i64);
        let if_known = |line: &str| json!((!line.is_empty()).then_some(line));
        row["postgres_plan"] = if_known(&watched.postgres_plan);
        row["monom_plan"] = if_known(&watched.monom_plan);
        row["difference"] = if_known(&watched.difference);
        row["comparison"] = json!(history.decisive_evidence());
    }
    row
}
