//! The watched statements: a hash table of fixed size in shared memory, with a lock for each bucket.
//!
//! A closure that is lent an entry runs under that lock, and must not call PostgreSQL.

use serde::{Deserialize, Serialize};

pub use super::bucket::Bucket;
use super::bucket::{Entry, FixedText, SUMMARY_BYTES};
use super::history::History;
pub use super::key::StatementKey;
use super::summary::QuerySummary;
use crate::pg::backend::{SharedArray, session};

pub(super) const BUCKETS: usize = 128;

pub(super) static TABLE: SharedArray<Bucket> = SharedArray::new();

/// A copy of a statement's key and [`Entry`], as it is reported and as `monom.stat` stores it.
#[derive(Serialize, Deserialize)]
pub struct WatchedStatement {
    pub key: StatementKey,
    #[serde(rename = "record")]
    pub history: History,
    pub text: String,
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

/// Adds a statement, or gives a known one its summary. Returns its history, or `None` if there is no room for it.
pub(super) fn add(key: StatementKey, text: &str, summary: Option<QuerySummary>) -> Option<History> {
    let summary = summary.map(|summary| summary.into_json(SUMMARY_BYTES));
    TABLE.write(bucket_of(key), |bucket| {
        let entry = bucket.get_or_insert(key)?;
        if entry.text.is_empty() {
            entry.text = FixedText::new(text);
        }
        if let Some(summary) = &summary {
            entry.summary = FixedText::new(summary);
        }
        Some(entry.history)
    })?
}

pub(super) fn restore(watched: &WatchedStatement) {
    TABLE.write(bucket_of(watched.key), |bucket| {
        if let Some(entry) = bucket.get_or_insert(watched.key) {
            *entry = Entry {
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

/// Sorts statements by their total time, the longest first.
pub fn sort_longest_first(watched: &mut [WatchedStatement]) {
    watched.sort_by(|left, right| right.history.total_ms().total_cmp(&left.history.total_ms()));
}

/// Copies the wanted statements, apart from those that have only been planned.
pub(super) fn copies(is_wanted: impl Fn(StatementKey) -> bool) -> Vec<WatchedStatement> {
    let copy = |(key, entry): (StatementKey, &Entry)| {
        (is_wanted(key) && entry.history.calls > 0).then(|| WatchedStatement {
            key,
            history: entry.history,
            text: entry.text.read(),
            summary: entry.summary.read(),
            usage: entry.usage,
        })
    };
    let mut all = Vec::new();
    for index in 0..BUCKETS {
        TABLE.read(index, |bucket| all.extend(bucket.iter().filter_map(copy)));
    }
    all
}
