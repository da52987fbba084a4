//! What we know of one level of a query, for as long as its plan's memory lasts.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::thread::LocalKey;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::hints::RowHints;
use super::startup_fractions::StartupFractions;
use super::table::Table;
use crate::estimate::joins::JoinEstimates;
use crate::estimate::scan::ScanEstimate;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::StatsOverride;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::{
    RangeTblEntry, Rel, RestrictInfo, Root, RootState, StateType, UpperStage,
};

thread_local! {
static LEVELS: RootState<Levels> = RootState::default(); }

struct Levels;

impl StateType for Levels {
    type State<'p> = Registered<'p>;

    fn table() -> &'static LocalKey<RootState<Self>> {
        &LEVELS
    }
}

/// Our own estimates call PostgreSQL's, which ask us for statistics. So what that needs is kept apart.
struct Registered<'p> {
    level: RefCell<QueryLevel<'p>>,
    /// Whether a model has had a say in its rows.
    is_learned: Cell<bool>,
    /// The tables that are served whole by a model of their own.
    served: RefCell<SmallVec<[Served<'p>; 2]>>,
}

struct Served<'p> {
    entry: RangeTblEntry<'p>,
    rel: Rel<'p>,
    serving: ServingModel,
    statistics: RefCell<FxHashMap<i16, Option<StatsOverride>>>,
}

/// A query or a subquery in which some table has a model, or that reads such a subquery.
pub struct QueryLevel<'p> {
    pub root: Root<'p>,
    /// In the order of their numbers.
    pub(super) tables: SmallVec<[Table<'p>; 1]>,
    pub(super) skipped: SkippedEstimates<'p>,
    pub(super) is_sized: bool,
    /// Whether the first relation's paths must be costed again; see `paths::cost_again`.
    pub(super) are_costs_outdated: bool,
    /// The relations whose rows we wrote, from the highest number down.
    pub(super) written: SmallVec<[WrittenRows; 4]>,
    /// Built at the first join, or scan that is parameterised by one.
    pub(super) joins: Option<Box<JoinEstimates<'p>>>,
    pub(super) hints: RowHints,
    /// Whether some partition's paths have a fraction of a row; see `paths::unround_child`.
    pub(super) has_fractional_paths: bool,
    pub(super) startup_fractions: StartupFractions,
    /// The rows of the join of all its relations, once that is planned.
    pub(super) joined_rows: Option<f64>,
    /// The rank at which its window stops each partition.
    pub(super) highest_rank: Option<f64>,
    /// For a recursion: what a remembered factor made of the rows of its work table.
    pub(super) work_table_factor: Option<f64>,
    /// What the levels above have asked about.
    pub(super) output_values: Vec<OutputValues<'p>>,
    pub learned_above_subqueries: Vec<RestrictInfo<'p>>,
    pub learned_stages: Vec<UpperStage>,
}

/// The distinct values of one of a subquery's columns.
pub(super) struct OutputValues<'p> {
    pub output: Expr<'p>,
    pub values: f64,
}

/// What PostgreSQL was told not to bother estimating.
#[derive(Default)]
pub(super) struct SkippedEstimates<'p> {
    pub clauses: SmallVec<[RestrictInfo<'p>; 24]>,
    pub rels: SmallVec<[Rel<'p>; 2]>,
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
    RootState::<Levels>::get(root)
}

fn register(root: Root) -> Rc<Registered> {
    registered(root).unwrap_or_else(|| {
        let level = RefCell::new(QueryLevel {
            root,
            tables: SmallVec::new(),
            skipped: SkippedEstimates::default(),
            is_sized: false,
            are_costs_outdated: false,
            written: SmallVec::new(),
            joins: None,
            hints: RowHints::default(),
            has_fractional_paths: false,
            startup_fractions: StartupFractions::default(),
            joined_rows: None,
            highest_rank: None,
            work_table_factor: None,
            output_values: Vec::new(),
            learned_above_subqueries: Vec::new(),
            learned_stages: Vec::new(),
        });
        RootState::<Levels>::insert(
            root,
            Registered {
                level,
                is_learned: Cell::new(false),
                served: RefCell::default(),
            },
        )
    })
}

/// `None` if the level is nothing to us, or if we are already at work on it.
pub fn with_level<'p, T>(root: Root<'p>, work: impl FnOnce(&mut QueryLevel<'p>) -> T) -> Option<T> {
    registered(root)?
        .level
        .try_borrow_mut()
        .ok()
        .map(|mut level| work(&mut level))
}

pub(super) fn add_table<'p>(root: Root<'p>, table: Table<'p>) {
    let registered = register(root);
    let is_whole =
        |serving: &&ServingModel| !serving.is_child && !serving.bound.binding.baseline.has_children;
    if let Some(serving) = table.serving().ok().filter(is_whole) {
        let served = Served {
            entry: root.rte(table.rel),
            rel: table.rel,
            serving: serving.clone(),
            statistics: RefCell::default(),
        };
        registered.served.borrow_mut().push(served);
    }
    with_level(root, |level| {
        match level
            .tables
            .binary_search_by_key(&table.rel.rti(), |table| table.rel.rti())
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
    entry: RangeTblEntry,
    column: i16,
    find: impl FnOnce(Rel, &ServingModel) -> Option<StatsOverride>,
) -> Option<StatsOverride> {
    let registered = registered(root)?;
    let served = registered.served.borrow();
    let table = served.iter().find(|served| served.entry == entry)?;
    if let Some(&known) = table.statistics.borrow().get(&column) {
        return known;
    }
    let found = find(
        root.rel(table.rel.rti())
            .filter(|&rel| root.rte(rel) == entry)?,
        &table.serving,
    );
    table.statistics.borrow_mut().insert(column, found);
    found
}

pub(super) fn mark_learned(root: Root) {
    register(root).is_learned.set(true);
}

/// Whether a model has had a say in the level's rows.
pub(super) fn is_learned(root: Root) -> bool {
    registered(root).is_some_and(|registered| registered.is_learned.get())
}

/// A quick test that rules out the queries that read no trained table.
pub(super) fn is_any_learned() -> bool {
    !RootState::<Levels>::is_empty()
}

impl<'p> QueryLevel<'p> {
    pub(super) fn position(&self, rel: Rel) -> Option<usize> {
        let at = self
            .tables
            .binary_search_by_key(&rel.rti(), |table| table.rel.rti())
            .ok()?;
        (self.tables[at].rel == rel).then_some(at)
    }

    pub fn table(&self, rel: Rel) -> Option<&Table<'p>> {
        self.position(rel).map(|at| &self.tables[at])
    }

    pub fn estimate(&self, rel: Rel) -> Option<&ScanEstimate<'p>> {
        self.table(rel)?.estimated()
    }

    pub(super) fn written(&self, rel: Rel) -> Option<WrittenRows> {
        let at = self
            .written
            .binary_search_by(|written| rel.rti().cmp(&written.number))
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

    pub fn is_learned_join(&self, join: Rel, clause: RestrictInfo) -> bool {
        self.joins
            .as_ref()
            .is_some_and(|joins| joins.is_learned(join, clause))
    }
}
