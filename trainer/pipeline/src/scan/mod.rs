//! Reading a table as ranks: a dictionary of each column's values, and then each row's ranks in those dictionaries.

mod appended;
mod block;
mod decimal;
mod dense;
mod kept;
mod key_hashes;
mod locate;
mod pass;
mod ranks;
mod read;
mod search;
mod source;
mod value_counts;
mod value_sample;

pub(crate) use appended::Appended;
pub use block::Block;
pub use kept::ExistingModel;
pub(crate) use key_hashes::NULL_HASH;
pub use key_hashes::scramble;
pub use locate::{LocatedValue, locate_values};
pub(crate) use read::{SourceWithKeys, TableReader};
pub(crate) use source::DRAWN_ROWS;
pub use source::{KeptModel, Source};
