//! Reading a table as ranks.

mod appended;
mod block;
mod census;
mod decimal;
mod place;
mod ranks;
mod read;
mod search;
mod source;
mod specimens;

pub(crate) use appended::Appended;
pub use block::Block;
pub use place::{Placed, place};
pub(crate) use ranks::NULL_HASH;
pub use ranks::scramble;
pub(crate) use read::{Read, Surveyed};
pub(crate) use source::DRAWN_ROWS;
pub use source::Source;
