//! Rows with values that the model never saw, such as keys past its maximum or a new category.
//!
//! Columns whose new values are about equally common are taken to have them in the same rows, and
//! form a group. Among the changed rows the groups are independent. So the relation is a mixture,
//! with a part for each set of groups, in which the other columns are as the model knows them.
//! The weights do not depend on the query and each part is monotone, so the sum is; a switch from
//! the model to another estimator would not be.

use std::cell::RefCell;
use std::rc::Rc;

use monom_models::join::NewRows;
use monom_models::query::{Alternatives, Term, ValueSet};
use smallvec::SmallVec;

use super::bounds::Bounds;
use super::new_values::{Growth, NewValues};
use super::usable::Usable;
use crate::pg::expr::Expr;
use crate::pg::rel::{Rel, Root};
use crate::pg::{session, statistics};
use crate::store::cache;
use crate::store::layout::Slot;
use crate::store::values::Values;

const GROUPS: usize = 4;
/// Takes the columns that may have new values but show none, and any for which there is no other group.
const LAST_GROUP: usize = GROUPS - 1;
/// Stands for the group of a column that has no new values. No part has it.
const NO_GROUP: usize = GROUPS;
/// Shares this close are the same, as far as a histogram can tell.
const ALIKE: f64 = 0.7;
/// Growth is followed in steps, so that nothing is built again for every new page.
const STEPS_PER_DOUBLING: f64 = 8.0;

/// The statistics and the steps of growth that an [`Unseen`] was built for.
type Occasion = (u64, [i32; 3]);

#[derive(Default)]
pub struct UnseenCache(RefCell<Option<(Occasion, Rc<Unseen>)>>);

pub struct Unseen {
    columns: Vec<Option<NewValues>>,
    placed_columns: u64,
    group_of: Vec<usize>,
    /// Each group's share of the relation.
    sizes: [f64; GROUPS],
    /// Sets of groups, a bit for each, with the share of rows that are new in just those.
    parts: Vec<(usize, f64)>,
}

/// A scan's conditions and bounds, in the model's dictionaries and in the second ones.
pub struct Asked<'a> {
    pub usable: &'a Usable,
    pub bounds: &'a Bounds,
    pub known: &'a Alternatives,
    /// The same as `known` where the second dictionaries count no rows, and are not read.
    pub new: &'a Alternatives,
    pub new_bounds: &'a Term,
    /// The model's share for them.
    pub learned: f64,
}

impl Unseen {
    /// For a table that has changed. The relation had `trained_rows` of its `tuples` at training.
    pub fn of(
        root: Root,
        rel: Rel,
        usable: &Usable,
        [trained_rows, tuples]: [f64; 2],
    ) -> Option<Rc<Self>> {
        let Usable {
            trained,
            layout,
            change,
            ..
        } = usable;
        (tuples > 0.0).then_some(())?;
        let model_rows: f64 = trained.model().description.rows as f64;
        let added: f64 = (tuples - trained_rows).min(change.added);
        let steps: [i32; 3] = [
            change.share * model_rows / tuples,
            added / tuples,
            change.added / model_rows,
        ]
        .map(|share| (share.clamp(1e-12, 1.0).log2() * STEPS_PER_DOUBLING).round() as i32);
        let occasion: Occasion = (cache::statistics_generation(), steps);
        if let Some((_, known)) = layout
            .unseen
            .0
            .borrow()
            .as_ref()
            .filter(|known| known.0 == occasion)
        {
            return Some(known.clone());
        }
        let [changed, added, table_added] =
            steps.map(|own| (f64::from(own) / STEPS_PER_DOUBLING).exp2());
        let table_size: f64 = if usable.is_part {
            change.rows / tuples
        } else {
            1.0
        };
        let growth: Growth = Growth {
            tuples,
            changed,
            added,
            table_added,
            table_size,
        };
        let column = |(at, slot): (usize, &Slot)| {
            let statistics = match &slot.expression {
                Some(own) => {
                    statistics::of_expression(root, Expr::restored(own, rel.number()), slot.kind)
                }
                None => statistics::of(layout.relation, slot.reads[0], slot.kind),
            };
            let counts = &trained.model().summary().marginals()[at];
            NewValues::new(slot, trained.values(at).ok()?, counts, statistics, growth)
        };
        let columns: Vec<Option<NewValues>> =
            session::with_scratch_memory(|| layout.slots.iter().enumerate().map(column).collect());
        // How much of the change fell to one partition is not known.
        let unseen: Rc<Self> = Rc::new(Self::grouped(
            columns,
            if usable.is_part { 0.0 } else { changed },
        ));
        layout.unseen.0.replace(Some((occasion, unseen.clone())));
        Some(unseen)
    }

