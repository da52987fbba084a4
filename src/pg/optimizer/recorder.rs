//! What is noted of a query while we plan it ourselves, since a finished plan no longer says it.
//!
//! SAFETY, for this whole file: as in `rel.rs`.

use std::cell::RefCell;

use pgrx::pg_sys;

use super::join::Join;
use super::rel::{Clause, Rel};
use super::root::Root;
use super::upper::{Step, UpperRel};
use crate::pg::base::error_boundary::Finally;

#[derive(Default)]
pub struct Observations {
    /// The query's levels in the order of planning, which is the same whatever the estimates.
    pub roots: Vec<Root>,
    joins: Vec<ObservedJoin>,
    /// In the order of planning.
    pub steps: Vec<ObservedStep>,
}

/// A level's grouping, window or DISTINCT.
#[derive(Clone, Copy)]
pub struct ObservedStep {
    pub root: Root,
    pub step: Step,
    pub rows: f64,
}

/// One way of making a join relation.
struct ObservedJoin {
    result: Rel,
    sides: [Rel; 2],
    clauses: Vec<Clause>,
}

struct Observing {
    /// Nested planning has a memory context of its own.
    memory: pg_sys::MemoryContext,
    observations: Observations,
}

thread_local! {
    static OBSERVING: RefCell<Option<Observing>> = const { RefCell::new(None) };
}

/// Whether the plan is being made to be asked about.
pub fn is_observing() -> bool {
    OBSERVING.with_borrow(Option::is_some)
}

/// Runs `plan`, which must plan one query in the current memory context.
pub(in crate::pg) fn observe<T>(plan: impl FnOnce() -> T) -> (T, Observations) {
    let memory = unsafe { pg_sys::CurrentMemoryContext };
    let mut outer = OBSERVING.replace(Some(Observing {
        memory,
        observations: Observations::default(),
    }));
    let _restore = Finally(|| OBSERVING.set(outer.take()));
    let planned = plan();
    (
        planned,
        OBSERVING
            .take()
            .map(|observing| observing.observations)
            .unwrap_or_default(),
    )
}

fn note(root: Root, add: impl FnOnce(&mut Observations)) {
    OBSERVING.with_borrow_mut(|observing| match observing {
        Some(Observing {
            memory,
            observations,
        }) if *memory == root.get().planner_cxt => add(observations),
        _ => {}
    });
}

pub(in crate::pg) fn note_root(root: Root) {
    note(root, |Observations { roots, .. }| {
        if !roots.contains(&root) {
            roots.push(root);
        }
    });
}

pub(in crate::pg) fn note_join(join: Join) {
    // The genetic optimiser frees the joins that it only tries.
    if unsafe { pg_sys::CurrentMemoryContext } == join.root.get().planner_cxt {
        let observed = || ObservedJoin {
            result: join.result,
            sides: [join.left, join.right],
            clauses: join.clauses().collect(),
        };
        note(join.root, |observations| {
            observations.joins.push(observed())
        });
    }
}

pub(in crate::pg) fn note_upper(upper: UpperRel) {
    let UpperRel { root, step, .. } = upper;
    note(root, |observations| {
        observations.steps.extend(
            upper
                .rows()
                .filter(|_| step != Step::Other)
                .map(|rows| ObservedStep { root, step, rows }),
        );
    });
}

impl Observations {
    /// The clauses of a join that has the base relations `side` on one side, or else of its first making.
    pub fn join_clauses(&self, root: Root, result: Rel, side: &[u32]) -> &[Clause] {
        let mut ways = self.joins.iter().filter(|join| join.result == result);
        let has_side =
            |join: &&ObservedJoin| join.sides.iter().any(|&rel| root.base_rels_of(rel) == side);
        ways.clone()
            .find(has_side)
            .or_else(|| ways.next())
            .map_or(&[], |join| &join.clauses)
    }
}
