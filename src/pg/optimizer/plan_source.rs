//! The plan cache's entry for a prepared statement, through which we have it planned for each set of values.
//!
//! The cache passes an entry's cursor options to the planner. So spare bits of them tell a planning what we have
//! done to its entry.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int};
use std::mem::offset_of;

use pgrx::pg_sys::{self, CachedPlanSource, dlist_node};
use rustc_hash::FxHashMap;

use crate::pg::base::list::items;
use crate::pg::base::node::wrapper;
use crate::pg::nodes::folding;

const CUSTOM_PLAN: c_int = pg_sys::CURSOR_OPT_CUSTOM_PLAN as c_int;
const GENERIC_PLAN: c_int = pg_sys::CURSOR_OPT_GENERIC_PLAN as c_int;
const FORCED: c_int = 1 << 30;
const LEARNED_COST: c_int = 1 << 29;
/// The lowest of eight bits that hold a tag for the generic plan.
const TAG_SHIFT: u32 = 21;
const TAG: c_int = 0xff << TAG_SHIFT;
/// The tag for a generic plan that nothing will be compared with.
pub const NO_TAG: u8 = 0;
/// Entries are dropped without notice, so this many remembered costs are all forgotten.
const MAX_MEAN_COSTS: usize = 4096;
/// The cache makes this many custom plans before it considers a generic one.
const FIRST_CUSTOM_PLANS: i64 = 5;

thread_local! {
    /// The head of the backend's list of saved entries, which PostgreSQL does not export.
    static LIST_HEAD: Cell<*mut dlist_node> = const { Cell::new(std::ptr::null_mut()) };
    /// By an entry's address: the mean cost of its custom plans, before the forced ones were added to that.
    static MEAN_COSTS: RefCell<FxHashMap<usize, f64>> = RefCell::default();
}

wrapper! {
    /// The saved entry that a planning is for.
    PlanSource(CachedPlanSource)
}

pub(super) struct Usage {
    pub has_params: bool,
    pub has_run_cached_plan: bool,
}

/// The cursor options of a planning.
#[derive(Clone, Copy)]
pub struct CursorOptions(pub(in crate::pg) c_int);

/// Whether `plan_cache_mode` lets the cache choose between generic and custom plans by their costs.
pub fn is_mode_auto() -> bool {
    // SAFETY: settings change only on this thread.
    unsafe { pg_sys::plan_cache_mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as c_int }
}

impl CursorOptions {
    /// Whether the plan cache asks for a custom plan only because of [`PlanSource::force_custom_plans`].
    pub fn are_custom_plans_forced(self) -> bool {
        self.0 & FORCED != 0 && is_mode_auto()
    }

    /// Whether we have done nothing to the entry.
    pub fn are_untouched(self) -> bool {
        self.0 & (FORCED | LEARNED_COST) == 0
    }

    /// Returns the tag that was given to [`PlanSource::force_custom_plans`].
    pub fn generic_plan_tag(self) -> u8 {
        (self.0 >> TAG_SHIFT) as u8
    }

    /// Whether [`PlanSource::mark_learned_cost`] was called for the entry.
    pub fn has_learned_cost(self) -> bool {
        self.0 & LEARNED_COST != 0
    }
}

