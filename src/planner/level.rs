//! What we know of one level of a query, for as long as its plan's memory lasts.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::table::Table;
use crate::estimate::joins::JoinEstimates;
use crate::estimate::scan::ScanEstimate;
use crate::pg::rel::{Clause, Rel};
use crate::pg::root::Root;

thread_local! {
    /// These hold the planner's pointers, and so belong to its thread.
    static LEVELS: RefCell<FxHashMap<Root, Rc<RefCell<QueryLevel>>>> = RefCell::default();
}

/// A query or a subquery in which some table has a model.
pub struct QueryLevel {
    pub root: Root,
    /// In the order of their numbers.
    pub(super) tables: SmallVec<[Table; 1]>,
    pub(super) spared: Spared,
    pub(super) is_sized: bool,
    /// Whether a path that depends on another relation's rows may have been costed before they were ours.
    pub(super) were_sizes_late: bool,
    /// The relations whose rows we wrote, from the highest number down.
    pub(super) written: SmallVec<[WrittenRows; 4]>,
    /// Built at the first join, or scan that is parameterised by one.
    pub(super) joins: Option<Box<JoinEstimates>>,
}

/// What PostgreSQL was told not to bother estimating.
#[derive(Default)]
pub(super) struct Spared {
    pub clauses: SmallVec<[Clause; 24]>,
    pub rels: SmallVec<[Rel; 2]>,
    /// The place of the table that PostgreSQL last asked about.
    pub last_asked: usize,
}

#[derive(Clone, Copy)]
pub(super) struct WrittenRows {
    pub number: u32,
    /// Not rounded.
    pub rows: f64,
    /// The scans that it is made of: one, unless it is a parent.
    pub scans: u32,
}

/// `None` if no table of the level has a model, or if we are already at work on it.
pub fn with_level<T>(root: Root, work: impl FnOnce(&mut QueryLevel) -> T) -> Option<T> {
    let level = LEVELS.with_borrow(|levels| levels.get(&root).cloned())?;
    level
        .try_borrow_mut()
        .ok()
        .map(|mut level| work(&mut level))
}

pub(super) fn add_table(root: Root, table: Table) {
    if !LEVELS.with_borrow(|levels| levels.contains_key(&root)) {
        root.on_release(|root| drop(LEVELS.try_with(|levels| levels.borrow_mut().remove(&root))));
        let level = QueryLevel {
            root,
            tables: SmallVec::new(),
            spared: Spared::default(),
            is_sized: false,
            were_sizes_late: false,
            written: SmallVec::new(),
            joins: None,
        };
        LEVELS.with_borrow_mut(|levels| levels.insert(root, Rc::new(RefCell::new(level))));
    }
    with_level(root, |level| {
        match level
            .tables
            .binary_search_by_key(&table.number, |table| table.number)
        {
            // Some versions start over when they remove a join.
            Ok(at) => level.tables[at] = table,
            Err(at) => level.tables.insert(at, table),
        }
    });
}

impl QueryLevel {
    pub(super) fn position(&self, rel: Rel) -> Option<usize> {
        let at = self
            .tables
            .binary_search_by_key(&rel.number(), |table| table.number)
            .ok()?;
        (self.tables[at].rel == rel).then_some(at)
    }

    pub fn table(&self, rel: Rel) -> Option<&Table> {
        self.position(rel).map(|at| &self.tables[at])
    }

    pub fn estimate(&self, rel: Rel) -> Option<&ScanEstimate> {
        self.table(rel)?.estimated()
    }

    pub(super) fn written(&self, rel: Rel) -> Option<WrittenRows> {
        let at = self
            .written
            .binary_search_by(|written| rel.number().cmp(&written.number))
            .ok()?;
        Some(self.written[at])
    }

    /// A relation's rows before rounding, be they ours or PostgreSQL's.
    pub fn rows(&self, rel: Rel) -> f64 {
        let ours = || {
            self.written(rel)
                .map(|written| written.rows)
                .or_else(|| self.joins.as_ref()?.rows(rel))
        };
        if rel.is_dummy() {
            0.0
        } else {
            ours().unwrap_or(rel.rows())
        }
    }

    pub fn is_learned_join(&self, join: Rel, clause: Clause) -> bool {
        self.joins
            .as_ref()
            .is_some_and(|joins| joins.is_learned(join, clause))
    }
}
