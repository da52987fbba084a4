//! The state of a table's model, as a command sees it.

use std::sync::Arc;

use monom_models::table::TableModel;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::record::TrainingRecord;

use crate::drift::change;
use crate::drift::change::Change;
use crate::drift::sampling::Served;
use crate::pg::access::OpenRelation;
use crate::pg::{Oid, catalog};
use crate::store::model::bound::BoundModel;
use crate::store::model::cache::StoredModel;
use crate::store::model::column::UnusableColumn;
use crate::store::model::{cache, current_names};
use crate::store::persist::tables;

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

    /// Why the model is not ready.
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
        if let Self::Ready(change) | Self::Stale(change) = self {
            Some(*change)
        } else {
            None
        }
    }
}

impl ModelStatus {
    pub fn find(relation: Oid) -> Option<Self> {
        tables::wait();
        cache::entry(relation)
            .stored
            .map(|stored| Self { relation, stored })
    }

    pub fn bound(&self) -> Option<&Arc<BoundModel>> {
        self.stored.bound()
    }

    pub fn bytes(&self) -> usize {
        self.stored.file().bytes
    }

    pub fn model(&self) -> Result<&TableModel> {
        self.stored.file().table().map_err(|_| {
            let message = format!(
                "the stored model of \"{}\" is damaged",
                catalog::relation_name(self.relation)
            );
            Error::new(Cause::WrongKind, message).hint("Train the table again.")
        })
    }

    /// A copy that fits the table as it is now, as far as that can be.
    pub fn model_under_current_names(&self) -> Result<TableModel> {
        self.bound().map_or_else(
            || self.model().cloned(),
            |bound| Ok(current_names::table_model(bound)),
        )
    }

    /// The present names of the columns and expressions that it learned, and that are still there.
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

    pub fn record(&self) -> Result<TrainingRecord> {
        let renamed = self.bound().and_then(|bound| current_names::record(bound));
        renamed.map_or_else(
            || TrainingRecord::from_json(&self.model()?.description.training),
            Ok,
        )
    }

    /// The columns and join keys that do not serve.
    pub fn unusable_columns(&self) -> Vec<UnusableColumn> {
        let Some(bound) = self.bound() else {
            return Vec::new();
        };
        let of_keys = cache::joins(bound).map_or(&[][..], |joins| &joins.unusable_keys);
        let mut losses = Vec::new();
        for loss in (0..bound.layout.sources.len())
            .filter_map(|column| bound.why_unusable(column))
            .chain(of_keys)
        {
            losses.extend((!losses.contains(loss)).then(|| loss.clone()));
        }
        losses
    }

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
        let size = change::size_of(self.relation, bound.layout.class);
        let served = Served {
            bound,
            layout: &bound.layout,
            change: bound.change(size),
            size,
            is_part: false,
        };
        let change = served.distinct_change(|| OpenRelation::of_user(self.relation));
        if change.is_stale() {
            State::Stale(change)
        } else {
            State::Ready(change)
        }
    }

    pub fn unusable_reasons(&self) -> Option<String> {
        let reasons: Vec<_> = self
            .unusable_columns()
            .into_iter()
            .map(|loss| loss.reason)
            .collect();
        (!reasons.is_empty()).then(|| reasons.join("; "))
    }

    /// Whether training again would bring the model, or a part of it, back.
    pub fn needs_training(&self) -> bool {
        self.bound().is_none()
            || matches!(self.state(), State::Stale(_))
            || self
                .unusable_columns()
                .iter()
                .any(|loss| loss.needs_training)
    }
}