impl PlanSource<'_> {
    /// Finds the entry that owns a query string, if the cache chooses between generic and custom plans for it.
    ///
    /// # Safety
    /// `text` must be the query string of a planning that is under way, and that outlasts the result.
    pub(in crate::pg) unsafe fn find(text: *const c_char) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe { Self::find_by(|entry| entry.query_string == text) }
    }

    /// Like [`Self::find`], for the entry whose generic plan is being executed.
    ///
    /// # Safety
    /// The result must not be used after any other statement has run, which could drop the entry.
    pub(in crate::pg) unsafe fn find_by_plan(statement: *mut pg_sys::PlannedStmt) -> Option<Self> {
        // SAFETY: an entry's generic plan is null or valid, and has a list of statements.
        unsafe {
            let has_statement =
                |plan: &pg_sys::CachedPlan| items(plan.stmt_list).any(|own| statement == own);
            Self::find_by(|entry| entry.gplan.as_ref().is_some_and(has_statement))
        }
    }

    /// Returns how the entry that owns a query string has been used, or `None` if no entry owns it.
    pub(super) fn usage(text: *const c_char) -> Option<Usage> {
        // SAFETY: the entry is read at once.
        let entry = unsafe { Self::all() }
            .find(|entry| entry.get().query_string == text)?
            .get();
        Some(Usage {
            // PL/pgSQL declares no parameters, and gets custom plans only for a statement that has some.
            has_params: entry.num_params > 0 || entry.num_custom_plans > 0,
            has_run_cached_plan: entry.num_generic_plans > 0,
        })
    }

    /// # Safety
    /// The entry must not be dropped while the result is in use.
    unsafe fn find_by(is_wanted: impl Fn(&CachedPlanSource) -> bool) -> Option<Self> {
        // SAFETY: the caller's promise.
        let found = unsafe { Self::all() }.find(|entry| is_wanted(entry.get()))?;
        let options = found.get().cursor_options;
        let is_callers_choice =
            options & FORCED == 0 && options & (CUSTOM_PLAN | GENERIC_PLAN) != 0;
        (!is_callers_choice && found.get().num_custom_plans >= FIRST_CUSTOM_PLANS).then_some(found)
    }

    /// Iterates over the saved entries, the newest first.
    ///
    /// # Safety
    /// No entry may be saved or dropped while the result is in use.
    unsafe fn all() -> impl Iterator<Item = Self> {
        let head = list_head();
        // SAFETY: the list is circular, and each node but its head is part of an entry.
        unsafe {
            let nodes = std::iter::successors(Some((*head).prev), |&node| Some((*node).prev));
            let entry = |node: *mut dlist_node| {
                Self::from_raw(node.byte_sub(offset_of!(CachedPlanSource, node)).cast())
            };
            nodes.take_while(move |&node| node != head).map(entry)
        }
    }

    /// Whether the cache will use a generic plan of this cost.
    pub fn accepts_generic_plan(self, cost: f64) -> bool {
        is_mode_auto() && cost < self.mean_custom_cost()
    }

    fn mean_custom_cost(self) -> f64 {
        self.get().total_custom_cost / self.get().num_custom_plans as f64
    }

    /// Returns the entry's generic plan, if it has one statement and the cache could use it now. As the cache would, this
    /// locks the plan's relations, and then looks again whether the plan is valid.
    pub(in crate::pg) fn locked_generic_plan(self) -> Option<*mut pg_sys::PlannedStmt> {
        // SAFETY: an invalidation only marks the plan, which is not freed before the entry's next use.
        unsafe {
            let plan = self.get().gplan;
            let is_usable = || {
                (*plan).is_valid
                    && (!(*plan).dependsOnRole || (*plan).planRoleId == pg_sys::GetUserId())
                    && (*plan).saved_xmin == pg_sys::InvalidTransactionId
            };
            if plan.is_null() || !is_usable() {
                return None;
            }
            let mut statements = items::<pg_sys::PlannedStmt>((*plan).stmt_list);
            let statement = statements.next().filter(|_| statements.len() == 0)?;
            for entry in items::<pg_sys::RangeTblEntry>((*statement).rtable) {
                if (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION {
                    pg_sys::LockRelationOid((*entry).relid, (*entry).rellockmode);
                }
            }
            is_usable().then_some(statement)
        }
    }

    /// Has the statement planned for each execution. That includes the one for which a generic plan is being made,
    /// which the cache keeps all the same. `tag` is for the caller to know that plan by. This returns false instead if
    /// planning with the parameters' values could raise an error that the generic plan would not.
    pub fn force_custom_plans(self, tag: u8) -> bool {
        // SAFETY: `query_list` is the entry's list of rewritten queries.
        if unsafe { folding::has_conditional_call_on_params(self.get().query_list.cast()) } {
            return false;
        }
        if self.get().cursor_options & FORCED == 0 {
            MEAN_COSTS.with_borrow_mut(|costs| {
                if costs.len() == MAX_MEAN_COSTS {
                    costs.clear();
                }
                costs.insert(self.raw().addr(), self.mean_custom_cost());
            });
        }
        let flags = CUSTOM_PLAN | FORCED | c_int::from(tag) << TAG_SHIFT;
        // SAFETY: sets flags in the live entry, to which no reference is held.
        unsafe { (*self.raw()).cursor_options = self.get().cursor_options & !TAG | flags };
        true
    }

    /// Notes that the cost by which the cache judges the generic plan came from our estimates.
    pub fn mark_learned_cost(self) {
        // SAFETY: sets a flag in the live entry, to which no reference is held.
        unsafe { (*self.raw()).cursor_options |= LEARNED_COST }
    }

    /// Ends forced custom plans, and takes them out of the mean cost by which the cache judges a generic plan. A generic
    /// plan with a learned cost is made and judged again.
    pub fn reset(self) {
        let mean_cost = MEAN_COSTS.with_borrow_mut(|costs| costs.remove(&self.raw().addr()));
        // SAFETY: the entry is live. Its plan is only marked, as an invalidation message may do at any time.
        unsafe {
            let entry = &mut *self.raw();
            if let Some(cost) = mean_cost.filter(|_| entry.cursor_options & FORCED != 0) {
                entry.total_custom_cost = cost * entry.num_custom_plans as f64;
            }
            if entry.cursor_options & LEARNED_COST != 0 {
                entry.generic_cost = -1.0;
                entry
                    .gplan
                    .as_mut()
                    .into_iter()
                    .for_each(|plan| plan.is_valid = false);
            }
            entry.cursor_options &= !(CUSTOM_PLAN | FORCED | LEARNED_COST | TAG);
        }
    }
}

/// Finds the list's head by saving an empty statement, which goes last in the circle, and dropping it again.
fn list_head() -> *mut dlist_node {
    if LIST_HEAD.get().is_null() {
        // SAFETY: an entry with no parse tree stands for an empty query string, and has nothing more to complete.
        unsafe {
            let tag = pg_sys::CommandTag::CMDTAG_UNKNOWN;
            let empty = pg_sys::CreateCachedPlan(std::ptr::null_mut(), c"".as_ptr(), tag);
            (*empty).is_complete = true;
            pg_sys::SaveCachedPlan(empty);
            LIST_HEAD.set((*empty).node.next);
            pg_sys::DropCachedPlan(empty);
        }
    }
    LIST_HEAD.get()
}
