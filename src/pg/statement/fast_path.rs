//! Counting and timing the calls of a quick statement that is left to PostgreSQL, at the least possible cost.
//!
//! Such a call spends most of our time on fetching our code, so this path has little: no error boundary, no lock, and
//! none of our planner hooks. A [`Permit`] sends a statement's next calls this way. Nothing here may panic.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, Oid};

use super::planned_stmt::PlannedStmt;
use super::planner_call::PlannerCall;
use super::query_desc::QueryDescId;
use crate::pg::backend::privileges;
use crate::pg::backend::shared_memory::CallCounter;
use crate::pg::base::ffi;

const PERMITS: usize = 64;
/// The executions that can be under way at once. Any further one takes the usual path.
const EXECUTIONS: usize = 8;

#[derive(Clone, Copy)]
pub struct Permit {
    pub query_id: u64,
    /// The query's [`super::Query::tables_hash`], if the query ID alone does not identify the statement.
    pub tables: Option<u32>,
    pub roles: [Oid; 2],
    /// The hash by which the statement's plans are invalidated, and by which `counter` is known to be the statement's.
    pub hash: u32,
    /// Whether the statement is planned without parameter values.
    pub is_cacheable: bool,
    /// The first `word_count` of these are attached to each new plan. They start with a word of flags, and `hash`.
    pub words: [u32; 5],
    pub word_count: usize,
    /// The flags of the plan that earned the permit, which may be cached and may go on being executed.
    pub cached_flags: u32,
    pub counter: &'static CallCounter,
    pub calls: u32,
    pub until: Instant,
    /// An execution that takes this long ends the permit, and is reported in full.
    pub slow: Duration,
}

#[derive(Clone, Copy)]
struct Execution {
    id: QueryDescId,
    /// When the transaction began. An execution that met an error is never ended, and its slot is free in the next.
    transaction: pg_sys::TimestampTz,
    permit: usize,
    counter: &'static CallCounter,
    hash: u32,
    slow: Duration,
    planning: Duration,
    spent: Duration,
}

struct State {
    is_any_granted: Cell<bool>,
    /// The query ID that was last planned here, and the time that took.
    just_planned: Cell<(u64, Duration)>,
    executions: [Cell<Option<Execution>>; EXECUTIONS],
    /// By the low bits of the query ID.
    permits: [Cell<Option<Permit>>; PERMITS],
}

thread_local! {
    static STATE: State = const {
        State {
            is_any_granted: Cell::new(false),
            just_planned: Cell::new((0, Duration::ZERO)),
            executions: [const { Cell::new(None) }; EXECUTIONS],
            permits: [const { Cell::new(None) }; PERMITS],
        }
    };
}

fn index_of(query_id: u64) -> usize {
    query_id as usize % PERMITS
}

pub fn grant(permit: Permit) {
    STATE.with(|state| {
        state.is_any_granted.set(true);
        state.permits[index_of(permit.query_id)].set(Some(permit));
    });
}

pub fn revoke_all() {
    STATE.with(|state| {
        if state.is_any_granted.replace(false) {
            state.permits.iter().for_each(|permit| permit.set(None));
        }
    });
}

impl State {
    /// Returns a statement's permit, if it is still valid, and the time.
    #[inline]
    fn permit(&self, query_id: u64) -> Option<(Permit, Instant)> {
        let permit = self.permits[index_of(query_id)].get()?;
        let is_own = permit.query_id == query_id
            && permit.calls > 0
            && permit.roles == privileges::current_and_outer_user()
            && permit.counter.owner.load(Relaxed) == permit.hash;
        Some((permit, is_own.then(Instant::now)?)).filter(|&(_, now)| now < permit.until)
    }

    #[inline]
    fn execution(&self, id: QueryDescId) -> Option<&Cell<Option<Execution>>> {
        let is_own = |slot: &&Cell<Option<Execution>>| slot.get().is_some_and(|own| own.id == id);
        self.executions.iter().find(is_own)
    }
}

