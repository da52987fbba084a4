//! Models as they are stored. Each trained table has a row in one of the extension's [`tables`], with its model file
//! and its [`binding`]. Joined tables also share one of the [`join_sets`]. Backends read files as [`mapped_copies`].

pub mod baseline;
pub mod binding;
pub mod join_sets;
pub mod mapped_copies;
pub mod pins;
pub mod resolved;
pub mod tables;
