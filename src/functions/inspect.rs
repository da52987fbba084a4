//! `monom_models`, `monom_joins` and `monom_history`.

use std::rc::Rc;

use monom_models::file::ModelFile;
use monom_models::join::JoinModel;
use monom_models::table::TableModel;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::joins::{Join, Side};
use monom_pipeline::record::Record;
use serde_json::{Value, json};

use super::{is_owned, no_model, own};
use crate::pg::call::{Call, Reply};
use crate::pg::{Oid, catalog, session};
use crate::store::cache::{self, Loaded, Model};
use crate::store::change::Change;
use crate::store::{self, write};

const DAMAGED_JOINS: &str =
    "its stored joins are damaged; learn them again with monom_train_joins()";
const UNMARKED: &str =
    "a marker is missing, so new connections may not load it; CALL monom_refresh() adds it";
/// An imported model may claim any time, and a timestamp cannot hold them all.
const SECONDS_TO_YEAR_10000: f64 = 253_402_300_800.0;

/// A table's row in the store, usable or not.
pub struct Stored {
    relation: Oid,
    bound: Model,
    loaded: Rc<Loaded>,
}

impl Stored {
    pub fn find(relation: Oid) -> Result<Option<Self>> {
        store::wait();
        let entry: cache::Entry = cache::entry(relation);
        Ok(entry.model.map(|bound| Self {
            relation,
            loaded: bound
                .as_ref()
                .map_or_else(|own| own.loaded.clone(), |own| own.loaded.clone()),
            bound,
        }))
    }

    pub fn model(&self) -> Result<&TableModel> {
        self.loaded
            .file
            .as_ref()
            .ok()
            .and_then(|file: &ModelFile| file.tables.first())
            .ok_or_else(|| {
                Error::new(
                    Cause::WrongKind,
                    format!(
                        "the stored model of \"{}\" is damaged",
                        catalog::relation_name(self.relation)
                    ),
                )
                .hint("Train the table again.")
            })
    }

    pub fn record(&self) -> Result<Record> {
        Record::from_json(&self.model()?.description.training)
    }

    /// The state, its reason, and how much the table has changed.
    pub fn state(&self) -> (&'static str, Option<String>, Option<Change>) {
        let trained = match &self.bound {
            Ok(trained) => trained,
            Err(unusable) => return ("unusable", Some(unusable.reason.clone()), None),
        };
        if let Some(why) =
            (0..trained.layout.slots.len()).find_map(|column| trained.values(column).err())
        {
            return ("unusable", Some(why), None);
        }
        let change: Change = trained.change_now(trained.size());
        let reason = || {
            format!(
                "about {:.0}% of the rows have changed, which is past monom.stale_fraction",
                100.0 * change.share
            )
        };
        if change.is_stale() {
            ("stale", Some(reason()), Some(change))
        } else {
            ("ready", None, Some(change))
        }
    }
}

/// Adds how a network was trained and what it scored to a result row.
pub fn with_record(mut row: Value, record: &Record) -> Value {
    row["seconds"] = json!((record.seconds * 100.0).round() / 100.0);
    row["trained_at"] =
        json!(Some(record.trained_at).filter(|own| (0.0..SECONDS_TO_YEAR_10000).contains(own)));
    row["architecture"] = json!(record.settings.architecture);
    row["options"] = json!(record.settings);
    row["workload_used"] = json!(
        record
            .options
            .workload
            .as_ref()
            .map(|_| record.workload_used)
    );
    for (prefix, score) in [("", &record.score), ("postgres_", &record.postgres_score)] {
        row[format!("{prefix}q_error_median")] =
            json!(score.q_error.map(|own| rounded(own.median)));
        row[format!("{prefix}q_error_p95")] = json!(score.q_error.map(|own| rounded(own.p95)));
        row[format!("{prefix}q_error_p99")] = json!(score.q_error.map(|own| rounded(own.p99)));
        row[format!("{prefix}monom")] = json!(score.monom.map(|own| own.mean));
    }
    row
}

pub fn rounded(q_error: f64) -> f64 {
    (q_error * 1e3).round() / 1e3
}

fn owned_models() -> Result<Vec<Oid>> {
    Ok(store::trained_relations()?
        .into_iter()
        .filter(|&relation| is_owned(relation))
        .collect())
}

