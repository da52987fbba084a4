//! One bucket of the table of watched statements: its entries, and which of them a new statement evicts.

use std::cmp::Reverse;

use super::history::History;
use super::key::StatementKey;
use super::model_versions::{self, ModelVersions};
use super::plans::{difference, one_line};

pub const BUCKET_SIZE: usize = 16;
pub const TEXT_BYTES: usize = 2048;
pub const SUMMARY_BYTES: usize = 4096;
/// Each eviction multiplies the usage of all the bucket's entries by this, so that idle statements go in the end.
const USAGE_DECAY: f32 = 0.98;

/// The keys are stored together, so that a search reads few cache lines.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Bucket {
    keys: [Option<StatementKey>; BUCKET_SIZE],
    entries: [Entry; BUCKET_SIZE],
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Entry {
    /// How much the entry deserves to stay: roughly the milliseconds that the statement has taken lately.
    pub usage: f32,
    /// The query ID of the statement's first call.
    pub query_id: u64,
    pub pin_reading: Option<PinReading>,
    pub history: History,
    pub plans: PlanLines,
    pub text: FixedText<TEXT_BYTES>,
    /// The statement's `QuerySummary` as JSON, or nothing until the statement has been planned.
    pub summary: FixedText<SUMMARY_BYTES>,
}

/// When a statement's pin was last read: the OID of the table of pins, and its count of invalidations then.
#[derive(Clone, Copy, PartialEq)]
pub struct PinReading {
    table: u32,
    invalidations: u32,
}

impl PinReading {
    pub fn now(table: u32) -> Self {
        Self {
            table,
            invalidations: model_versions::invalidations([table]),
        }
    }
}

/// The plans that `monom_queries` shows, each in one line or empty.
#[derive(Clone, Copy, Default)]
pub struct PlanLines {
    pub postgres: FixedText<{ one_line::MAX_BYTES }>,
    pub monom: FixedText<{ one_line::MAX_BYTES }>,
    /// Whether they are different plans for the same call.
    pub differ: bool,
    /// Whether a table has been trained since they were made. They stay until the next planning replaces them.
    pub are_outdated: bool,
    /// The estimate on which they disagree most, or nothing.
    pub difference: FixedText<{ difference::MAX_BYTES }>,
}

/// A string with no pointer in it, for shared memory.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct FixedText<const BYTES: usize> {
    length: usize,
    bytes: [u8; BYTES],
}

impl Entry {
    /// Whether a pin may have changed since the statement's was read.
    pub fn has_outdated_pin(&self) -> bool {
        self.pin_reading
            .is_none_or(|reading| reading != PinReading::now(reading.table))
    }

    pub fn update_model_versions(&mut self, current: &ModelVersions) {
        self.plans.are_outdated |= self.history.update_model_versions(current);
    }
}

impl PlanLines {
    pub fn new(postgres: &str, monom: &str, differ: bool, difference: &str) -> Self {
        let (postgres, monom) = (FixedText::new(postgres), FixedText::new(monom));
        Self {
            postgres,
            monom,
            differ,
            are_outdated: false,
            difference: FixedText::new(difference),
        }
    }

    /// Takes in newer plans. A pair that differs says most, so until a training only another such pair replaces it.
    pub fn merge(&mut self, new: Self) {
        if new.postgres.is_empty() && self.monom.is_empty() {
            self.monom = new.monom;
        } else if !new.postgres.is_empty() && (new.differ || !self.differ || self.are_outdated) {
            *self = new;
        }
    }
}

impl Bucket {
    pub fn position(&self, key: StatementKey) -> Option<usize> {
        self.keys.iter().position(|&known| known == Some(key))
    }

    pub fn get(&self, key: StatementKey) -> Option<&Entry> {
        Some(&self.entries[self.position(key)?])
    }

    pub fn get_mut(&mut self, key: StatementKey) -> Option<&mut Entry> {
        Some(&mut self.entries[self.position(key)?])
    }

    pub fn iter(&self) -> impl Iterator<Item = (StatementKey, &Entry)> {
        let pairs = self.keys.iter().zip(&self.entries);
        pairs.filter_map(|(&key, entry)| Some((key?, entry)))
    }

    /// Returns the key's entry, which is empty if it is new. Returns `None` if it is new and nothing may be evicted.
    pub fn get_or_insert(&mut self, key: StatementKey) -> Option<&mut Entry> {
        if self.position(key).is_none() {
            let free = self.keys.iter().position(Option::is_none);
            let index = free.or_else(|| self.evict_for(key))?;
            (self.keys[index], self.entries[index]) = (Some(key), Entry::default());
        }
        self.get_mut(key)
    }