/// Plans a statement that has a permit. `plan` must leave our planner hooks out.
///
/// # Safety
/// The caller's frames must have nothing to drop, since an error leaves them by `longjmp`.
#[inline]
pub(super) unsafe fn plan(
    call: PlannerCall,
    plan: impl FnOnce() -> *mut pg_sys::PlannedStmt,
) -> Option<*mut pg_sys::PlannedStmt> {
    let query = call.query();
    let (permit, began) = STATE.with(|state| state.permit(query.id()))?;
    let is_alike = permit.is_cacheable == call.params().is_empty()
        && call.options().are_untouched()
        && permit
            .tables
            .is_none_or(|tables| tables == query.tables_hash(|_| true));
    if !is_alike {
        return None;
    }
    let words = permit.words.get(..permit.word_count)?;
    let plan = plan();
    // SAFETY: the planner has just returned the plan, and the caller answers for its frames.
    unsafe { PlannedStmt::from_raw(plan).attach_words_unguarded(permit.hash, words) };
    STATE.with(|state| state.just_planned.set((permit.query_id, began.elapsed())));
    Some(plan)
}

/// Forgets an earlier execution at the address of one that is about to start. It has met an error.
#[inline]
pub(super) fn forget(id: QueryDescId) {
    STATE.with(|state| state.execution(id).and_then(Cell::take));
}

/// Runs `start` for an execution that has a permit, and returns whether it has.
#[inline]
pub(super) fn start(id: QueryDescId, plan: PlannedStmt, start: impl FnOnce()) -> bool {
    let begun = STATE.with(|state| {
        let (planned, planning) = state.just_planned.take();
        let (mut permit, began) = state.permit(plan.query_id())?;
        let mut words = plan.attached_words();
        let (flags, hash) = (words.next()?, words.next()?);
        if hash != permit.hash || (flags != permit.words[0] && flags != permit.cached_flags) {
            return None;
        }
        // SAFETY: the function returns a global, and raises no error.
        let transaction = unsafe { ffi::GetCurrentTransactionStartTimestamp() };
        let is_free = |slot: &&Cell<Option<Execution>>| {
            slot.get()
                .is_none_or(|other| other.transaction != transaction)
        };
        state.executions.iter().find(is_free)?.set(Some(Execution {
            id,
            transaction,
            permit: index_of(permit.query_id),
            counter: permit.counter,
            hash,
            slow: permit.slow,
            planning: if planned == permit.query_id {
                planning
            } else {
                Duration::ZERO
            },
            spent: Duration::ZERO,
        }));
        permit.calls -= 1;
        state.permits[index_of(permit.query_id)].set(Some(permit));
        Some(began)
    });
    begun.map(|began| time(id, began, start)).is_some()
}

/// Runs `fetch` for an execution that is on this path, and returns whether it is.
#[inline]
pub(super) fn run(id: QueryDescId, fetch: impl FnOnce()) -> bool {
    let is_own = STATE.with(|state| state.execution(id).is_some());
    is_own.then(|| time(id, Instant::now(), fetch)).is_some()
}

#[inline]
fn time(id: QueryDescId, began: Instant, work: impl FnOnce()) {
    work();
    STATE.with(|state| {
        let slot = state.execution(id)?;
        let mut execution = slot.get()?;
        execution.spent += began.elapsed();
        slot.set(Some(execution));
        Some(())
    });
}

/// How an execution has ended.
pub(super) enum Ending {
    NotOnThisPath,
    Counted,
    /// It has not been counted.
    Slow {
        planning: Duration,
        spent: Duration,
    },
}

#[inline]
pub(super) fn end(id: QueryDescId) -> Ending {
    STATE.with(|state| {
        let Some(execution) = state.execution(id).and_then(Cell::take) else {
            return Ending::NotOnThisPath;
        };
        let Execution {
            planning,
            spent,
            counter,
            ..
        } = execution;
        if spent >= execution.slow {
            state.permits[execution.permit % PERMITS].set(None);
            return Ending::Slow { planning, spent };
        }
        if counter.owner.load(Relaxed) == execution.hash {
            counter.add(planning, spent);
        }
        Ending::Counted
    })
}
