//! What is noted of a query while we plan it ourselves, since a finished plan no longer says it.
//!
//! SAFETY, for this whole file: as in `rel.rs`.

use std::cell::RefCell;

use super::join::Join;
use super::rel::Rel;
use super::restrict_info::RestrictInfo;
use super::root::Root;
use super::upper::{UpperRel, UpperStage};
use crate::pg::base::error_boundary::Finally;
use crate::pg::base::memory;
use crate::pg::base::memory::{MemoryContext, MemoryContextId};

#[derive(Default)]
pub struct PlanningRecord<'m> {
    /// The query's levels in the order of planning, which is the same whatever the estimates.
    pub roots: Vec<Root<'m>>,
    joins: Vec<ObservedJoin<'m>>,
    /// In the order of planning.
    pub stages: Vec<RecordedStage<'m>>,
}

/// A level's grouping, window or DISTINCT.
#[derive(Clone, Copy)]
pub struct RecordedStage<'m> {
    pub root: Root<'m>,
    pub stage: UpperStage,
    pub rows: f64,
}

/// One way of making a join relation.
struct ObservedJoin<'m> {
    result: Rel<'m>,
    sides: [Rel<'m>; 2],
    clauses: Vec<RestrictInfo<'m>>,
}

struct Observing {
    /// Nested planning has a memory context of its own.
    memory: MemoryContextId,
    /// Its true lifetime is that of `memory`.
    observations: PlanningRecord<'static>,
}

thread_local! {
    static OBSERVING: RefCell<Option<Observing>> = const { RefCell::new(None) };
}

/// Whether the plan is being made to be asked about.
pub fn is_recording() -> bool {
    OBSERVING.with_borrow(Option::is_some)
}

/// Runs `plan` in `memory`, and records the one query that it plans there.
pub(in crate::pg) fn record<'m, T>(
    memory: MemoryContext<'m>,
    plan: impl FnOnce() -> T,
) -> (T, PlanningRecord<'m>) {
    let mut outer = OBSERVING.replace(Some(Observing {
        memory: memory.id(),
        observations: PlanningRecord::default(),
    }));
    let _restore = Finally(|| OBSERVING.set(outer.take()));
    let planned = memory.enter(plan);
    let record = OBSERVING
        .take()
        .map(|observing| observing.observations)
        .unwrap_or_default();
    // SAFETY: only a lifetime changes, and `note` has admitted only nodes that are in `memory`.
    (planned, unsafe {
        std::mem::transmute::<PlanningRecord<'static>, PlanningRecord<'m>>(record)
    })
}

/// Lets `add` change the record, if `root` belongs to the planning that is being recorded.
fn note<'p>(root: Root<'p>, add: impl FnOnce(&mut PlanningRecord<'p>)) {
    OBSERVING.with_borrow_mut(|observing| {
        if let Some(observing) = observing
            .as_mut()
            .filter(|observing| observing.memory == root.memory().id())
        {
            // SAFETY: only a lifetime changes, to that of the memory which the record's nodes are in.
            add(unsafe { &mut *(&raw mut observing.observations).cast() })
        }
    });
}

pub(in crate::pg) fn record_root(root: Root) {
    note(root, |PlanningRecord { roots, .. }| {
        if !roots.contains(&root) {
            roots.push(root);
        }
    });
}

pub(in crate::pg) fn record_join(join: Join) {
    // The genetic optimiser frees the joins that it only tries.
    if memory::with_current(|memory| memory.id()) == join.root.memory().id() {
        // SAFETY: the join is being built in the planner's own memory, and so were its inputs.
        let kept = |rel: Rel| unsafe { Rel::from_raw(join.root.raw(), rel.raw()) };
        let observed = || ObservedJoin {
            result: kept(join.joinrel),
            sides: [join.left, join.right].map(kept),
            clauses: join.clauses().collect(),
        };
        note(join.root, |observations| {
            observations.joins.push(observed())
        });
    }
}

pub(in crate::pg) fn record_upper(upper: UpperRel) {
    let UpperRel {
        root, stage: step, ..
    } = upper;
    note(root, |observations| {
        observations
            .stages
            .extend(
                upper
                    .rows()
                    .filter(|_| step != UpperStage::Other)
                    .map(|rows| RecordedStage {
                        root,
                        stage: step,
                        rows,
                    }),
            );
    });
}

impl<'m> PlanningRecord<'m> {
    /// The clauses of a join that has the base relations `side` on one side, or else of its first making.
    pub fn join_clauses(&self, root: Root, result: Rel, side: &[u32]) -> &[RestrictInfo<'m>] {
        let mut ways = self.joins.iter().filter(|join| join.result == result);
        let has_side =
            |join: &&ObservedJoin| join.sides.iter().any(|&rel| root.base_rels_of(rel) == side);
        ways.clone()
            .find(has_side)
            .or_else(|| ways.next())
            .map_or(&[], |join| &join.clauses)
    }
}
