//! What a model keeps of its network.

use serde::{Deserialize, Serialize};

use super::weights::Weights;
use crate::{Invalid, limits, require};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Architecture {
    /// Its estimate never falls as a query loosens, whatever its weights.
    Monotone,
    /// MSCN as published.
    Classic,
}

/// With the summary that it was trained on, this is enough to build the network again.
#[derive(Clone, Debug, PartialEq)]
pub struct TrainedNetwork {
    pub architecture: Architecture,
    pub hidden: usize,
    pub weights: Weights,
}

impl TrainedNetwork {
    /// Comes before any layout is worked out from `hidden`.
    pub(crate) fn check_size(&self) -> Result<(), Invalid> {
        require(
            (1..=limits::HIDDEN).contains(&self.hidden),
            "the number of hidden units is out of range",
        )
    }
}
