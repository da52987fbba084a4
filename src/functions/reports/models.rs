//! `monom_models`, `monom_joins` and `monom_history`.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use monom_pipeline::error::Result;
use monom_pipeline::joins::Join;
use monom_pipeline::record::TrainingRecord;
use serde_json::{Value, json};

use crate::functions::common::access::{is_owned, lock_as_owner, no_model};
use crate::functions::common::learned_joins::{LearnedJoins, condition, has_table};
use crate::functions::common::result_row::add_record;
use crate::functions::common::status::ModelStatus;
use crate::pg::Oid;
use crate::pg::backend::session;
use crate::pg::fmgr::{Call, Reply};
use crate::store::markers;
use crate::store::persist::tables;

const DAMAGED_JOINS: &str =
    "its stored joins are damaged; learn them again with monom_train_joins()";
const UNMARKED: &str =
    "a marker is missing, so new connections may not load it; CALL monom_refresh() adds it";

pub fn owned_models() -> Result<impl Iterator<Item = Oid>> {
    Ok(tables::trained_relations()?
        .into_iter()
        .filter(|&relation| is_owned(relation)))
}

pub fn models(_: &Call) -> Result<Reply> {
    let (mut rows, unmarked) = (Vec::new(), markers::lacking()?);
    let mut join_sets = HashMap::new();
    for relation in owned_models()? {
        session::check_for_interrupts();
        let Some(status) = ModelStatus::find(relation) else {
            continue;
        };
        let joins = match status.bound().map(|bound| &bound.join_membership) {
            Some(None) => &None,
            Some(Some(place)) => match join_sets.entry(place.set.clone()) {
                Entry::Occupied(known) => &*known.into_mut(),
                Entry::Vacant(unknown) => unknown.insert(LearnedJoins::of(relation)?),
            },
            None => &LearnedJoins::of(relation)?,
        };
        rows.push(model_row(
            relation,
            &status,
            joins.as_ref(),
            unmarked.contains(&relation),
        ));
    }
    Ok(Reply::Rows(rows))
}

fn model_row(
    relation: Oid,
    status: &ModelStatus,
    joins: Option<&LearnedJoins>,
    is_unmarked: bool,
) -> Value {
    let state = status.state();
    let has_damaged_joins = joins.is_none()
        && status
            .bound()
            .is_some_and(|bound| bound.join_membership.is_some());
    let reason = match state.reason().or_else(|| status.unusable_reasons()) {
        None if has_damaged_joins => Some(DAMAGED_JOINS.to_owned()),
        None if is_unmarked => Some(UNMARKED.to_owned()),
        reason => reason,
    };
    let own_joins = joins
        .into_iter()
        .flat_map(LearnedJoins::joins)
        .filter(|join| has_table(join, relation));
    let mut row = json!({
        "relation": relation.to_u32(),
        "state": state.name(),
        "reason": reason,
        "size_bytes": status.bytes(),
        "changed_fraction": state.change().map(|change| change.fraction),
        "joins": own_joins.map(condition).collect::<Vec<_>>(),
    });
    if let Ok(model) = status.model() {
        row["rows"] = json!(model.description.rows);
        row["columns"] = json!(status.columns());
    }
    if let Ok(record) = status.record() {
        add_record(&mut row, &record);
    }
    row
}

pub fn joins(_: &Call) -> Result<Reply> {
    let (mut rows, mut listed_tables) = (Vec::new(), Vec::new());
    for relation in owned_models()? {
        if listed_tables.contains(&relation.to_u32()) {
            continue;
        }
        let Some(learned) = LearnedJoins::of(relation)? else {
            continue;
        };
        listed_tables.extend(learned.joins().flat_map(Join::tables));
        let (record, bytes) = (
            TrainingRecord::from_json(&learned.model.training),
            learned.model.parsed().bytes,
        );
        for join in learned
            .joins()
            .filter(|join| join.tables().map(Oid::from).into_iter().all(is_owned))
        {
            let [left, right] = join.tables();
            let mut row = json!({
                "condition": condition(join),
                "left_relation": left,
                "right_relation": right,
                "size_bytes": bytes / learned.edges.len(),
            });
            record
                .iter()
                .for_each(|record| add_record(&mut row, record));
            rows.push(row);
        }
    }
    Ok(Reply::Rows(rows))
}

pub fn history(call: &Call) -> Result<Reply> {
    let relation = lock_as_owner(call.relation()?)?;
    let record = ModelStatus::find(relation)
        .ok_or_else(|| no_model(relation))?
        .record()?;
    let mut rows = Vec::new();
    for (number, epoch) in (1..).zip(&record.history) {
        let mut row = json!({"epoch": number, "seconds": epoch.seconds});
        for (part, loss) in [
            ("training", epoch.training),
            ("validation", epoch.validation),
        ] {
            row[format!("{part}_loss")] = json!(loss.loss);
            row[format!("{part}_q_error")] = json!(loss.q_error);
            row[format!("{part}_regulariser")] = json!(loss.regulariser);
        }
        rows.push(row);
    }
    Ok(Reply::Rows(rows))
}
