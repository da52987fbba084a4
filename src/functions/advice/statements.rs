//! Reads the statements that advice is given for: the watched ones, or those of a workload.

use std::collections::BTreeMap;

use monom_pipeline::error::Result;
use monom_pipeline::options::Options;
use monom_pipeline::workload::logged::{self, ParameterGuess};

use super::ranking::Weight;
use crate::pg::backend::{guc, privileges, session, subtransaction};
use crate::pg::base::{MemoryContext, memory, report};
use crate::pg::nodes::Params;
use crate::pg::statement::analysis;
use crate::pg::{Oid, catalog};
use crate::store::access::is_owned;
use crate::store::persist::pins::Pin;
use crate::watch::history::{History, Misestimate};
use crate::watch::statements::{StatementKey, WatchedStatement};
use crate::watch::summary::{QuerySummary, TableUse};
use crate::watch::{statements, summarise};

/// A better plan can repay monom's planning only if the slow calls' work comes to this much for each call, and in all.
const MIN_MEAN_MS: f64 = 0.5;
const MIN_TOTAL_MS: f64 = 1.0;

pub struct Statement {
    pub summary: QuerySummary,
    pub weight: Weight,
    pub estimates: Estimates,
    /// `None` for a workload's statement, which anyone may have written.
    pub key: Option<StatementKey>,
}

/// How good a statement's row estimates were.
#[derive(Clone, Copy)]
pub enum Estimates {
    /// They were accurate, or the statement is too quick for them to matter.
    Good,
    Bad(Misestimate),
    /// The statement comes from a workload, and has not been run.
    Unknown,
}

/// Returns a statement's worst estimate, if that is serious and a better plan could repay monom's planning.
pub fn misestimate_worth_advice(history: &History) -> Option<Misestimate> {
    let can_repay = history.slow_ms >= MIN_TOTAL_MS.max(MIN_MEAN_MS * history.calls as f64);
    let worst = history.tally(history.uncorrected()).worst;
    worst.filter(|worst| worst.is_serious() && can_repay)
}

/// Returns the watched statements that the user may see.
pub fn watched() -> Vec<Statement> {
    let convert = |watched: &WatchedStatement| {
        let history = &watched.history;
        // A model would change nothing for a statement that is pinned to PostgreSQL.
        let serious =
            misestimate_worth_advice(history).filter(|_| history.pin != Some(Pin::Postgres));
        let mut summary = watched.summary()?;
        if serious.is_some() {
            forget_unserved_clauses(&mut summary, watched);
        }
        Some(Statement {
            summary,
            weight: Weight::of(history),
            estimates: serious.map_or(Estimates::Good, Estimates::Bad),
            key: Some(watched.key),
        })
    };
    let all = statements::of_database();
    let visible = all.iter().filter(|watched| watched.key.is_visible());
    visible.filter_map(convert).collect()
}

/// Tells the owner of some tables if other roles' statements read them, and are left out of the advice.
pub fn notice_of_hidden_statements() {
    let reads_own_table = |statement: &WatchedStatement| {
        let tables = statement.summary().unwrap_or_default().tables;
        tables
            .iter()
            .any(|table| is_owned(Oid::from(table.relation)))
    };
    let mut all = statements::of_database().into_iter();
    if all.any(|statement| !statement.key.is_visible() && reads_own_table(&statement)) {
        report::notice(
            "the advice leaves out other roles' statements on your tables, since you lack the privileges of pg_read_all_stats",
        );
    }
}

/// Empties a summary of the filters and joins of each table whose model would not serve the statement.
fn forget_unserved_clauses(summary: &mut QuerySummary, watched: &WatchedStatement) {
    for (index, table) in summary.tables.iter_mut().enumerate() {
        // The table or a column may have been dropped.
        let is_served =
            subtransaction::attempt(|| would_serve(table, watched, summary.has_barrier_view));
        if is_served == Ok(false) {
            *table = TableUse {
                relation: table.relation,
                ..TableUse::default()
            };
            summary
                .equalities
                .retain(|equality| !equality.tables.contains(&index));
        }
    }
}

/// Applies the rules of `ServingModel::is_visible`.
fn would_serve(table: &TableUse, watched: &WatchedStatement, has_barrier_view: bool) -> bool {
    let (relation, role) = (table.relation.into(), watched.key.user());
    let can_read = |user: Oid| {
        privileges::has_select_privilege(relation, user, table.columns.iter().copied())
            && (watched.history.had_row_security_setting
                || !privileges::is_under_row_security(relation, user))
    };
    let needs_own_privileges = || has_barrier_view || catalog::inheritors(relation).len() > 1;
    match table.view_owner {
        Some(owner) => can_read(owner.into()) && (can_read(role) || !needs_own_privileges()),
        None => can_read(role),
    }
}

/// Reads a workload of SQL or server logs, merging the statements that differ only in their constants. The server
/// analyses each under the user's search path, and a notice counts those that it rejects.
pub fn of_workload(workload: &[String]) -> Result<Vec<Statement>> {
    // Training's limit on the size of a workload applies here too.
    let options = Options {
        workload: Some(workload.to_vec()),
        ..Options::default()
    };
    options.settings()?;
    let mut distinct = BTreeMap::<String, (String, Weight)>::new();
    for entry in workload.iter().flat_map(|text| logged::entries(text)) {
        session::check_for_interrupts();
        let merged = distinct.entry(logged::normalised(&entry.sql));
        let (_, weight) = merged.or_insert((entry.sql, Weight::default()));
        let seconds = entry.ms.map(|ms| ms / 1e3);
        *weight = Weight::total([*weight, Weight { seconds, calls: 1 }]);
    }

    let (mut statements, mut errors) = (Vec::new(), Vec::new());
    for (sql, weight) in distinct.values() {
        session::check_for_interrupts();
        let retry = |why| analyse(sql, ParameterGuess::Numbers).or(Err(why));
        match analyse(sql, ParameterGuess::Untyped).or_else(retry) {
            Ok(summaries) => statements.extend(summaries.into_iter().map(|summary| Statement {
                summary,
                weight: *weight,
                estimates: Estimates::Unknown,
                key: None,
            })),
            Err(why) => errors.push(why),
        }
    }
    if let Some(why) = errors.first() {
        let (failed, all) = (errors.len(), distinct.len());
        report::notice(&format!(
            "{failed} of {all} different statements could not be read, as in: {why}"
        ));
    }
    Ok(statements)
}

/// Summarises the queries that a statement is rewritten into, or returns the server's error. Nothing is run.
fn analyse(sql: &str, guess: ParameterGuess) -> Result<Vec<QuerySummary>, String> {
    // The server must find the ends of string literals by the same rules as our lexer.
    const QUOTING: &[(&str, &str)] = &[("standard_conforming_strings", "on")];
    let sanitised = logged::sanitised(sql, guess);
    let work = |memory: MemoryContext| {
        let queries = guc::with_settings(QUOTING, || analysis::queries(&sanitised, memory));
        let summary = |query| summarise::summarise(query, Params::NONE);
        queries.into_iter().map(summary).collect()
    };
    // Rolling back releases each statement's locks, or a long workload would fill the lock table.
    memory::with_scratch(|memory| {
        subtransaction::attempt(|| subtransaction::read_only_then_rollback(|| work(memory)))
    })
}
