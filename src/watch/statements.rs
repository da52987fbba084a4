//! The watched shapes, in a table of fixed size in shared memory.
//!
//! A shape's key picks one bucket, and a full bucket gives up its least valuable shape. That is taken
//! from the role that has the most there, so that no role's statements can crowd another's out.

use std::cmp::Reverse;
use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};

use super::history::History;
use super::summary::QuerySummary;
use crate::pg::Oid;
use crate::pg::backend::{SharedArray, privileges, session};

pub(super) const BUCKETS: usize = 128;
const BUCKET_SHAPES: usize = 16;
const TEXT_BYTES: usize = 2048;
const OUTLINE_BYTES: usize = 4096;
/// What is left of a shape's worth at each eviction from its bucket.
const DECAY: f32 = 0.98;
/// What a run adds to it, beside its milliseconds.
const RUN_WORTH: f32 = 0.1;

pub(super) static SHAPES: SharedArray<Bucket> = SharedArray::new();

#[derive(Clone, Copy, PartialEq, Hash, Serialize, Deserialize)]
pub struct StatementKey {
    pub query_id: u64,
    /// See [`crate::pg::statement::query::Query::tables_hash`].
    pub tables: u32,
    database: u32,
    /// Whose rights the statement has, and who called the SECURITY DEFINER function that gave it those.
    roles: [u32; 2],
}

/// A copy of all that is kept of a shape.
#[derive(Serialize, Deserialize)]
pub struct WatchedStatement {
    pub key: StatementKey,
    #[serde(rename = "record")]
    pub history: History,
    pub text: String,
    /// Empty until the shape has been planned.
    #[serde(rename = "outline")]
    summary: String,
    worth: f32,
}

#[derive(Clone, Copy)]
pub struct StatementEntry {
    pub history: History,
    text: FixedText<TEXT_BYTES>,
    summary: FixedText<OUTLINE_BYTES>,
    worth: f32,
}

/// The keys lie together, so that a search reads little.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Bucket {
    keys: [Option<StatementKey>; BUCKET_SHAPES],
    shapes: [StatementEntry; BUCKET_SHAPES],
}

#[derive(Clone, Copy)]
#[repr(C)]
struct FixedText<const BYTES: usize> {
    length: usize,
    bytes: [u8; BYTES],
}

impl StatementKey {
    /// For the current user. `None` if PostgreSQL has given the statement no identifier.
    pub fn of(query_id: u64, tables: u32) -> Option<Self> {
        (query_id != 0).then(|| Self {
            query_id,
            tables,
            database: session::database().to_u32(),
            roles: privileges::current_and_outer_user().map(Oid::to_u32),
        })
    }

    /// What its plans are labelled with.
    pub fn label(self) -> u32 {
        // Zero would stand for every plan.
        (FxBuildHasher.hash_one(self) as u32).max(1)
    }

    /// Whether it runs inside a SECURITY DEFINER function, whose cached plans serve all its callers.
    pub fn has_borrowed_rights(self) -> bool {
        self.roles[0] != self.roles[1]
    }

    fn bucket(self) -> usize {
        self.label() as usize % BUCKETS
    }

    /// Whose rights it runs with.
    pub fn user(self) -> Oid {
        self.roles[0].into()
    }

    /// Whether the current user may see its text, constants and rows.
    pub fn is_visible(self) -> bool {
        self.is_visible_to(privileges::current_user())
    }

    pub fn is_visible_to(self, viewer: Oid) -> bool {
        let is_own = |role: u32| privileges::has_privs_of_role(viewer, role.into());
        self.roles.into_iter().all(is_own) || privileges::reads_all_statistics(viewer)
    }
}

impl WatchedStatement {
    pub fn summary(&self) -> Option<QuerySummary> {
        serde_json::from_str(&self.summary).ok()
    }
}

impl StatementEntry {
    pub fn has_summary(&self) -> bool {
        self.summary.length > 0
    }

    pub fn add_worth(&mut self, ms: f64) {
        self.worth += ms as f32 + RUN_WORTH;
    }
}

impl Default for StatementEntry {
    fn default() -> Self {
        Self {
            history: History::default(),
            text: FixedText::new(""),
            summary: FixedText::new(""),
            worth: 0.0,
        }
    }
}

impl Bucket {
    fn position(&self, key: StatementKey) -> Option<usize> {
        self.keys.iter().position(|&known| known == Some(key))
    }

