//! Handles statements as a server records them: in log lines, or normalised with `$1` in place of constants.

mod entries;
mod normalised;
mod sanitised;

pub use entries::{LoggedStatement, entries};
pub use normalised::normalised;
pub use sanitised::{ParameterGuess, sanitised};
