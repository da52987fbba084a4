pub mod binding;
pub mod join_sets;
pub mod mapped_copies;
pub mod tables;
