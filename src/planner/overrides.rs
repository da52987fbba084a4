//! How `watch` talks to the planner hooks: what it asks of one planning of a statement, and what that reports back.

use std::cell::{Cell, RefCell};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::estimate::serving::ServingModel;
use crate::pg::Oid;
use crate::pg::base::{MemoryContextId, memory};
use crate::pg::optimizer::{Rel, Root, RootId, RteId};

/// The most relations of one statement that can have a correction.
pub const MAX_CORRECTIONS: usize = 4;

/// The factor by which one relation's actual rows have differed from its estimate. It is stored in `monom.stat`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Correction {
    /// Identifies the relation within its statement, in every planning.
    #[serde(rename = "place")]
    pub fingerprint: u32,
    pub factor: f32,
}

/// What `watch` asks of one planning.
#[derive(Clone, Copy, Default)]
pub struct PlanOverrides {
    pub disables_models: bool,
    /// Whether to fill in [`PlanReport::unmodelled`].
    pub lists_unmodelled: bool,
    pub corrections: [Option<Correction>; MAX_CORRECTIONS],
}

impl PlanOverrides {
    pub fn has_corrections(self) -> bool {
        self.corrections.iter().any(Option::is_some)
    }
}

/// What one planning reports back to `watch`.
#[derive(Default)]
pub struct PlanReport {
    /// Whether a model set any relation's rows.
    pub is_learned: bool,
    /// Whether a correction changed any relation's rows.
    pub is_corrected: bool,
    /// The tables whose training would affect the plan.
    pub tables: SmallVec<[Oid; 8]>,
    pub unmodelled: Vec<UnmodelledRelation>,
    /// The cost above which the models expect the generic plan to be far slower than a custom plan for some values.
    pub generic_ceiling: Option<f64>,
}

/// A relation that no model can size, and that may therefore get a [`Correction`].
pub struct UnmodelledRelation {
    pub fingerprint: u32,
    pub rte_id: RteId,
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
    /// The query levels that [`query_level_number`] has numbered.
    levels: Vec<RootId>,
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
        levels: Vec::new(),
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
pub(super) fn of(root: Root) -> PlanOverrides {
    with_planning(root, |planning| planning.overrides).unwrap_or_default()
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

/// Numbers a watched statement's query levels from zero, in the order in which they are first passed here.
pub(super) fn query_level_number(root: Root) -> Option<usize> {
    with_planning(root, |Planning { levels, .. }| {
        if !levels.contains(&root.id()) {
            levels.push(root.id());
        }
        levels.iter().position(|&level| level == root.id())
    })?
}

fn with_planning<T>(root: Root, work: impl FnOnce(&mut Planning) -> T) -> Option<T> {
    let is_own = |planning: &&mut Planning| planning.memory == root.memory().id();
    PLANNINGS.with_borrow_mut(|plannings| plannings.iter_mut().rfind(is_own).map(work))
}
