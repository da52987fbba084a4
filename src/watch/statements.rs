//! The watched statements: a hash table of fixed size in shared memory, with a lock for each bucket.
//!
//! A closure that is lent an entry runs under that lock, and must not call PostgreSQL.

use std::sync::atomic::Ordering::Relaxed;

use monom_pipeline::long_statement;
use serde::{Deserialize, Serialize};

pub use super::bucket::Bucket;
use super::bucket::{
    BUCKET_SIZE, Entry, FixedText, PinReading, PlanLines, SUMMARY_BYTES, TEXT_BYTES,
};
use super::history::History;
pub use super::key::StatementKey;
use super::model_versions::ModelVersions;
use super::quick_calls;
use super::summary::QuerySummary;
use crate::pg::backend::shared_memory::{self, CallCounter};
use crate::pg::backend::{SharedArray, SharedItem, session};
use crate::pg::statement::planned_stmt;
use crate::store::persist::pins;

const BUCKETS: usize = 128;

static TABLE: SharedArray<Bucket> = SharedArray::new();

impl SharedItem for Bucket {
    const COUNT: usize = BUCKETS;

    fn array() -> &'static SharedArray<Self> {
        &TABLE
    }
}

/// A copy of a statement's key and [`Entry`], as it is reported and as `monom.stat` stores it.
#[derive(Serialize, Deserialize)]
pub struct WatchedStatement {
    pub key: StatementKey,
    pub query_id: u64,
    #[serde(rename = "record")]
    pub history: History,
    pub text: String,
    /// The plans, each in one line or empty.
    #[serde(default)]
    pub postgres_plan: String,
    #[serde(default)]
    pub monom_plan: String,
    /// The estimate on which the plans disagree most, or nothing.
    #[serde(default)]
    pub difference: String,
    #[serde(rename = "outline")]
    summary: String,
    #[serde(rename = "worth")]
    usage: f32,
}

impl WatchedStatement {
    /// Returns what the statement asks of its tables, or `None` if it has not been planned since it was added.
    pub fn summary(&self) -> Option<QuerySummary> {
        serde_json::from_str(&self.summary).ok()
    }
}

/// Whether the table exists, which takes preloading.
pub fn table_exists() -> bool {
    TABLE.exists()
}

fn bucket_of(key: StatementKey) -> usize {
    key.hash_value() as usize % BUCKETS
}

/// Reads a statement's entry, if it has one.
pub(super) fn read<T>(key: StatementKey, work: impl FnOnce(&Entry) -> T) -> Option<T> {
    TABLE.read(bucket_of(key), |bucket| bucket.get(key).map(work))?
}

/// Changes a statement's entry, if it has one.
pub(super) fn update<T>(key: StatementKey, work: impl FnOnce(&mut Entry) -> T) -> Option<T> {
    TABLE.write(bucket_of(key), |bucket| bucket.get_mut(key).map(work))?
}

/// Like [`update`], and also lends the counter of the statement's calls on the fast path.
pub(super) fn update_with_counter<T>(
    key: StatementKey,
    work: impl FnOnce(&mut Entry, &'static CallCounter) -> T,
) -> Option<T> {
    TABLE.write(bucket_of(key), |bucket| {
        let counter = counter_of(key, bucket)?;
        Some(work(bucket.get_mut(key)?, counter))
    })?
}

fn counter_of(key: StatementKey, bucket: &Bucket) -> Option<&'static CallCounter> {
    const { assert!(BUCKETS * BUCKET_SIZE == shared_memory::CALL_COUNTERS) };
    Some(&shared_memory::counters()?.calls[bucket_of(key) * BUCKET_SIZE + bucket.position(key)?])
}

/// Gives a statement's models a new trial, if one of its tables has been trained. Planning would not notice that for a
/// statement that was handed back, which never looks its models up.
pub(super) fn check_for_training(key: StatementKey) {
    let known = read(key, |entry| entry.history.model_versions);
    if let Some(known) = known.filter(ModelVersions::may_be_outdated) {
        let current = known.current();
        update(key, |entry| entry.update_model_versions(&current));
    }
}

/// Reads a statement's pin again, if any pin may have changed. Doing so at each planning would slow new connections.
pub(super) fn check_pin(key: StatementKey) {
    let is_outdated = read(key, Entry::has_outdated_pin) == Some(true);
    let Some(table) = is_outdated.then(pins::try_find_table).flatten() else {
        return;
    };
    let reading = PinReading::now(table.to_u32());
    if let Ok(pin) = pins::try_read(table, key.query_id) {
        update(key, |entry| {
            entry.pin_reading = Some(reading);
            entry.history.set_pin(pin);
        });
    }
}

