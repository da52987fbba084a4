//! A member of a join: one occurrence of a table in a query, with its filters in the form that joins read.

use std::ops::Deref;

use super::forest::JoinKind;
use super::messages::{self, Source};
use super::model::{JoinModel, PlainNetwork};
use super::synopsis::Synopsis;
use crate::NewRows;
use crate::network::classic;
use crate::query::Query;
use crate::summary::Summary;

/// A fraction of an outer table's rows, and the inner rows that each of them matches on average.
#[derive(Clone, Copy, Debug)]
pub struct Matches {
    pub fraction: f64,
    pub rows: f64,
}

/// One occurrence of a table in a query. `M` is a reference to the join model.
#[derive(Clone)]
pub struct Member<M> {
    pub(super) model: M,
    pub(super) table: usize,
    /// The table model's estimate, among the rows that training read.
    pub(super) passing_rows: f64,
    pub(super) all_rows: f64,
    /// The filter's selectivity in each unit, or `None` if there is no filter.
    weights: Option<Vec<f32>>,
    /// The filter to evaluate on the synopsis, or `None` if there is no filter or no synopsis.
    pub(super) filter: Option<Query>,
    pub(super) new_rows: NewRows,
    /// The member's features for a classic network, which reads no `weights`.
    pub(super) classic_scan: Option<classic::Scan>,
}

impl<M: Deref<Target = JoinModel>> Member<M> {
    /// Builds a member. `summary` must fit the join model's table, and `selectivity` is the table model's estimate.
    pub fn new(
        model: M,
        table: usize,
        summary: &Summary,
        query: &Query,
        selectivity: f64,
        new_rows: NewRows,
    ) -> Self {
        let tables = &model.schema().tables;
        let (summary, new_rows) = match &tables[table].carried {
            Some(old) => (
                &old.summary,
                old.new_rows(summary, query, selectivity, new_rows),
            ),
            None => (summary, new_rows),
        };
        let is_classic = matches!(model.network, PlainNetwork::Classic(_));
        let classic_scan = is_classic.then(|| {
            let first_column = tables[..table].iter().map(|earlier| earlier.columns).sum();
            summary.classic_scan(table, first_column, query)
        });
        let has_filter = !query.filters.is_empty() || !query.alternatives.is_empty();
        let weights = (has_filter && !is_classic).then(|| {
            let mut weights = match summary.mixture() {
                _ if tables[table].by_row => summary.sample().bitmap(query),
                Some(mixture) => mixture.soft_bitmap(summary.marginals(), query).to_vec(),
                None => vec![selectivity as f32],
            };
            if new_rows.fraction > 0.0 {
                for weight in &mut weights {
                    *weight = new_rows.blend(f64::from(*weight)).min(1.0) as f32;
                }
            }
            weights
        });
        let all_rows = summary.rows() as f64;
        let filter = (has_filter && !model.schema().synopses.is_empty()).then(|| query.clone());
        Self {
            model,
            table,
            filter,
            new_rows,
            passing_rows: selectivity * all_rows,
            all_rows,
            weights,
            classic_scan,
        }
    }

    pub fn has_filter(&self) -> bool {
        self.weights.is_some() || self.filter.is_some() || self.classic_scan.is_some()
    }

    /// Returns how many of the member's passing rows the rows of another key's whole table match, through the member's
    /// key `to`. Returns `None` for a classic network, which has no weights.
    pub fn matches_for_rows_of(&self, from: usize, to: usize) -> Option<Vec<Matches>> {
        if self.classic_scan.is_some() {
            return None;
        }
        let (source, outer_rows) = (self.source(), &self.model.schema().keys[from].counts.rows);
        let per_value = messages::up(source, to, source.weights);
        let matched = messages::matches(source, to, JoinKind::Semi, &per_value, 1.0);
        let all = f64::from(outer_rows.iter().sum::<f32>()).max(1.0);
        let buckets = outer_rows.iter().zip(per_value).zip(matched);
        let mut found: Vec<_> = buckets
            .filter(|&(_, matched)| matched > 0.0)
            .map(|((outer_rows, rows), matched)| Matches {
                fraction: f64::from(outer_rows * matched) / all,
                rows: f64::from(rows / matched),
            })
            .collect();
        let fraction = (1.0 - found.iter().map(|it| it.fraction).sum::<f64>()).max(0.0);
        found.push(Matches {
            fraction,
            rows: 0.0,
        });
        Some(found)
    }

    /// Returns the table's synopsis. Panics if the model has none.
    pub(super) fn synopsis(&self) -> &Synopsis {
        &self.model.schema().synopses[self.table]
    }

    pub(super) fn source(&self) -> Source<'_> {
        Source {
            schema: self.model.schema(),
            table: self.table,
            weights: self.weights.as_deref(),
        }
    }
}
