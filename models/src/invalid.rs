//! The error that validating a model's parts returns.

/// Why some data cannot be part of a model.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

/// Returns an error with `message` unless the condition `holds`.
pub(crate) fn require(holds: bool, message: &str) -> Result<(), Invalid> {
    if holds {
        Ok(())
    } else {
        Err(Invalid(message.to_owned()))
    }
}
