//! Which rows have values that the model never saw, such as keys past its maximum or a new category.
//!
//! Columns whose new values are about equally common are taken to have them in the same rows, and
//! form a group. Among the changed rows the groups are independent. So the relation is a mixture,
//! with a part for each set of groups, in which the other columns are as the model knows them.

use super::new_values::NewValues;

pub const GROUPS: usize = 4;
/// Takes the columns that may have new values but show none, and any for which there is no other group.
const LAST_GROUP: usize = GROUPS - 1;
/// Stands for the group of a column that has no new values. No part has it.
pub const NO_GROUP: usize = GROUPS;
/// Shares this close are the same, as far as a histogram can tell.
const ALIKE: f64 = 0.7;

pub struct NewValueMixture {
    pub built_for: Occasion,
    pub columns: Vec<Option<NewValues>>,
    /// A bit for each column whose second dictionary counts rows.
    pub counted_columns: u64,
    /// By column.
    pub group_of: Vec<usize>,
    /// Each group's share of the relation.
    pub group_shares: [f64; GROUPS],
    pub parts: Vec<Part>,
}

/// What a mixture must be built again for, when it changes.
#[derive(Clone, Copy, PartialEq)]
pub struct Occasion {
    pub statistics_generation: u64,
    pub growth_steps: [i32; 3],
}

/// The rows that are new in just some groups.
#[derive(Clone, Copy)]
pub struct Part {
    /// A bit for each.
    pub groups: usize,
    /// Of the relation.
    pub share: f64,
}

impl Part {
    pub fn has(self, group: usize) -> bool {
        self.groups >> group & 1 == 1
    }
}

impl NewValueMixture {
    /// `changed` is the share of the relation that has changed, or zero if that is not known.
    pub fn new(built_for: Occasion, columns: Vec<Option<NewValues>>, changed: f64) -> Self {
        let share_of = |column: usize| {
            columns[column]
                .as_ref()
                .map_or(0.0, |new| new.share.max(new.one_value))
        };
        let mut largest_first: Vec<_> = (0..columns.len())
            .filter(|&column| share_of(column) > 0.0)
            .collect();
        largest_first.sort_by(|&left, &right| share_of(right).total_cmp(&share_of(left)));
        let (mut group_of, mut group_shares) = (vec![NO_GROUP; columns.len()], [0.0; GROUPS]);
        for column in largest_first {
            let is_evident = columns[column].as_ref().is_some_and(|new| new.is_evident);
            let fits =
                |&group: &usize| is_evident && share_of(column) >= ALIKE * group_shares[group];
            let group = (0..LAST_GROUP).find(fits).unwrap_or(LAST_GROUP);
            group_of[column] = group;
            group_shares[group] = share_of(column).max(group_shares[group]);
        }
        let largest = group_shares.into_iter().fold(f64::MIN_POSITIVE, f64::max);
        let changed = if largest >= ALIKE * changed {
            largest
        } else {
            changed
        };
        let part = |groups: usize| {
            let odds = |group: usize| {
                let of_changed = group_shares[group] / changed;
                if groups >> group & 1 == 1 {
                    of_changed
                } else {
                    1.0 - of_changed
                }
            };
            Part {
                groups,
                share: changed * (0..GROUPS).map(odds).product::<f64>(),
            }
        };
        let parts = (1..1 << GROUPS)
            .map(part)
            .filter(|part| part.share > 0.0)
            .collect();
        let counted = (0..columns.len())
            .filter(|&column| columns[column].as_ref().is_some_and(|new| new.share > 0.0));
        let counted_columns = counted.fold(0, |bits, column| bits | 1 << column);
        Self {
            built_for,
            columns,
            counted_columns,
            group_of,
            group_shares,
            parts,
        }
    }
}
