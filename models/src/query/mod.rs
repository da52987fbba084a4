//! From SQL's conditions to what a model reads.
//!
//! A column's dictionary of `n` sorted values gives `2n + 2` ranks: NULL, then the gap before each
//! value and the value itself, then the gap after the last. A [`Condition`] over constants placed
//! among those ranks becomes exact [`ValueSet`]s, and each of those a [`Selection`].

mod alternatives;
mod condition;
mod filter;
mod point;
mod rank;
mod selection;
mod value_set;

pub use alternatives::{Alternatives, Term};
pub use condition::{Condition, Constants};
pub use filter::{Filter, Query};
pub(crate) use point::{ALONG_BITS, Cut, along_of, rank_of, start_of};
pub use point::{Place, Point, points};
pub use rank::{NULL_RANK, Rank, gap_rank, is_gap, value_rank};
pub use selection::{Gaps, Selection, Span, WHOLE};
pub use value_set::{Op, ValueSet};
