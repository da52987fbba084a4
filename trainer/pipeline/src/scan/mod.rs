//! Reading a table as ranks: a dictionary of each column's values, and then each row's ranks in those dictionaries.

mod appended;
mod block;
mod decimal;
mod locate;
mod ranks;
mod read;
mod search;
mod source;
mod value_counts;
mod value_sample;

pub(crate) use appended::Appended;
pub use block::Block;
pub use locate::{LocatedValue, locate_values};
pub(crate) use ranks::NULL_HASH;
pub use ranks::scramble;
pub(crate) use read::{SourceWithKeys, TableReader};
pub(crate) use source::DRAWN_ROWS;
pub use source::Source;
