//! What watching asks of one statement's planning, and what that planning tells it in return.

use std::cell::{Cell, RefCell};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::estimate::serving::ServingModel;
use crate::pg::Oid;
use crate::pg::base::{MemoryContextId, memory};
use crate::pg::optimizer::{Rel, Root, RootId, RteId};

/// The most relations of one statement that can have a factor.
pub const MAX_CORRECTIONS: usize = 4;

/// How many times the estimate's rows one relation has.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Correction {
    /// Tells it from the statement's other relations, in every planning.
    #[serde(rename = "place")]
    pub fingerprint: u32,
    pub factor: f32,
}

#[derive(Clone, Copy, Default)]
pub struct PlanOverrides {
    /// No model is to serve.
    pub disables_models: bool,
    /// Whether to list the relations that could have a factor.
    pub lists_unmodelled: bool,
    pub corrections: [Option<Correction>; MAX_CORRECTIONS],
}

impl PlanOverrides {
    pub fn has_corrections(self) -> bool {
        self.corrections.iter().any(Option::is_some)
    }
}

#[derive(Default)]
pub struct PlanReport {
    /// A model has had a say in some rows.
    pub is_learned: bool,
    /// A factor has.
    pub is_corrected: bool,
    /// Those whose training would bear on the plan.
    pub tables: SmallVec<[Oid; 8]>,
    pub unmodelled: Vec<UnmodelledRelation>,
}

/// One whose size no model sees.
pub struct UnmodelledRelation {
    pub fingerprint: u32,
    pub rte_id: RteId,
}

/// Stands for a planning that is under way.
#[derive(Clone, Copy, PartialEq)]
pub struct PlanningId(u64);

struct Planning {
    ticket: PlanningId,
    /// Nested planning has a memory context of its own.
    memory: MemoryContextId,
    directions: PlanOverrides,
    findings: PlanReport,
    /// See [`turn_of`].
    levels: Vec<RootId>,
}

thread_local! {
    /// The innermost last. One that has failed goes with its memory.
    static PLANNINGS: RefCell<Vec<Planning>> = const { RefCell::new(Vec::new()) };
    static TICKETS: Cell<u64> = const { Cell::new(0) };
}

/// For the statement that is about to be planned in the current memory context.
pub fn begin(directions: PlanOverrides) -> PlanningId {
    let ticket = PlanningId(TICKETS.replace(TICKETS.get() + 1));
    let memory = memory::with_current(|memory| {
        memory.on_reset(|ticket| drop(end(ticket)), ticket);
        memory.id()
    });
    PLANNINGS.with_borrow_mut(|plannings| {
        plannings.push(Planning {
            ticket,
            memory,
            directions,
            findings: PlanReport::default(),
            levels: Vec::new(),
        })
    });
    ticket
}

pub fn end(ticket: PlanningId) -> Option<PlanReport> {
    let remove = |plannings: &RefCell<Vec<Planning>>| {
        let mut plannings = plannings.try_borrow_mut().ok()?;
        let at = plannings.iter().rposition(|known| known.ticket == ticket)?;
        Some(plannings.remove(at).findings)
    };
    PLANNINGS.try_with(remove).ok()?
}

/// The default if the statement is not watched.
pub(super) fn of(root: Root) -> PlanOverrides {
    with_planning(root, |planning| planning.directions).unwrap_or_default()
}

/// Notes a table that has been looked up, and the one whose model serves it.
pub(super) fn report_table(root: Root, rel: Rel, serving: Option<&ServingModel>) {
    report(root, |findings| {
        let own = root
            .table(rel)
            .filter(|_| rel.is_base_or_join())
            .map(|table| table.relation);
        for table in own
            .into_iter()
            .chain(serving.map(|serving| serving.bound.relation))
        {
            if !findings.tables.contains(&table) {
                findings.tables.push(table);
            }
        }
    });
}

/// How many other levels of the statement were asked about before this one first was.
pub(super) fn query_level_number(root: Root) -> Option<usize> {
    with_planning(root, |Planning { levels, .. }| {
        levels
            .iter()
            .position(|&known| known == root.id())
            .unwrap_or_else(|| {
                levels.push(root.id());
                levels.len() - 1
            })
    })
}

/// `add` must not call PostgreSQL.
pub(super) fn report(root: Root, add: impl FnOnce(&mut PlanReport)) {
    with_planning(root, |planning| add(&mut planning.findings));
}

fn with_planning<T>(root: Root, work: impl FnOnce(&mut Planning) -> T) -> Option<T> {
    PLANNINGS.with_borrow_mut(|plannings| {
        let mut innermost_first = plannings.iter_mut().rev();
        innermost_first
            .find(|planning| planning.memory == root.memory().id())
            .map(work)
    })
}
