//! From SQL's conditions to what a model reads.
//!
//! A column's dictionary of `n` sorted values gives `2n + 2` ranks: NULL, then the gap before each
//! value and the value itself, then the gap after the last. A [`Condition`] over constants placed
//! among those ranks becomes exact [`ValueSet`]s, and each of those a [`Selection`].

mod alternatives;
mod condition;
mod point;
mod selection;
mod value_set;

pub use alternatives::{Alternatives, Term};
pub use condition::{Condition, Constants, Op};
pub use point::{Place, Point, points};
pub use selection::{Gaps, Selection, Span, WHOLE};
pub use value_set::ValueSet;

pub type Rank = u16;

pub const NULL_RANK: Rank = 0;

pub const fn value_rank(index: usize) -> Rank {
    (2 * index + 2) as Rank
}

/// The rank of everything between value `index - 1` and value `index`.
pub const fn gap_rank(index: usize) -> Rank {
    (2 * index + 1) as Rank
}

pub const fn is_gap(rank: Rank) -> bool {
    rank % 2 == 1
}

/// All that a query asks of one column.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub column: usize,
    pub selection: Selection,
}

/// The learned part of one table's WHERE clause.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Query {
    /// What every passing row meets, in column order.
    pub filters: Vec<Filter>,
    /// For an OR across columns: a row passes if it meets one of these, each within `filters`.
    pub alternatives: Vec<Vec<Filter>>,
    /// The alternatives with only some of several such ORs. Multiplying ORs out repeats their arms,
    /// which would count twice and let an added OR raise the estimate; these hold it down.
    pub looser: Vec<Vec<Vec<Filter>>>,
}

impl Query {
    pub fn conjunction(mut filters: Vec<Filter>) -> Self {
        filters.sort_by_key(|filter| filter.column);
        Self {
            filters,
            ..Self::default()
        }
    }

    /// The alternatives, if there are any, and the looser ones: each union holds every passing row.
    pub fn unions(&self) -> impl Iterator<Item = &Vec<Vec<Filter>>> {
        std::iter::once(&self.alternatives)
            .filter(|terms| !terms.is_empty())
            .chain(&self.looser)
    }

    /// The conjunctions whose union is the query.
    pub fn terms(&self) -> &[Vec<Filter>] {
        if self.alternatives.is_empty() {
            std::slice::from_ref(&self.filters)
        } else {
            &self.alternatives
        }
    }
}
