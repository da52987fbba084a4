//! What the background worker has done in this database, which `monom_status` and the report show.
//!
//! It is a file beside the copies of the models, so that a round writes no WAL, and so that a training which has
//! crashed the server is remembered. Losing the file only makes the worker try its jobs again.

mod attempts;

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use self::attempts::Attempts;
use super::persist::mapped_copies;
use crate::pg::backend::privileges;
use crate::pg::{Oid, catalog};

const MAX_JOBS: usize = 50;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Journal {
    pub rounds: u64,
    /// When the first and the last round ended, in seconds since 1970.
    pub first_round: Option<f64>,
    pub last_round: Option<f64>,
    /// The time that all rounds have taken.
    pub seconds: f64,
    /// Why the last round could not train at all.
    pub obstacle: Option<String>,
    /// A hash of the statements that advice was last sought for, and the round from which it is sought regardless.
    pub advised_statements: u64,
    pub next_advice_round: u64,
    pub attempts: Attempts,
    /// The latest jobs, the newest first.
    pub jobs: VecDeque<FinishedJob>,
}

/// What a job does, and to whose tables.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Subject {
    /// A verb in the infinitive.
    pub action: String,
    /// The tables' names, each in double quotes.
    pub tables: String,
    owner: u32,
}

#[derive(Serialize, Deserialize)]
pub struct FinishedJob {
    pub round: u64,
    /// In seconds since 1970.
    pub ended_at: f64,
    pub seconds: f64,
    pub subject: Subject,
    pub outcome: Outcome,
}

#[derive(Serialize, Deserialize)]
pub enum Outcome {
    Done,
    /// It was abandoned for another process's lock, or cancelled.
    GaveWay,
    Failed(String),
}

impl Journal {
    /// Returns an empty journal if there is none that can be read.
    pub fn read() -> Self {
        let bytes = mapped_copies::read_journal().unwrap_or_default();
        serde_json::from_slice(&bytes).unwrap_or_default()
    }

    pub fn write(&self) {
        mapped_copies::write_journal(&serde_json::to_vec(self).unwrap_or_default());
    }

    pub fn add(&mut self, job: FinishedJob) {
        self.jobs.push_front(job);
        self.jobs.truncate(MAX_JOBS);
    }
}

impl Subject {
    /// Returns `None` if the first of the tables is gone.
    pub fn new(action: &str, tables: &[Oid], list: fn(Vec<String>) -> String) -> Option<Self> {
        let name = |&table: &Oid| {
            format!(
                "{}.{}",
                catalog::schema_name(table),
                catalog::relation_name(table)
            )
        };
        Some(Self {
            action: action.to_owned(),
            owner: catalog::owner(*tables.first()?)?.to_u32(),
            tables: list(tables.iter().map(name).collect()),
        })
    }

    pub fn owner(&self) -> Oid {
        self.owner.into()
    }

    /// Whether the current user may see why the job failed. An error can quote a value of the table.
    pub fn is_own(&self) -> bool {
        privileges::current_user_has_privs_of(self.owner())
    }
}
