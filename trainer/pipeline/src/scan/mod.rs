//! Reading a table as ranks.

mod block;
mod census;
mod place;
mod ranks;
mod read;
mod source;

pub use block::Block;
pub use place::{Placed, place};
pub use source::Source;
