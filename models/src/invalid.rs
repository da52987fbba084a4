//! The error of every check on a model's parts.

/// Why some data cannot be part of a model.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

/// Passes if `holds`; `otherwise` says what is wrong.
pub(crate) fn require(holds: bool, otherwise: &str) -> Result<(), Invalid> {
    if holds {
        Ok(())
    } else {
        Err(Invalid(otherwise.to_owned()))
    }
}
