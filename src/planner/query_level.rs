//! What we know of one level of a query, for as long as its plan's memory lasts.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::hints::RowHints;
use super::startup_fractions::Leads;
use super::table::Table;
use crate::estimate::joins::JoinEstimates;
use crate::estimate::scan::ScanEstimate;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::distinct::Statistics;
use crate::pg::nodes::expr::Expr;
use crate::pg::optimizer::rel::{Clause, Rel};
use crate::pg::optimizer::root::{EntryId, Root};
use crate::pg::optimizer::upper::Step;

thread_local! {
    /// These hold the planner's pointers, and so belong to its thread.
    static LEVELS: RefCell<FxHashMap<Root, Rc<Registered>>> = RefCell::default();
}

/// Our own estimates call PostgreSQL's, which ask us for statistics. So what that needs is kept apart.
struct Registered {
    level: RefCell<QueryLevel>,
    /// Whether a model has had a say in its rows.
    is_learned: Cell<bool>,
    /// The tables that are served whole by a model of their own.
    served: RefCell<SmallVec<[Served; 2]>>,
}

struct Served {
    entry: EntryId,
    number: u32,
    serving: ServingModel,
    statistics: RefCell<FxHashMap<i16, Option<Statistics>>>,
}

/// A query or a subquery in which some table has a model, or that reads such a subquery.
pub struct QueryLevel {
    pub root: Root,
    /// In the order of their numbers.
    pub(super) tables: SmallVec<[Table; 1]>,
    pub(super) spared: Spared,
    pub(super) is_sized: bool,
    /// Whether the first relation's paths must be costed again; see `paths::cost_again`.
    pub(super) are_costs_outdated: bool,
    /// The relations whose rows we wrote, from the highest number down.
    pub(super) written: SmallVec<[WrittenRows; 4]>,
    /// Built at the first join, or scan that is parameterised by one.
    pub(super) joins: Option<Box<JoinEstimates>>,
    pub(super) hints: RowHints,
    /// Whether some partition's paths have a fraction of a row; see `paths::unround_child`.
    pub(super) has_fractional_paths: bool,
    pub(super) leads: Leads,
    /// The rows of the join of all its relations, once that is planned.
    pub(super) joined_rows: Option<f64>,
    /// The rank at which its window stops each partition.
    pub(super) highest_rank: Option<f64>,
    /// For a recursion: what a remembered factor made of the rows of its work table.
    pub(super) work_table_factor: Option<f64>,
    /// What the levels above have asked about.
    pub(super) output_values: Vec<OutputValues>,
    pub learned_above_subqueries: Vec<Clause>,
    pub learned_steps: Vec<Step>,
}

/// The distinct values of one of a subquery's columns.
pub(super) struct OutputValues {
    pub output: Expr,
    pub values: f64,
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

fn registered(root: Root) -> Option<Rc<Registered>> {
    LEVELS.with_borrow(|levels| levels.get(&root).cloned())
}

fn register(root: Root) -> Rc<Registered> {
    registered(root).unwrap_or_else(|| {
        root.on_release(|root| drop(LEVELS.try_with(|levels| levels.borrow_mut().remove(&root))));
        let level = RefCell::new(QueryLevel {
            root,
            tables: SmallVec::new(),
            spared: Spared::default(),
            is_sized: false,
            are_costs_outdated: false,
            written: SmallVec::new(),
            joins: None,
            hints: RowHints::default(),
            has_fractional_paths: false,
            leads: Leads::default(),
            joined_rows: None,
            highest_rank: None,
            work_table_factor: None,
            output_values: Vec::new(),
            learned_above_subqueries: Vec::new(),
            learned_steps: Vec::new(),
        });
        let registered = Rc::new(Registered {
            level,
            is_learned: Cell::new(false),
            served: RefCell::default(),
        });
        LEVELS.with_borrow_mut(|levels| levels.insert(root, registered.clone()));
        registered
    })
}

/// `None` if the level is nothing to us, or if we are already at work on it.
pub fn with_level<T>(root: Root, work: impl FnOnce(&mut QueryLevel) -> T) -> Option<T> {
    registered(root)?
        .level
        .try_borrow_mut()
        .ok()
        .map(|mut level| work(&mut level))
}

pub(super) fn add_table(root: Root, table: Table) {
    let registered = register(root);
    let is_whole =
        |serving: &&ServingModel| !serving.is_part && !serving.bound.binding.baseline.is_family;
    if let Some(serving) = table.serving().ok().filter(is_whole) {
        let served = Served {
            entry: root.entry_id(table.rel),
            number: table.number,
            serving: serving.clone(),
            statistics: RefCell::default(),
        };
        registered.served.borrow_mut().push(served);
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

/// What `find` makes of a column of a table that a model of its own serves whole. It is asked once,
/// while PostgreSQL looks a column up for each clause and join.
pub(super) fn table_statistics(
    root: Root,
    entry: EntryId,
    column: i16,
    find: impl FnOnce(Rel, &ServingModel) -> Option<Statistics>,
) -> Option<Statistics> {
    let registered = registered(root)?;
    let served = registered.served.borrow();
    let table = served.iter().find(|served| served.entry == entry)?;
    if let Some(&known) = table.statistics.borrow().get(&column) {
        return known;
    }
    let rel = root.rel(table.number);
    let found = find(
        rel.filter(|&rel| root.entry_id(rel) == entry)?,
        &table.serving,
    );
    table.statistics.borrow_mut().insert(column, found);
    found
}

pub(super) fn add_learned(root: Root) {
    register(root).is_learned.set(true);
}

/// Whether a model has had a say in the level's rows.
pub(super) fn is_learned(root: Root) -> bool {
    registered(root).is_some_and(|registered| registered.is_learned.get())
}

/// A quick test that rules out the queries that read no trained table.
pub(super) fn is_any_learned() -> bool {
    LEVELS.with_borrow(|levels| !levels.is_empty())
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