    /// `None` if the only shapes to evict are steered, and are other roles' last.
    fn make_room(&mut self, key: StatementKey) -> Option<usize> {
        if let Some(free) = self.keys.iter().position(Option::is_none) {
            return Some(free);
        }
        let caller = |key: Option<StatementKey>| key.map(|key| key.roles[1]);
        let callers = self.keys.map(caller);
        let held = |at: usize| {
            callers
                .iter()
                .filter(|&&other| other == callers[at])
                .count()
        };
        let is_evictable = |&at: &usize| {
            !self.shapes[at].history.is_steered()
                || held(at) > 1
                || callers[at] == caller(Some(key))
        };
        let order = |&at: &usize| {
            let StatementEntry {
                history: record,
                worth,
                ..
            } = &self.shapes[at];
            // A float that is not negative sorts as its bits do.
            (Reverse(held(at)), record.is_steered(), worth.to_bits())
        };
        let evicted = (0..BUCKET_SHAPES).filter(is_evictable).min_by_key(order)?;
        for shape in &mut self.shapes {
            shape.worth *= DECAY;
        }
        Some(evicted)
    }
}

impl<const BYTES: usize> FixedText<BYTES> {
    /// As much of it as fits.
    fn new(text: &str) -> Self {
        let (length, mut bytes) = (text.floor_char_boundary(BYTES), [0; BYTES]);
        bytes[..length].copy_from_slice(&text.as_bytes()[..length]);
        Self { length, bytes }
    }

    fn read(&self) -> String {
        String::from_utf8_lossy(&self.bytes[..self.length]).into_owned()
    }
}

/// Whether the library was preloaded.
pub fn exist() -> bool {
    SHAPES.exists()
}

/// `None` if the shape is not there. `work` runs under a spinlock, and must not call PostgreSQL.
pub(super) fn with_entry<T>(
    key: StatementKey,
    work: impl FnOnce(&mut StatementEntry) -> T,
) -> Option<T> {
    SHAPES.with(key.bucket(), |bucket| {
        let at = bucket.position(key)?;
        Some(work(&mut bucket.shapes[at]))
    })?
}

/// Does nothing if it is there, or if there is no room.
pub(super) fn add(key: StatementKey, text: &str) {
    let shape = StatementEntry {
        text: FixedText::new(text),
        ..StatementEntry::default()
    };
    insert(key, &shape);
}

pub(super) fn set_summary(key: StatementKey, outline: QuerySummary) {
    let outline = FixedText::new(&outline.into_json(OUTLINE_BYTES));
    with_entry(key, |shape| shape.summary = outline);
}

pub(super) fn restore(watched: &WatchedStatement) {
    let shape = StatementEntry {
        history: watched.history,
        text: FixedText::new(&watched.text),
        summary: FixedText::new(&watched.summary),
        worth: watched.worth,
    };
    insert(watched.key, &shape);
}

fn insert(key: StatementKey, shape: &StatementEntry) {
    SHAPES.with(key.bucket(), |bucket| {
        let is_new = bucket.position(key).is_none();
        if let Some(at) = is_new.then(|| bucket.make_room(key)).flatten() {
            (bucket.keys[at], bucket.shapes[at]) = (Some(key), *shape);
        }
    });
}

pub(super) fn text(key: StatementKey) -> Option<String> {
    with_entry(key, |shape| shape.text).map(|text| text.read())
}

/// Those of this database that have run, whoever may see them.
pub fn of_database() -> Vec<WatchedStatement> {
    let database = session::database().to_u32();
    copies(|key| key.database == database)
}

pub(super) fn copies(is_wanted: impl Fn(StatementKey) -> bool) -> Vec<WatchedStatement> {
    let copy = |number: usize| {
        let (key, shape) = SHAPES.with(number / BUCKET_SHAPES, |bucket| {
            let at = number % BUCKET_SHAPES;
            Some((
                bucket.keys[at].filter(|&key| is_wanted(key))?,
                bucket.shapes[at],
            ))
        })??;
        (shape.history.calls > 0).then(|| WatchedStatement {
            key,
            history: shape.history,
            text: shape.text.read(),
            summary: shape.summary.read(),
            worth: shape.worth,
        })
    };
    (0..BUCKETS * BUCKET_SHAPES).filter_map(copy).collect()
}