/// Adds a statement if there is room for it, or gives a known one its summary.
pub(super) fn add(key: StatementKey, query_id: u64, text: &str, summary: Option<QuerySummary>) {
    let summary = summary.map(|summary| summary.into_json(SUMMARY_BYTES));
    let text = long_statement::shortened(text, TEXT_BYTES);
    TABLE.write(bucket_of(key), |bucket| {
        let entry = bucket.get_or_insert(key)?;
        if entry.text.is_empty() {
            (entry.query_id, entry.text) = (query_id, FixedText::new(&text));
        }
        if let Some(summary) = &summary {
            entry.summary = FixedText::new(summary);
        }
        Some(())
    });
}

pub(super) fn restore(watched: &WatchedStatement) {
    TABLE.write(bucket_of(watched.key), |bucket| {
        if let Some(entry) = bucket.get_or_insert(watched.key) {
            let (postgres, monom) = (&watched.postgres_plan, &watched.monom_plan);
            let differ = !monom.is_empty() && postgres != monom;
            *entry = Entry {
                query_id: watched.query_id,
                pin_reading: None,
                plans: PlanLines::new(postgres, monom, differ, &watched.difference),
                history: watched.history,
                text: FixedText::new(&watched.text),
                summary: FixedText::new(&watched.summary),
                usage: watched.usage,
            };
        }
    });
}

/// Returns the statements that have run in this database, whether or not the current user may see them.
pub fn of_database() -> Vec<WatchedStatement> {
    let database = session::database().to_u32();
    copies(|key| key.database == database)
}

/// Forgets the statements of this database, and has their cached plans made again.
pub fn reset_database() {
    let Some(counters) = shared_memory::counters() else {
        return;
    };
    let database = session::database().to_u32();
    for index in 0..BUCKETS {
        let removed = TABLE.write(index, |bucket| {
            let removed = bucket.remove(|key| key.database == database);
            // A counter without an owner ends the statement's permits for the fast path.
            for (position, _) in &removed {
                counters.calls[index * BUCKET_SIZE + position]
                    .owner
                    .store(0, Relaxed);
            }
            removed
        });
        for (_, key) in removed.into_iter().flatten() {
            planned_stmt::invalidate_plans(key.hash_value());
        }
    }
}

/// Takes in any training or pin since the statements last ran, so that a report shows its effect at once.
pub fn check_all_for_changes() {
    let database = session::database().to_u32();
    for index in 0..BUCKETS {
        let keys = TABLE.read(index, |bucket| {
            Vec::from_iter(bucket.iter().map(|(key, _)| key))
        });
        let own = keys
            .into_iter()
            .flatten()
            .filter(|key| key.database == database);
        for key in own {
            check_for_training(key);
            check_pin(key);
        }
    }
}

/// Sorts statements by their total time, the longest first.
pub fn sort_longest_first(watched: &mut [WatchedStatement]) {
    watched.sort_by(|left, right| right.history.total_ms().total_cmp(&left.history.total_ms()));
}

/// Copies the wanted statements, apart from those that have only been planned.
pub(super) fn copies(is_wanted: impl Fn(StatementKey) -> bool) -> Vec<WatchedStatement> {
    let copy = |bucket: &Bucket, key: StatementKey, entry: &Entry| {
        let history = || {
            let mut history = entry.history;
            if let Some(calls) =
                counter_of(key, bucket).and_then(|counter| quick_calls::read(key, counter))
            {
                history.add_quick_calls(calls, false);
            }
            history
        };
        (is_wanted(key) && entry.history.calls > 0).then(|| WatchedStatement {
            key,
            query_id: entry.query_id,
            postgres_plan: entry.plans.postgres.read(),
            monom_plan: entry.plans.monom.read(),
            difference: entry.plans.difference.read(),
            history: history(),
            text: entry.text.read(),
            summary: entry.summary.read(),
            usage: entry.usage,
        })
    };
    let mut all = Vec::new();
    for index in 0..BUCKETS {
        TABLE.read(index, |bucket| {
            all.extend(
                bucket
                    .iter()
                    .filter_map(|(key, entry)| copy(bucket, key, entry)),
            )
        });
    }
    all
}
