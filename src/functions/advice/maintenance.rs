//! Advice on the models that exist: which are stale, and which nothing uses.

use std::collections::HashSet;

use monom_pipeline::error::Result;

use super::command::{Advice, Writer, listed};
use super::statements::{Statement, Weight};
use super::tables::lineage;
use crate::functions::common::status::ModelStatus;
use crate::functions::reports::models::owned_models;
use crate::pg::backend::session;
use crate::pg::{Oid, catalog};
use crate::store::persist::join_sets;
use crate::watch::statements;
use crate::watch::summary::QuerySummary;

/// One command renews them all.
pub fn stale(writer: &Writer, statements: &[Statement]) -> Result<Option<Advice>> {
    let needs_training = |&relation: &Oid| {
        session::check_for_interrupts();
        ModelStatus::find(relation).is_some_and(|status| status.needs_training())
    };
    let stale: Vec<_> = owned_models()?.filter(needs_training).collect();
    let reads_one = |statement: &&Statement| {
        served_by(&statement.summary).any(|relation| stale.contains(&relation))
    };
    let names = listed(
        stale
            .iter()
            .map(|&relation| catalog::relation_name(relation)),
    );
    Ok((!stale.is_empty()).then(|| Advice {
        command: writer.refresh(),
        reason: format!("stale or unusable: the model of {names}"),
        weight: Weight::of(statements.iter().filter(reads_one)),
    }))
}

/// Every role's statements count here. None is named until some table has been seen to be read.
pub fn unused(writer: &Writer) -> Result<Vec<Advice>> {
    let outlines: Vec<_> = statements::of_database()
        .iter()
        .filter_map(|shape| shape.summary())
        .collect();
    let read: HashSet<_> = outlines.iter().flat_map(served_by).collect();
    let mut advice = Vec::new();
    for relation in owned_models()?.filter(|relation| !read.is_empty() && !read.contains(relation))
    {
        // Its keys may be what joins the others.
        let joined = join_sets::members(relation)?;
        if !joined.iter().any(|member| read.contains(&member.relation)) {
            advice.push(Advice {
                command: writer.drop_if_wanted(relation),
                reason: format!(
                    "unused: no watched statement reads {}; run the command without its dashes to drop the model",
                    listed([catalog::relation_name(relation)])
                ),
                weight: Weight {
                    seconds: Some(0.0),
                    calls: 0,
                },
            });
        }
    }
    Ok(advice)
}

/// The tables whose models could serve the statement.
fn served_by(outline: &QuerySummary) -> impl Iterator<Item = Oid> {
    let tables = outline.tables.iter();
    tables.flat_map(|table| lineage(table.relation.into()))
}
