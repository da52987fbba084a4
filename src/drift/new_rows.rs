//! What the rows that came after training add to an estimate.
//!
//! The relation is a [`NewValueMixture`]. Its weights do not depend on the query and each of its parts
//! is monotone, so the sum is; a switch from the model to another estimator would not be.

use std::sync::Arc;

use monom_models::join::NewRows;
use monom_models::query::{Alternatives, Term, ValueSet};
use smallvec::SmallVec;

use super::mixture::{GROUPS, NO_GROUP, NewValueMixture, Occasion, Part};
use super::new_values::{Growth, NewValues};
use crate::estimate::partition::bounds::{PartitionBounds, set_of};
use crate::estimate::serving::ServingModel;
use crate::pg::base::{MemoryContext, memory};
use crate::pg::nodes::Expr;
use crate::pg::optimizer::{Rel, Root, statistics};
use crate::store::model::cache;

/// Growth is followed in steps, so that nothing is built again for every new page.
const STEPS_PER_DOUBLING: f64 = 8.0;

/// The share that passes, for each of a mixture's parts.
type PassingByPart = SmallVec<[f64; 16]>;

/// The mixture of a relation that has changed, which had `trained_rows` of its `tuples` at training.
pub fn mixture(
    root: Root,
    rel: Rel,
    serving: &ServingModel,
    trained_rows: f64,
    tuples: f64,
) -> Option<Arc<NewValueMixture>> {
    let ServingModel {
        bound,
        layout,
        change,
        is_child: is_part,
        ..
    } = serving;
    (tuples > 0.0).then_some(())?;
    let model_rows = serving.model().description.rows as f64;
    let added = (tuples - trained_rows).min(change.added);
    let growth_steps = [
        change.fraction * model_rows / tuples,
        added / tuples,
        change.added / model_rows,
    ]
    .map(|share| (share.clamp(1e-12, 1.0).log2() * STEPS_PER_DOUBLING).round() as i32);
    let occasion = Occasion {
        statistics_generation: cache::statistics_generation(),
        growth_steps,
    };
    let known = layout.mixture.lock().clone();
    if let Some(known) = known.filter(|known| known.built_for == occasion) {
        return Some(known);
    }
    let [changed, added, table_added] =
        growth_steps.map(|steps| (f64::from(steps) / STEPS_PER_DOUBLING).exp2());
    let table_size = if *is_part { change.rows / tuples } else { 1.0 };
    let growth = Growth {
        tuples,
        changed,
        added,
        table_added,
        table_size,
    };
    let new_values = |column: usize, memory: MemoryContext| {
        let (source, learned) = (layout.sources[column].as_ref()?, bound.column(column));
        let known = bound.dictionary(column)?;
        let statistics = match &source.expression {
            Some(trees) => statistics::of_expression(
                root,
                Expr::deserialise_for(&trees.simplified, rel.rti(), memory),
                learned.type_oid,
                memory,
            ),
            None => {
                statistics::of_column(layout.relation, source.attnums[0], learned.type_oid, memory)
            }
        };
        NewValues::new(
            learned,
            known,
            serving.value_counts(column),
            statistics,
            growth,
        )
    };
    let columns = memory::with_scratch(|memory| {
        (0..layout.sources.len())
            .map(|column| new_values(column, memory))
            .collect()
    });
    // How much of the change fell to one partition is not known.
    let mixture = Arc::new(NewValueMixture::new(
        occasion,
        columns,
        if *is_part { 0.0 } else { changed },
    ));
    *layout.mixture.lock() = Some(mixture.clone());
    Some(mixture)
}

/// A scan's conditions and bounds, in the model's dictionaries and in the second ones.
pub struct NewRowsQuery<'a> {
    pub serving: &'a ServingModel,
    pub mixture: &'a NewValueMixture,
    pub bounds: &'a PartitionBounds,
    pub known: &'a Alternatives,
    /// The same as `known` where the second dictionaries count no rows, and are not read.
    pub new: &'a Alternatives,
    pub new_bounds: &'a Term,
    /// The model's share for the conditions.
    pub learned_share: f64,
}