    /// Removes the entries whose keys pass a test, and returns those keys with their positions.
    pub fn remove(
        &mut self,
        is_removed: impl Fn(StatementKey) -> bool,
    ) -> Vec<(usize, StatementKey)> {
        let take = |(index, key): (usize, &mut Option<StatementKey>)| {
            Some((index, key.take_if(|key| is_removed(*key))?))
        };
        self.keys.iter_mut().enumerate().filter_map(take).collect()
    }

    /// Picks the entry that a new key replaces in a full bucket. It is taken from the role that has the most entries,
    /// so that no role can crowd another out. Of that role's, it has the least usage, and no evidence if possible.
    /// Another role's last entry stays if it has evidence.
    fn evict_for(&mut self, new: StatementKey) -> Option<usize> {
        let caller = |key: Option<StatementKey>| key.map(|key| key.outer_user());
        let callers = self.keys.map(caller);
        let candidate = |(index, entry): (usize, &Entry)| {
            let entries_of_role = callers
                .iter()
                .filter(|&&role| role == callers[index])
                .count();
            let has_evidence = entry.history.has_evidence();
            let may_go =
                !has_evidence || entries_of_role > 1 || callers[index] == caller(Some(new));
            // A float that is not negative sorts as its bits do.
            may_go.then_some((
                Reverse(entries_of_role),
                has_evidence,
                entry.usage.to_bits(),
                index,
            ))
        };
        let (.., evicted) = self
            .entries
            .iter()
            .enumerate()
            .filter_map(candidate)
            .min()?;
        for entry in &mut self.entries {
            entry.usage *= USAGE_DECAY;
        }
        Some(evicted)
    }
}

impl<const BYTES: usize> FixedText<BYTES> {
    /// Keeps as many whole characters as fit.
    pub fn new(text: &str) -> Self {
        let (length, mut bytes) = (text.floor_char_boundary(BYTES), [0; BYTES]);
        bytes[..length].copy_from_slice(&text.as_bytes()[..length]);
        Self { length, bytes }
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub fn read(&self) -> String {
        String::from_utf8_lossy(&self.bytes[..self.length]).into_owned()
    }
}

impl<const BYTES: usize> Default for FixedText<BYTES> {
    fn default() -> Self {
        Self::new("")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(query_id: u64, role: u32) -> StatementKey {
        StatementKey {
            query_id,
            tables: 0,
            database: 1,
            roles: [role; 2],
        }
    }

    /// Returns a full bucket in which each statement's usage is its query ID, from 1 to 16.
    fn full(role_of: fn(u64) -> u32) -> Bucket {
        let mut bucket = Bucket::default();
        for id in 1..=16 {
            bucket.get_or_insert(key(id, role_of(id))).unwrap().usage = id as f32;
        }
        bucket
    }

    fn add_correction(entry: &mut Entry) {
        let stored = serde_json::json!({"estimates": [{"place": 1, "factor": 10.0}]});
        entry.history.corrections = serde_json::from_value(stored).unwrap();
    }

    /// Inserts a statement for `role`, and returns the query ID that has gone.
    fn evicted(mut bucket: Bucket, role: u32) -> Option<u64> {
        assert_eq!(bucket.get_or_insert(key(99, role))?.usage, 0.0);
        (1..=16).find(|&id| bucket.iter().all(|(key, _)| key.query_id != id))
    }

    #[test]
    fn the_least_used_statement_goes_unless_it_has_evidence() {
        let mut bucket = full(|_| 10);
        assert_eq!(evicted(bucket, 10), Some(1));
        add_correction(&mut bucket.entries[0]);
        assert_eq!(evicted(bucket, 10), Some(2));
    }

    #[test]
    fn the_role_with_the_most_statements_loses_one() {
        assert_eq!(
            evicted(full(|id| if id <= 7 { 10 } else { 20 }), 10),
            Some(8)
        );
    }

    #[test]
    fn no_role_evicts_the_last_evidence_of_another() {
        let mut bucket = full(|id| id as u32);
        bucket.entries.iter_mut().for_each(add_correction);
        assert_eq!(evicted(bucket, 99), None);
        assert_eq!(evicted(bucket, 5), Some(5));
    }

    #[test]
    fn usage_decays_only_with_an_eviction() {
        let mut bucket = full(|_| 10);
        assert_eq!(bucket.get_or_insert(key(16, 10)).unwrap().usage, 16.0);
        bucket.get_or_insert(key(99, 10));
        assert_eq!(bucket.get(key(16, 10)).unwrap().usage, 16.0 * USAGE_DECAY);
    }

    #[test]
    fn text_is_cut_between_characters() {
        assert_eq!(FixedText::<4>::new("abcé").read(), "abc");
    }
}
