//! Estimates a partition or inheritance child with its parent's model. Start at [`bounds`].

pub mod bounds;
mod hash;
mod key;