impl NewRowsQuery<'_> {
    pub fn estimate(&self) -> NewRows {
        let parts = &self.mixture.parts;
        let share = parts.iter().map(|part| part.share).sum::<f64>().min(1.0);
        let passing = match (self.known.terms(), self.new.terms()) {
            (_, new) if new.is_empty() || share == 0.0 => {
                return NewRows {
                    fraction: share,
                    selectivity: 0.0,
                };
            }
            ([known], [new]) => self.passing_conjunction(known, new, Some(self.learned_share)),
            _ => self.passing_alternatives(),
        };
        let rows: f64 = parts
            .iter()
            .zip(passing)
            .map(|(part, passing)| part.share * passing)
            .sum();
        NewRows {
            fraction: share,
            selectivity: rows / share,
        }
    }

    /// No more rows pass than pass the hull, or the arms of any union together.
    fn passing_alternatives(&self) -> PassingByPart {
        let mut most = self.passing_conjunction(&self.known.hull(), &self.new.hull(), None);
        for (known, new) in self
            .known
            .unions()
            .zip(self.new.unions())
            .filter(|(known, new)| known.len() == new.len())
        {
            let arms: Vec<_> = known
                .iter()
                .zip(new)
                .map(|(known, new)| self.passing_conjunction(known, new, None))
                .collect();
            for (part, most) in most.iter_mut().enumerate() {
                *most = most.min(arms.iter().map(|arm| arm[part]).sum());
            }
        }
        most
    }

    /// In each part, its groups' columns pass independently, and the others as the model says.
    fn passing_conjunction(
        &self,
        known: &Term,
        new: &Term,
        learned_share: Option<f64>,
    ) -> PassingByPart {
        let NewValueMixture {
            columns,
            group_of,
            parts,
            ..
        } = self.mixture;
        let (mut by_group, mut filtered_groups) = ([1.0; GROUPS], 0);
        for (column, set) in known {
            let group = group_of[*column];
            filtered_groups |= 1 << group;
            if let Some(values) = columns[*column].as_ref().filter(|_| group != NO_GROUP) {
                by_group[group] *= self.passing_in_group(*column, values, set, new);
            }
        }
        // The model's share for the filters outside each set of groups, asked at most once.
        let mut outside = [None; 2 << GROUPS];
        (outside[0], outside[filtered_groups]) = (learned_share, Some(1.0));
        let passing = |&part: &Part| {
            let inside: f64 = (0..GROUPS)
                .filter(|&group| part.has(group))
                .map(|group| by_group[group])
                .product();
            let others = known
                .iter()
                .filter(|(column, _)| !part.has(group_of[*column]));
            let ask_model = || self.bounds.selectivity_of_sets(self.serving, others);
            if inside > 0.0 {
                inside * *outside[part.groups & filtered_groups].get_or_insert_with(ask_model)
            } else {
                0.0
            }
        };
        parts.iter().map(passing).collect()
    }

    /// The share that passes a column's filter among its group's rows, which hold all its new values.
    fn passing_in_group(
        &self,
        column: usize,
        values: &NewValues,
        known: &ValueSet,
        new: &Term,
    ) -> f64 {
        let selection = self.bounds.select(self.serving, column, known);
        let of_old = self
            .bounds
            .column_selectivity(self.serving, column, &selection);
        let counted = match (
            set_of(new, column).filter(|_| values.share > 0.0),
            set_of(self.new_bounds, column),
        ) {
            (None, _) => 0.0,
            (Some(set), None) => values.within(set),
            // A guess at where new keys lie may reach past the partition that they are in.
            (Some(set), Some(bound)) => match values.within(bound) {
                inside if inside > 0.0 => {
                    values.share * (values.within(&set.intersection(bound)) / inside)
                }
                _ => values.share * of_old,
            },
        };
        let new_share = counted.max(if values.may_be_in(&selection) {
            values.one_value
        } else {
            0.0
        });
        let group_share = self.mixture.group_shares[self.mixture.group_of[column]];
        (new_share / group_share + (1.0 - values.share / group_share) * of_old).min(1.0)
    }
}
