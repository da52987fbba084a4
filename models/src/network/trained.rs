//! A trained network, as a model stores it.

use serde::{Deserialize, Serialize};

use super::weights::Weights;
use crate::{Invalid, limits, require};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Architecture {
    /// The monotone MSCN, whose estimate never falls as a query loosens, whatever its weights.
    Monotone,
    /// MSCN as published.
    Classic,
}

/// A network's architecture, size and weights, which together with its summary are enough to rebuild it.
#[derive(Clone, Debug, PartialEq)]
pub struct TrainedNetwork {
    pub architecture: Architecture,
    pub hidden: usize,
    pub weights: Weights,
}

impl TrainedNetwork {
    /// Checks `hidden`, which must be done before a layout is computed from it.
    pub(crate) fn check_size(&self) -> Result<(), Invalid> {
        require(
            (1..=limits::HIDDEN).contains(&self.hidden),
            "the number of hidden units is out of range",
        )
    }
}
