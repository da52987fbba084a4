//! The views `monom_models` and `monom_joins`, and `monom_history()`.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use monom_pipeline::error::Result;
use monom_pipeline::joins::Join;
use monom_pipeline::record::TrainingRecord;
use serde_json::{Value, json};

use crate::compat::markers;
use crate::functions::common::learned_joins::{LearnedJoins, condition, has_table, is_owned_join};
use crate::functions::common::result_row::add_record;
use crate::functions::common::status::ModelStatus;
use crate::pg::Oid;
use crate::pg::backend::session;
use crate::pg::fmgr::{Call, Reply};
use crate::store::access::{is_owned, lock_as_owner, no_model};
use crate::store::persist::tables;

const DAMAGED_JOINS: &str =
    "its stored joins are damaged; learn them again with monom_train_joins()";
const UNMARKED: &str =
    "a marker is missing, so new connections may not load it; CALL monom_refresh() adds it";

/// Returns the user's own tables that have a model, in order of name.
pub fn owned_models() -> Result<impl Iterator<Item = Oid>> {
    let trained = tables::trained_relations()?;
    Ok(trained.into_iter().filter(|&relation| is_owned(relation)))
}

/// The view `monom_models`: a row for each of the user's models.
pub fn models(_: &Call) -> Result<Reply> {
    let (mut rows, unmarked) = (Vec::new(), markers::unmarked_tables()?);
    // Each join set is read once, however many tables share it.
    let mut join_sets = HashMap::new();
    for relation in owned_models()? {
        session::check_for_interrupts();
        let Some(status) = ModelStatus::find(relation) else {
            continue;
        };
        let mut problem = unmarked.contains(&relation).then_some(UNMARKED);
        let joins = match status.bound().map(|bound| &bound.join_membership) {
            Some(None) => &None,
            Some(Some(membership)) => {
                let joins = match join_sets.entry(membership.set.clone()) {
                    Entry::Occupied(known) => &*known.into_mut(),
                    Entry::Vacant(unknown) => unknown.insert(LearnedJoins::of(relation)?),
                };
                problem = joins.as_ref().map_or(Some(DAMAGED_JOINS), |_| problem);
                joins
            }
            None => &LearnedJoins::of(relation)?,
        };
        rows.push(model_row(relation, &status, joins, problem));
    }
    Ok(Reply::Rows(rows))
}

/// Builds a row of `monom_models`. Its reason is the model's own, if it has one, or else `problem`.
fn model_row(
    relation: Oid,
    status: &ModelStatus,
    joins: &Option<LearnedJoins>,
    problem: Option<&str>,
) -> Value {
    let state = status.state();
    let reason = state.reason().or_else(|| status.unusable_reasons());
    let all_joins = joins.iter().flat_map(LearnedJoins::joins);
    let own_joins = all_joins.filter(|join| has_table(join, relation));
    let mut row = json!({
        "relation": relation,
        "state": state.name(),
        "reason": reason.as_deref().or(problem),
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

/// The view `monom_joins`: a row for each learned join between the user's tables. A set's size is split evenly.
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
        let record = TrainingRecord::from_json(&learned.model.training);
        for join in learned.joins().filter(|join| is_owned_join(join)) {
            let [left, right] = join.tables();
            let mut row = json!({
                "condition": condition(join),
                "left_relation": left,
                "right_relation": right,
                "size_bytes": learned.model.parsed().bytes / learned.edges.len(),
            });
            if let Ok(record) = &record {
                add_record(&mut row, record);
            }
            rows.push(row);
        }
    }
    Ok(Reply::Rows(rows))
}

/// `monom_history()`: returns the losses of each epoch of a model's training.
pub fn history(call: &Call) -> Result<Reply> {
    let relation = lock_as_owner(call.relation()?)?;
    let status = ModelStatus::find(relation).ok_or_else(|| no_model(relation))?;
    let mut rows = Vec::new();
    for (number, epoch) in (1..).zip(status.record()?.history) {
        let mut row = json!({"epoch": number, "seconds": epoch.seconds});
        let losses = [epoch.training, epoch.validation];
        for (prefix, loss) in ["training", "validation"].into_iter().zip(losses) {
            row[format!("{prefix}_loss")] = json!(loss.loss);
            row[format!("{prefix}_q_error")] = json!(loss.q_error);
            row[format!("{prefix}_regulariser")] = json!(loss.regulariser);
        }
        rows.push(row);
    }
    Ok(Reply::Rows(rows))
}