pub fn models(_: &Call) -> Result<Reply> {
    let mut rows: Vec<Value> = Vec::new();
    for relation in owned_models()? {
        session::check_for_interrupts();
        let Some(stored) = Stored::find(relation)? else {
            continue;
        };
        let (state, mut reason, change) = stored.state();
        let joins: Option<StoredJoins> = joins_of(relation)?;
        if reason.is_none()
            && joins.is_none()
            && stored
                .bound
                .as_ref()
                .is_ok_and(|own| own.join_set.is_some())
        {
            reason = Some(DAMAGED_JOINS.to_owned());
        } else if reason.is_none() && store::lacks_markers(relation)? {
            reason = Some(UNMARKED.to_owned());
        }
        let mut row: Value = json!({"relation": relation.to_u32(), "state": state, "reason": reason, "size_bytes": stored.loaded.bytes});
        row["changed_fraction"] = json!(change.map(|own| own.share));
        if let Ok(model) = stored.model() {
            row["rows"] = json!(model.description.rows);
            row["columns"] = model
                .description
                .columns
                .iter()
                .map(|column| column.name.clone())
                .collect();
        }
        row["joins"] = joins
            .iter()
            .flat_map(|own| &own.1)
            .filter(|own| own.1.tables().contains(&relation.to_u32()))
            .map(|own| condition(&own.1))
            .collect();
        rows.push(match stored.record() {
            Ok(record) => with_record(row, &record),
            Err(_) => row,
        });
    }
    Ok(Reply::Rows(rows))
}

/// A join model, and its joins by their place in it.
type StoredJoins = (JoinModel, Vec<(usize, Join)>);

/// What a table shares with those it is joined to.
pub fn joins_of(relation: Oid) -> Result<Option<StoredJoins>> {
    let Some(model) = write::stored_joins(relation)? else {
        return Ok(None);
    };
    let members: Vec<(usize, Oid)> = store::joined_with(relation)?;
    let side = |key: usize| {
        let key = &model.schema().keys[key];
        let table: u32 = members.iter().find(|own| own.0 == key.table)?.1.to_u32();
        Some(Side {
            table,
            columns: key
                .columns
                .iter()
                .map(|column| column.name.clone())
                .collect(),
        })
    };
    let edges = model
        .schema()
        .edges
        .iter()
        .enumerate()
        .filter(|(_, edge)| !edge.dropped);
    let joins: Vec<(usize, Join)> = edges
        .filter_map(|(at, edge)| Some((at, Join([side(edge.keys[0])?, side(edge.keys[1])?]))))
        .collect();
    Ok(Some((model, joins)))
}

/// As `monom_train_joins` takes it.
pub fn condition(Join([left, right]): &Join) -> String {
    let column = |side: &Side, at: usize| {
        format!(
            "{}.{}",
            catalog::relation_sql(side.table.into()),
            catalog::quoted(&side.columns[at])
        )
    };
    (0..left.columns.len())
        .map(|at| format!("{} = {}", column(left, at), column(right, at)))
        .collect::<Vec<_>>()
        .join(" AND ")
}

pub fn joins(_: &Call) -> Result<Reply> {
    let mut rows: Vec<Value> = Vec::new();
    let mut seen: Vec<u32> = Vec::new();
    for relation in owned_models()? {
        let Some((model, joins)) = (!seen.contains(&relation.to_u32()))
            .then(|| joins_of(relation))
            .transpose()?
            .flatten()
        else {
            continue;
        };
        seen.extend(joins.iter().flat_map(|own| own.1.tables()));
        let (record, bytes) = (
            Record::from_json(&model.training),
            monom_models::file::write(&[], Some(&model)).len(),
        );
        for (_, join) in joins
            .iter()
            .filter(|own| own.1.tables().iter().all(|&table| is_owned(table.into())))
        {
            let [left, right] = join.tables();
            let row: Value = json!({"condition": condition(join), "left_relation": left, "right_relation": right, "size_bytes": bytes / joins.len()});
            rows.push(match &record {
                Ok(record) => with_record(row, record),
                Err(_) => row,
            });
        }
    }
    Ok(Reply::Rows(rows))
}

pub fn history(call: &Call) -> Result<Reply> {
    let relation: Oid = own(call.relation()?)?;
    let record: Record = Stored::find(relation)?
        .ok_or_else(|| no_model(relation))?
        .record()?;
    let mut rows: Vec<Value> = Vec::new();
    for (number, epoch) in (1..).zip(&record.history) {
        let mut row: Value = json!({"epoch": number, "seconds": epoch.seconds});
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