    fn grouped(columns: Vec<Option<NewValues>>, changed: f64) -> Self {
        let size = |own: &NewValues| own.share.max(own.one_value);
        let mut largest_first: Vec<(usize, &NewValues)> = columns
            .iter()
            .enumerate()
            .filter_map(|(at, own)| Some((at, own.as_ref()?)))
            .collect();
        largest_first.sort_by(|a, b| size(b.1).total_cmp(&size(a.1)));
        let (mut group_of, mut sizes) = (vec![NO_GROUP; columns.len()], [0.0; GROUPS]);
        for (at, own) in largest_first.into_iter().filter(|own| size(own.1) > 0.0) {
            let fits = |group: &usize| own.is_evident && size(own) >= ALIKE * sizes[*group];
            group_of[at] = (0..LAST_GROUP).find(fits).unwrap_or(LAST_GROUP);
            sizes[group_of[at]] = size(own).max(sizes[group_of[at]]);
        }
        let largest: f64 = sizes.into_iter().fold(f64::MIN_POSITIVE, f64::max);
        let changed: f64 = if largest >= ALIKE * changed {
            largest
        } else {
            changed
        };
        let part = |groups: usize| {
            let odds = sizes
                .iter()
                .enumerate()
                .map(|(group, size)| match groups >> group & 1 {
                    1 => size / changed,
                    _ => 1.0 - size / changed,
                });
            (groups, changed * odds.product::<f64>())
        };
        let parts: Vec<(usize, f64)> = (1..1 << GROUPS)
            .map(part)
            .filter(|own| own.1 > 0.0)
            .collect();
        let placed = columns
            .iter()
            .enumerate()
            .filter(|(_, own)| own.as_ref().is_some_and(|own| own.share > 0.0));
        let placed_columns: u64 = placed.fold(0, |all, (at, _)| all | 1 << at);
        Self {
            columns,
            placed_columns,
            group_of,
            sizes,
            parts,
        }
    }

    pub fn values(&self, column: usize) -> Option<&Values> {
        self.columns[column].as_ref().map(|own| &own.values)
    }

    /// Whether the second dictionary of any of some columns, a bit for each, counts rows.
    pub fn places_any(&self, columns: u64) -> bool {
        self.placed_columns & columns != 0
    }

    pub fn new_rows(&self, asked: &Asked<'_>) -> NewRows {
        let (known, new): (&Alternatives, &Alternatives) = (asked.known, asked.new);
        let share: f64 = self.parts.iter().map(|own| own.1).sum::<f64>().min(1.0);
        let passing: SmallVec<[f64; 16]> = match (known.terms(), new.terms()) {
            _ if new.terms().is_empty() || share == 0.0 => {
                return NewRows {
                    share,
                    passing: 0.0,
                };
            }
            ([known], [new]) => self.passing(asked, known, new, Some(asked.learned)),
            _ => {
                // No more rows pass than pass the hull, or the arms of any union together.
                let mut most = self.passing(asked, &known.hull(), &new.hull(), None);
                for (known, new) in known
                    .unions()
                    .zip(new.unions())
                    .filter(|own| own.0.len() == own.1.len())
                {
                    let arms: Vec<_> = known
                        .iter()
                        .zip(new)
                        .map(|(known, new)| self.passing(asked, known, new, None))
                        .collect();
                    for (part, most) in most.iter_mut().enumerate() {
                        *most = most.min(arms.iter().map(|arm| arm[part]).sum());
                    }
                }
                most
            }
        };
        let rows: f64 = self
            .parts
            .iter()
            .zip(passing)
            .map(|(part, passing)| part.1 * passing)
            .sum();
        NewRows {
            share,
            passing: rows / share,
        }
    }

    /// The share of each part that passes a conjunction, for which the model gives `learned`.
    fn passing(
        &self,
        asked: &Asked<'_>,
        known: &Term,
        new: &Term,
        learned: Option<f64>,
    ) -> SmallVec<[f64; 16]> {
        let (mut by_group, mut filtered): ([f64; GROUPS], usize) = ([1.0; GROUPS], 0);
        for (column, set) in known {
            let group: usize = self.group_of[*column];
            filtered |= 1 << group;
            if let Some(own) = self.columns[*column].as_ref().filter(|_| group != NO_GROUP) {
                by_group[group] *= among_group(asked, (*column, own), self.sizes[group], set, new);
            }
        }
        // The model's share for the filters outside each set of groups, asked at most once.
        let mut old: [Option<f64>; 2 << GROUPS] = [None; 2 << GROUPS];
        (old[0], old[filtered]) = (learned, Some(1.0));
        let of_part = |&(groups, _): &(usize, f64)| {
            let has = |group: usize| groups >> group & 1 == 1;
            let new: f64 = (0..GROUPS)
                .filter(|&group| has(group))
                .map(|group| by_group[group])
                .product();
            let others = known.iter().filter(|own| !has(self.group_of[own.0]));
            let ask = || asked.bounds.share_of_sets(asked.usable, others);
            if new > 0.0 {
                new * *old[groups & filtered].get_or_insert_with(ask)
            } else {
                0.0
            }
        };
        self.parts.iter().map(of_part).collect()
    }
}

/// The share that passes a column's filter among its group's rows, which hold all its new values.
fn among_group(
    asked: &Asked<'_>,
    (column, own): (usize, &NewValues),
    size: f64,
    known: &ValueSet,
    new: &Term,
) -> f64 {
    let (old, selection) = asked.bounds.share_of_column(asked.usable, column, known);
    let placed: f64 = match (
        set_of(new, column).filter(|_| own.share > 0.0),
        set_of(asked.new_bounds, column),
    ) {
        (None, _) => 0.0,
        (Some(set), None) => own.within(set),
        // A guess at where new keys lie may reach past the partition that they are in.
        (Some(set), Some(bound)) => match own.within(bound) {
            inside if inside > 0.0 => own.share * (own.within(&set.intersection(bound)) / inside),
            _ => own.share * old,
        },
    };
    let new: f64 = placed.max(if own.may_be_in(&selection) {
        own.one_value
    } else {
        0.0
    });
    (new / size + (1.0 - own.share / size) * old).min(1.0)
}

pub fn set_of(term: &Term, column: usize) -> Option<&ValueSet> {
    term.iter().find(|own| own.0 == column).map(|own| &own.1)
}
