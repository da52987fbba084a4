//! The reasons why a model file is rejected.

use super::envelope::VERSION;
use crate::{Invalid, limits};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FileError {
    #[error("it is not a monom model file")]
    NotAModel,
    #[error("it has {0} bytes, and a model file may have {max}", max = limits::FILE_BYTES)]
    Oversized(usize),
    #[error("it is truncated")]
    Truncated,
    #[error("it has format version {0}, and this release of monom reads up to version {VERSION}")]
    Newer(u32),
    #[error("its checksum does not match its content")]
    Altered,
    #[error("its content is invalid: {0}")]
    Invalid(#[from] Invalid),
}
