//! Finding the [`QueryLevel`] of a `PlannerInfo`, from one hook call to the next.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::thread::LocalKey;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::level::QueryLevel;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::StatsOverride;
use crate::pg::optimizer::{RangeTblEntry, Rel, Root, RootState, StateType};
use crate::planner::table::Table;

thread_local! {
    static REGISTRY: RootState<Registry> = RootState::default();
}

struct Registry;

impl StateType for Registry {
    type State<'p> = Entry<'p>;

    fn table() -> &'static LocalKey<RootState<Self>> {
        &REGISTRY
    }
}

/// A query level, and beside it what the statistics hook needs. Our estimates call PostgreSQL's, which call that hook
/// while `level` is borrowed.
struct Entry<'p> {
    level: RefCell<QueryLevel<'p>>,
    has_replaced_rows: Cell<bool>,
    stats: RefCell<SmallVec<[TableStats<'p>; 2]>>,
}

/// The statistics hook's answers so far for a table whose model covers exactly that table.
struct TableStats<'p> {
    rte: RangeTblEntry<'p>,
    rti: u32,
    serving: ServingModel,
    by_attnum: RefCell<FxHashMap<i16, Option<StatsOverride>>>,
}

fn find(root: Root) -> Option<Rc<Entry>> {
    RootState::<Registry>::get(root)
}

fn find_or_add(root: Root) -> Rc<Entry> {
    let entry = || Entry {
        level: RefCell::new(QueryLevel::new(root)),
        has_replaced_rows: Cell::new(false),
        stats: RefCell::default(),
    };
    find(root).unwrap_or_else(|| RootState::<Registry>::insert(root, entry()))
}

/// Runs `work` on the state of a query level. Returns `None` if the level has none, or if a caller has borrowed it.
pub fn with_level<'p, T>(root: Root<'p>, work: impl FnOnce(&mut QueryLevel<'p>) -> T) -> Option<T> {
    Some(work(&mut *find(root)?.level.try_borrow_mut().ok()?))
}

/// Adds a table to its query level, whose state is created for the first one.
pub fn add_table<'p>(root: Root<'p>, table: Table<'p>) {
    let entry = find_or_add(root);
    if let Ok(serving) = table.serving()
        && !(serving.is_child || serving.bound.binding.baseline.has_children)
    {
        entry.stats.borrow_mut().push(TableStats {
            rte: root.rte(table.rel),
            rti: table.rel.rti(),
            serving: serving.clone(),
            by_attnum: RefCell::default(),
        });
    }
    with_level(root, |level| level.insert(table));
}

/// Returns `compute`'s answer for a column of a table that has a model of its own. The answer is cached, since
/// PostgreSQL looks a column up for each clause and join.
pub fn cached_stats(
    root: Root,
    rte: RangeTblEntry,
    attnum: i16,
    compute: impl FnOnce(Rel, &ServingModel) -> Option<StatsOverride>,
) -> Option<StatsOverride> {
    let entry = find(root)?;
    let tables = entry.stats.borrow();
    let table = tables.iter().find(|table| table.rte == rte)?;
    if let Some(&cached) = table.by_attnum.borrow().get(&attnum) {
        return cached;
    }
    let rel = root.rel(table.rti).filter(|&rel| root.rte(rel) == rte)?;
    let answer = compute(rel, &table.serving);
    table.by_attnum.borrow_mut().insert(attnum, answer);
    answer
}

pub fn mark_rows_replaced(root: Root) {
    find_or_add(root).has_replaced_rows.set(true);
}

/// Whether a model or a correction affects the query level's rows.
pub fn has_replaced_rows(root: Root) -> bool {
    find(root).is_some_and(|entry| entry.has_replaced_rows.get())
}

/// Whether any query level has state. This quickly rules out the queries that read no trained table.
pub fn any_exists() -> bool {
    !RootState::<Registry>::is_empty()
}
