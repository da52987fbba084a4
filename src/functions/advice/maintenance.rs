//! Advice on the models that exist: refresh the stale ones, and consider dropping the unused ones.

use std::collections::HashMap;

use monom_pipeline::error::Result;

use super::command::CommandWriter;
use super::ranking::{Advice, Weight};
use super::reasons;
use super::statements::Statement;
use crate::functions::reports::models::owned_models;
use crate::functions::training::refresh::needs_training;
use crate::pg::backend::session;
use crate::pg::catalog::self_and_ancestors;
use crate::pg::{Oid, catalog};
use crate::store::persist::join_sets;
use crate::watch::statements;
use crate::watch::summary::QuerySummary;

/// Advises one command that refreshes all of the user's stale or unusable models, if there are any.
pub fn refresh_stale(writer: &CommandWriter, statements: &[Statement]) -> Result<Option<Advice>> {
    let owned = owned_models()?.inspect(|_| session::check_for_interrupts());
    let stale: Vec<_> = owned.filter(|&table| needs_training(table)).collect();
    let names = reasons::list(stale.iter().map(|&table| catalog::relation_name(table)));
    let helped = statements
        .iter()
        .filter(|statement| serving_tables(&statement.summary).any(|table| stale.contains(&table)));
    Ok((!stale.is_empty()).then(|| Advice {
        command: writer.refresh(),
        reason: format!("stale or unusable: the model of {names}"),
        weight: Weight::total(helped.map(|statement| statement.weight)),
    }))
}

/// Names the user's models that serve no watched statement of any role. Names none until some table has been read.
pub fn drop_unused(writer: &CommandWriter) -> Result<Vec<Advice>> {
    let (read, mut advice) = (last_reads(), Vec::new());
    for relation in owned_models()?.filter(|table| !read.is_empty() && !read.contains_key(table)) {
        // The table's keys may be what connects others that are read.
        let joined = join_sets::members(relation)?;
        if !joined
            .iter()
            .any(|member| read.contains_key(&member.relation))
        {
            let name = reasons::list([catalog::relation_name(relation)]);
            let (seconds, calls) = (Some(0.0), 0);
            advice.push(Advice {
                command: writer.commented_drop(relation),
                reason: format!(
                    "unused: no watched statement reads {name}; run the command without its dashes to drop the model"
                ),
                weight: Weight { seconds, calls },
            });
        }
    }
    Ok(advice)
}

/// By table, when a watched statement that its model could serve last ran, in seconds since 1970.
pub type LastReads = HashMap<Oid, f64>;

pub fn last_reads() -> LastReads {
    let mut reads = LastReads::new();
    for statement in statements::of_database() {
        for table in serving_tables(&statement.summary().unwrap_or_default()) {
            let last = reads.entry(table).or_default();
            *last = last.max(statement.history.last_call.unwrap_or(0.0));
        }
    }
    reads
}

/// Iterates over the tables whose models could serve a statement.
fn serving_tables(summary: &QuerySummary) -> impl Iterator<Item = Oid> {
    let tables = summary.tables.iter();
    tables.flat_map(|table| self_and_ancestors(table.relation.into()))
}
