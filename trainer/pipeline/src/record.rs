//! What a model remembers of its training.

use std::time::SystemTime;

use monom_models::Training;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::fit::Epoch;
use crate::options::{Options, Settings};
use crate::score::Score;

/// Kept in the model file as JSON, so a field may be added only with a default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub options: Options,
    pub settings: Settings,
    /// In seconds since 1970.
    pub trained_at: f64,
    pub seconds: f64,
    pub history: Vec<Epoch>,
    /// Scores on queries that training held out.
    pub score: Score,
    pub postgres_score: Score,
    /// The user's own queries that training used.
    pub workload_used: usize,
    /// How many queries the scores were taken on; 0 if that was not recorded.
    #[serde(default)]
    pub held_out_queries: usize,
}

impl Record {
    pub fn from_json(json: &Training) -> Result<Self> {
        json.read()
            .map_err(|error| Error::internal(format!("its record of training is invalid: {error}")))
    }

    /// Says so if the model did clearly worse than PostgreSQL on the held-out queries.
    pub fn warning(&self) -> Option<String> {
        self.score
            .q_error?
            .warning(&self.postgres_score.q_error?, self.held_out_queries)
    }

    /// The present time, as `trained_at` has it.
    pub fn now() -> f64 {
        let since = SystemTime::UNIX_EPOCH.elapsed();
        since.map_or(0.0, |since| since.as_secs_f64())
    }

    pub fn to_json(&self) -> Result<Training> {
        Training::of(self).map_err(Error::internal)
    }
}
