//! Statements as a server records them: without their constants, or in the lines of its log.

mod entries;
mod inert;
mod normalised;

pub use entries::{Entry, entries};
pub use inert::{Guess, inert};
pub use normalised::{literals, normalised};
