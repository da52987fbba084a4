//! How `watch` talks to the planner hooks: what it asks of one planning of a statement, and what that reports back.

use std::cell::{Cell, RefCell};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use tinyvec::ArrayVec;

use crate::estimate::serving::ServingModel;
use crate::pg::Oid;
use crate::pg::base::{MemoryContextId, memory};
use crate::pg::optimizer::{Rel, Root};

/// The most estimates of one statement that can have a correction.
pub const MAX_CORRECTIONS: usize = 32;

/// The factor for one of a statement's estimates.
#[derive(Clone, Copy, Default)]
pub struct Correction {
    /// Identifies the estimate within its statement, in every planning.
    pub fingerprint: u32,
    pub factor: f32,
}

/// What `watch` asks of one planning.
#[derive(Clone, Copy, Default)]
pub struct PlanOverrides {
    pub disables_models: bool,
    /// Whether to fill in [`PlanReport::listed`].
    pub lists_estimates: bool,
    pub corrections: ArrayVec<[Correction; MAX_CORRECTIONS]>,
}

/// The [`PlanOverrides`] without the corrections themselves, which is all that most hooks need.
#[derive(Clone, Copy, Default)]
pub(super) struct OverrideFlags {
    pub disables_models: bool,
    pub lists_estimates: bool,
    pub has_corrections: bool,
}

/// What one planning reports back to `watch`.
#[derive(Default)]
pub struct PlanReport {
    /// Whether a model set any relation's rows.
    pub is_learned: bool,
    /// Whether a correction changed any estimate.
    pub is_corrected: bool,
    /// The tables whose training would affect the plan.
    pub tables: SmallVec<[Oid; 8]>,
    pub listed: Vec<ListedPath>,
    /// The cost above which the models expect the generic plan to be far slower than a custom plan for some values.
    pub generic_ceiling: Option<f64>,
    /// Whether the statement is planned only because its last plan was made for one tenant of a row security policy.
    pub replaces_expired_plan: bool,
}

/// An estimate, and the exact rows of the path that it was made for, which tell that path's plan node from the others.
#[derive(Clone, Copy)]
pub struct ListedPath {
    pub rows: f64,
    pub estimate: Estimate,
}

/// An estimate that an execution can test, and that may therefore get a [`Correction`].
#[derive(Clone, Copy)]
pub struct Estimate {
    pub fingerprint: u32,
    pub quantity: Quantity,
    /// For one loop in all processes together, with any correction.
    pub rows: f32,
    /// Whether the rows are all that the planner believes a table to have, so that no correction could raise them.
    pub is_at_limit: bool,
    /// The tables of a join.
    pub tables: TableSet,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Quantity {
    /// The rows that a node returns.
    Rows,
    /// The rows that a scan or a join finds, including those that a recheck or a filter removes.
    RowsRead,
}

/// A set of tables as one bit for each OID's remainder, so it may seem to have others too.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct TableSet(pub u32);

impl TableSet {
    pub fn may_have(self, table: Oid) -> bool {
        self.0 & Self::from_iter([table]).0 != 0
    }
}

impl FromIterator<Oid> for TableSet {
    fn from_iter<I: IntoIterator<Item = Oid>>(tables: I) -> Self {
        // Tables that are created in turn have evenly spaced OIDs, so the divisor is a prime.
        Self(
            tables
                .into_iter()
                .fold(0, |bits, table| bits | 1 << (table.to_u32() % 31)),
        )
    }
}

/// Identifies a planning between [`begin`] and [`end`].
#[derive(Clone, Copy, PartialEq)]
pub struct PlanningId(u64);

struct Planning {
    id: PlanningId,
    /// Tells this planning from a nested one, which has a memory context of its own.
    memory: MemoryContextId,
    overrides: PlanOverrides,
    report: PlanReport,
    finished_levels: usize,
}

thread_local! {
    /// The plannings under way, innermost last. One that fails is removed when its memory is freed.
    static PLANNINGS: RefCell<Vec<Planning>> = const { RefCell::new(Vec::new()) };
    static NEXT_ID: Cell<u64> = const { Cell::new(0) };
}

/// Sets the overrides of the statement that is about to be planned in the current memory context.
pub fn begin(overrides: PlanOverrides) -> PlanningId {
    let id = PlanningId(NEXT_ID.replace(NEXT_ID.get() + 1));
    let memory = memory::with_current(|memory| {
        memory.on_reset(|id| drop(end(id)), id);
        memory.id()
    });
    let planning = Planning {
        id,
        memory,
        overrides,
        report: PlanReport::default(),
        finished_levels: 0,
    };
    PLANNINGS.with_borrow_mut(|plannings| plannings.push(planning));
    id
}

/// Forgets a planning, and returns its report. Returns `None` if it has already ended.
pub fn end(id: PlanningId) -> Option<PlanReport> {
    let remove = |plannings: &RefCell<Vec<Planning>>| {
        let mut plannings = plannings.try_borrow_mut().ok()?;
        let index = plannings.iter().rposition(|planning| planning.id == id)?;
        Some(plannings.remove(index).report)
    };
    PLANNINGS.try_with(remove).ok()?
}

/// Returns the overrides of a query level's statement, or the default if that is not watched.
pub(super) fn of(root: Root) -> OverrideFlags {
    let flags = |Planning { overrides, .. }: &mut Planning| OverrideFlags {
        disables_models: overrides.disables_models,
        lists_estimates: overrides.lists_estimates,
        has_corrections: !overrides.corrections.is_empty(),
    };
    with_planning(root, flags).unwrap_or_default()
}

/// Lets `update` change the report, or returns `None` if the statement is not watched. It must not call PostgreSQL.
pub(super) fn report(root: Root, update: impl FnOnce(&mut PlanReport)) -> Option<()> {
    with_planning(root, |planning| update(&mut planning.report))
}

/// Reports a table that the query names, and the table whose model serves it, which may be an ancestor.
pub(super) fn report_table(root: Root, rel: Rel, serving: Option<&ServingModel>) {
    report(root, |report| {
        let named = root.table(rel).filter(|_| rel.is_base_or_join());
        let trained = serving.map(|serving| serving.bound.relation);
        for table in named.map(|table| table.relation).into_iter().chain(trained) {
            if !report.tables.contains(&table) {
                report.tables.push(table);
            }
        }
    });
}

/// Returns the factor for an estimate, if it has one, and reports that the plan is corrected.
pub(super) fn take_correction(root: Root, fingerprint: u32) -> Option<f64> {
    with_planning(
        root,
        |Planning {
             overrides, report, ..
         }| {
            let mut corrections = overrides.corrections.iter();
            let correction = corrections.find(|it| it.fingerprint == fingerprint)?;
            report.is_corrected = true;
            Some(correction.factor.into())
        },
    )?
}

/// Returns the number of the query level whose paths are being built: how many of its statement's levels are finished.
/// A statement's levels are always planned in the same order, and all of a level's subqueries before its first path.
pub(super) fn query_level_number(root: Root) -> Option<usize> {
    with_planning(root, |planning| planning.finished_levels)
}

pub(super) fn finish_query_level(root: Root) {
    with_planning(root, |planning| planning.finished_levels += 1);
}

fn with_planning<T>(root: Root, work: impl FnOnce(&mut Planning) -> T) -> Option<T> {
    let is_own = |planning: &&mut Planning| planning.memory == root.memory().id();
    PLANNINGS.with_borrow_mut(|plannings| plannings.iter_mut().rfind(is_own).map(work))
}
