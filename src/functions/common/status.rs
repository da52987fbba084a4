//! The state of a table's model, as a command sees it.

use std::sync::Arc;

use monom_models::table::TableModel;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::record::TrainingRecord;

use crate::drift::change::Change;
use crate::drift::sampling::SamplingTarget;
use crate::pg::access::OpenRelation;
use crate::pg::{Oid, catalog};
use crate::store::model::bound::BoundModel;
use crate::store::model::cache::StoredModel;
use crate::store::model::column::UnusableColumn;
use crate::store::model::{cache, current_names};
use crate::store::persist::{baseline, tables};

/// A table's row in the store, usable or not.
pub struct ModelStatus {
    relation: Oid,
    stored: StoredModel,
}

pub enum State {
    Ready(Change),
    Stale(Change),
    Unusable(String),
}

impl State {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Ready(_) => "ready",
            Self::Stale(_) => "stale",
            Self::Unusable(_) => "unusable",
        }
    }

    /// Returns why the model is not ready, for `monom_models`.
    pub fn reason(&self) -> Option<String> {
        match self {
            Self::Ready(_) => None,
            Self::Stale(change) => Some(format!(
                "about {:.0}% of the rows have changed, which is past monom.stale_fraction",
                100.0 * change.fraction
            )),
            Self::Unusable(reason) => Some(reason.clone()),
        }
    }

    pub fn change(&self) -> Option<Change> {
        match self {
            Self::Ready(change) | Self::Stale(change) => Some(*change),
            Self::Unusable(_) => None,
        }
    }
}

impl ModelStatus {
    /// Returns the status of a table's model, if it has one. Unlike planning, this waits for a lock on the store.
    pub fn find(relation: Oid) -> Option<Self> {
        tables::lock_for_reading();
        let stored = cache::entry(relation).stored?;
        Some(Self { relation, stored })
    }

    pub fn bound(&self) -> Option<&Arc<BoundModel>> {
        self.stored.bound()
    }

    pub fn bytes(&self) -> usize {
        self.stored.file().bytes
    }

    pub fn model(&self) -> Result<&TableModel> {
        self.stored.file().table().map_err(|_| {
            let name = catalog::relation_name(self.relation);
            let message = format!("the stored model of \"{name}\" is damaged");
            Error::new(Cause::WrongKind, message).hint("Train the table again.")
        })
    }

    /// Returns a copy of the model with its columns' current names, as far as they are known.
    pub fn model_under_current_names(&self) -> Result<TableModel> {
        self.bound().map_or_else(
            || self.model().cloned(),
            |bound| Ok(current_names::table_model(bound)),
        )
    }

    /// Returns the current names of the learned columns and expressions that still exist.
    pub fn columns(&self) -> Vec<String> {
        let learned = self
            .model()
            .map_or(&[][..], |model| &model.description.columns);
        let name = |index: usize| match self.bound() {
            Some(bound) => current_names::of_column(bound, index),
            None => Some(learned[index].name.clone()),
        };
        (0..learned.len()).filter_map(name).collect()
    }

    /// Returns the record of the model's training, under the columns' current names.
    pub fn record(&self) -> Result<TrainingRecord> {
        match self.bound().and_then(|bound| current_names::record(bound)) {
            Some(renamed) => Ok(renamed),
            None => TrainingRecord::from_json(&self.model()?.description.training),
        }
    }

    /// Returns the columns and join keys that cannot be used, without duplicates.
    pub fn unusable_columns(&self) -> Vec<UnusableColumn> {
        let Some(bound) = self.bound() else {
            return Vec::new();
        };
        let of_keys = cache::joins(bound).map_or(&[][..], |joins| &joins.unusable_keys);
        let of_columns =
            (0..bound.layout.sources.len()).flat_map(|column| bound.why_unusable(column));
        let mut distinct = Vec::new();
        for column in of_columns.chain(of_keys) {
            distinct.extend((!distinct.contains(column)).then(|| column.clone()));
        }
        distinct
    }

    /// Whether the model cannot be bound to its table, or has no usable column left.
    pub fn is_unusable(&self) -> bool {
        self.bound().is_none_or(|bound| {
            let columns = bound.layout.sources.len();
            columns > 0 && (0..columns).all(|column| bound.why_unusable(column).is_some())
        })
    }

    pub fn state(&self) -> State {
        let bound = match &self.stored {
            StoredModel::Unusable { reason, .. } => return State::Unusable(reason.to_string()),
            StoredModel::Bound(_) if self.is_unusable() => {
                return State::Unusable(self.unusable_reasons().unwrap_or_default());
            }
            StoredModel::Bound(bound) => bound,
        };
        let size = baseline::table_size(self.relation, bound.layout.class);
        let target = SamplingTarget {
            bound,
            layout: &bound.layout,
            change: Change::measure(bound, size),
            pages: size.pages,
            tuples: size.tuples,
            is_child: false,
        };
        let change = target.distinct_change(|| OpenRelation::of_user(self.relation));
        if change.is_stale() {
            State::Stale(change)
        } else {
            State::Ready(change)
        }
    }

    pub fn unusable_reasons(&self) -> Option<String> {
        let columns = self.unusable_columns().into_iter();
        let reasons: Vec<_> = columns.map(|column| column.reason).collect();
        (!reasons.is_empty()).then(|| reasons.join("; "))
    }

    /// Whether training again would bring the model, or a part of it, back.
    pub fn needs_training(&self) -> bool {
        self.bound().is_none()
            || matches!(self.state(), State::Stale(_))
            || (self.unusable_columns().iter()).any(|column| column.needs_training)
    }
}
