//! The record of a model's training: its options, duration, loss history and scores.

use std::time::SystemTime;

use monom_models::Training;
use monom_models::file::ModelFile;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::fit::Epoch;
use crate::options::{Options, Settings};
use crate::score::Score;

/// How a model was trained. Stored in the model file as JSON, so a new field must have a default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TrainingRecord {
    pub options: Options,
    pub settings: Settings,
    /// When the model was trained, in seconds since the Unix epoch.
    pub trained_at: f64,
    pub seconds: f64,
    pub history: Vec<Epoch>,
    /// The model's scores on the held-out queries. `postgres_score` is PostgreSQL's on the same queries.
    pub score: Score,
    pub postgres_score: Score,
    /// How many of the user's own queries training used.
    pub workload_used: usize,
    /// How many queries the scores were taken on; 0 if that was not recorded.
    #[serde(default)]
    pub held_out_queries: usize,
}

impl TrainingRecord {
    pub fn from_json(json: &Training) -> Result<Self> {
        json.read()
            .map_err(|error| Error::internal(format!("its record of training is invalid: {error}")))
    }

    /// Returns the readable records of a file's models.
    pub fn all_of(file: &ModelFile) -> Vec<Self> {
        let tables = file.tables.iter().map(|model| &model.description.training);
        let all = tables.chain(file.joins.as_ref().map(|model| &model.training));
        all.flat_map(Self::from_json).collect()
    }

    /// Returns a warning if the model did clearly worse than PostgreSQL on the held-out queries.
    pub fn warning(&self) -> Option<String> {
        self.score
            .q_error?
            .warning(&self.postgres_score.q_error?, self.held_out_queries)
    }

    /// Returns the current time in the unit of `trained_at`.
    pub fn now() -> f64 {
        let since = SystemTime::UNIX_EPOCH.elapsed();
        since.map_or(0.0, |since| since.as_secs_f64())
    }

    pub fn to_json(&self) -> Result<Training> {
        Training::from_record(self).map_err(Error::internal)
    }
}
