//! Turns SQL conditions into the queries that a model reads.
//!
//! A column's dictionary of `n` sorted values defines `2n + 2` ranks: NULL, then the *gap* before each value and the
//! value itself, then the gap after the last. A gap holds the values that the dictionary omits.
//!
//! `total > 100` is a [`Condition`], and 100, once located among those ranks, is a [`Point`]. Together they give an exact
//! [`ValueSet`], and that a [`Selection`] of ranks. A column with its selection is a [`Filter`], and the filters are the
//! [`Query`]. An OR across columns gives several [`Alternatives`]: the terms of the disjunctive normal form.

mod alternatives;
mod condition;
mod filter;
mod point;
mod rank;
mod selection;
mod value_set;

pub use alternatives::{Alternatives, Term};
pub use condition::{Condition, LocatedConstants};
pub use filter::{Filter, Query};
pub(crate) use point::{Cut, OFFSET_BITS, offset_of, rank_of, start_of};
pub use point::{DictionaryPosition, Point, points};
pub use rank::{NULL_RANK, Rank, gap_rank, is_gap, value_rank};
pub use selection::{Gaps, Selection, Span, WHOLE};
pub use value_set::{Op, ValueSet};
