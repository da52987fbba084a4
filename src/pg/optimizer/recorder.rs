//! Recording what a finished plan no longer says about its query, while we plan that in order to explain it.

use std::cell::RefCell;

use super::grouping::UpperStage;
use super::join::Join;
use super::rel::Rel;
use super::restrict_info::RestrictInfo;
use super::root::Root;
use super::upper::UpperRel;
use crate::pg::base::error_boundary::Finally;
use crate::pg::base::memory::{self, MemoryContext, MemoryContextId};

/// A query's levels, joins and upper stages, each in the order of planning.
#[derive(Default)]
pub struct PlanningRecord<'m> {
    /// The query levels, whose order does not depend on the estimates.
    pub roots: Vec<Root<'m>>,
    joins: Vec<RecordedJoin<'m>>,
    pub stages: Vec<RecordedStage<'m>>,
}

/// A query level's grouping, window or DISTINCT.
#[derive(Clone, Copy)]
pub struct RecordedStage<'m> {
    pub root: Root<'m>,
    pub stage: UpperStage,
    pub rows: f64,
}

/// One pair of relations from which the planner made a join relation.
struct RecordedJoin<'m> {
    joinrel: Rel<'m>,
    sides: [Rel<'m>; 2],
    clauses: Vec<RestrictInfo<'m>>,
}

thread_local! {
    /// The record that is being made, with the memory context that sets its true lifetime. A nested planning has
    /// another context, and is not recorded.
    static RECORDING: RefCell<Option<(MemoryContextId, PlanningRecord<'static>)>> = const { RefCell::new(None) };
}

pub fn is_recording() -> bool {
    RECORDING.with_borrow(Option::is_some)
}

/// Runs `plan` in `memory`, and records the one query that it plans there.
pub(in crate::pg) fn record<'m, T>(
    memory: MemoryContext<'m>,
    plan: impl FnOnce() -> T,
) -> (T, PlanningRecord<'m>) {
    let mut outer = RECORDING.replace(Some((memory.id(), PlanningRecord::default())));
    let _restore = Finally(|| RECORDING.set(outer.take()));
    let planned = memory.enter(plan);
    let (_, record) = RECORDING.take().expect("a nested recording restores ours");
    // SAFETY: only a lifetime changes, and `with_record` has admitted only nodes that are in `memory`.
    let record =
        unsafe { std::mem::transmute::<PlanningRecord<'static>, PlanningRecord<'m>>(record) };
    (planned, record)
}

/// Lets `update` change the record, if `root` belongs to the planning that is being recorded.
fn with_record<'p>(root: Root<'p>, update: impl FnOnce(&mut PlanningRecord<'p>)) {
    RECORDING.with_borrow_mut(|recording| match recording {
        Some((memory, record)) if *memory == root.memory().id() => {
            // SAFETY: only a lifetime changes, to that of the memory which the record's nodes are in.
            update(unsafe { &mut *(&raw mut *record).cast() })
        }
        _ => {}
    });
}

pub(super) fn record_root(root: Root) {
    with_record(root, |record| {
        if !record.roots.contains(&root) {
            record.roots.push(root);
        }
    });
}

pub(super) fn record_join(join: Join) {
    with_record(join.root, |record| {
        // GEQO builds the joins that it only tries in another context, and frees them.
        if memory::with_current(|memory| memory.id()) == join.root.memory().id() {
            // SAFETY: the join is being built in the planner's own memory, and so were its inputs.
            let keep = |rel: Rel| unsafe { Rel::from_raw(join.root.raw(), rel.raw()) };
            record.joins.push(RecordedJoin {
                joinrel: keep(join.joinrel),
                sides: [join.left, join.right].map(keep),
                clauses: join.clauses().collect(),
            });
        }
    });
}

pub(super) fn record_upper(upper: UpperRel) {
    let UpperRel { root, stage, .. } = upper;
    with_record(root, |record| {
        if let Some(rows) = upper.rows().filter(|_| stage != UpperStage::Other) {
            record.stages.push(RecordedStage { root, stage, rows });
        }
    });
}

impl<'m> PlanningRecord<'m> {
    /// Returns a join relation's clauses when it has the base relations `side` on one side, or else as first built.
    pub fn join_clauses(&self, root: Root, joinrel: Rel, side: &[u32]) -> &[RestrictInfo<'m>] {
        let mut pairs = self.joins.iter().filter(|join| join.joinrel == joinrel);
        let has_side =
            |join: &&RecordedJoin| join.sides.iter().any(|&rel| root.base_rels_of(rel) == side);
        let join = pairs.clone().find(has_side).or_else(|| pairs.next());
        join.map_or(&[], |join| &join.clauses)
    }
}
