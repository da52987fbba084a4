//! The planner's hooks. Each calls both a [`PlannerHooks`] method and the hook that was installed before it.
//!
//! The previous hook is called from a frame with nothing to drop, so its errors pass as if we were not there.

use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::sync::OnceCell;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Oid, PlannerInfo, RelOptInfo};
use rustc_hash::FxHashMap;

use super::index_path::{IndexCost, IndexPath};
use super::join::Join;
use super::pathlist::BaseRelPaths;
use super::rel::Rel;
use super::root::{RangeTblEntry, Root};
use super::upper::UpperRel;
use super::{hook_time, recorder};
use crate::pg::base::backend_local::BackendLocal;
use crate::pg::base::error_boundary::in_hook;
use crate::pg::base::list::items;
use crate::pg::catalog::distinct::StatsOverride;

/// What the hooks call, in the order in which a query meets them. Most are named after PostgreSQL's hook.
pub trait PlannerHooks {
    /// Called once a user's table is read from the catalogs. Returns whether to call `cost_index_scan` for it.
    fn get_relation_info(root: Root, rel: Rel) -> bool;

    /// Called before PostgreSQL looks up statistics for a column of a table or a subquery.
    fn get_relation_stats<'p>(root: Root<'p>, rte: RangeTblEntry<'p>, attnum: i16)
    -> StatsOverride;

    /// Called in place of an index's `amcostestimate`.
    fn cost_index_scan<'p>(
        root: Root<'p>,
        rel: Rel<'p>,
        path: IndexPath,
        amcostestimate: impl FnOnce() -> IndexCost,
    ) -> IndexCost;

    fn set_rel_pathlist<'p>(root: Root<'p>, rel: Rel<'p>, paths: &mut BaseRelPaths);

    fn set_join_pathlist(join: Join);

    fn create_upper_paths(upper: UpperRel);

    /// Whether a statement whose generic plan was refused is to go on getting custom plans; see [`super::plan_cache`].
    fn keeps_custom_plans() -> bool;

    /// Called after another method has failed, to leave the rest of the query level to PostgreSQL.
    fn fall_back(root: Root);
}

struct PreviousHooks {
    info: pg_sys::get_relation_info_hook_type,
    stats: pg_sys::get_relation_stats_hook_type,
    rel: pg_sys::set_rel_pathlist_hook_type,
    join: pg_sys::set_join_pathlist_hook_type,
    upper: pg_sys::create_upper_paths_hook_type,
}

static PREVIOUS: OnceCell<PreviousHooks> = OnceCell::new();
/// The memory context of the planning that our hooks leave alone, if there is one.
static BYPASSED: AtomicPtr<pg_sys::MemoryContextData> = AtomicPtr::new(null_mut());
/// Each index access method's `amcostestimate`, as it was first seen.
static COST_FUNCTIONS: BackendLocal<FxHashMap<Oid, pg_sys::amcostestimate_function>> =
    BackendLocal::new();

pub fn install<P: PlannerHooks>() {
    // SAFETY: only the backend's own thread uses the hook variables.
    PREVIOUS.get_or_init(|| unsafe {
        PreviousHooks {
            info: (&raw mut pg_sys::get_relation_info_hook).replace(Some(relation_info::<P>)),
            stats: (&raw mut pg_sys::get_relation_stats_hook).replace(Some(relation_stats::<P>)),
            rel: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(rel_paths::<P>)),
            join: (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_paths::<P>)),
            upper: (&raw mut pg_sys::create_upper_paths_hook).replace(Some(upper_paths::<P>)),
        }
    });
}

/// Runs a planning, without our hooks if `is_bypassed`. An error leaves the bypass on, so a planning that needs
/// the hooks must come through here too.
#[inline]
pub(in crate::pg) fn bypassed_if<T>(is_bypassed: bool, plan: impl FnOnce() -> T) -> T {
    // SAFETY: only reads the global.
    let memory = unsafe { pg_sys::CurrentMemoryContext };
    let outer = BYPASSED.load(Relaxed);
    BYPASSED.store(if is_bypassed { memory } else { null_mut() }, Relaxed);
    let planned = plan();
    BYPASSED.store(outer, Relaxed);
    planned
}

/// # Safety
/// `root` must be a hook's argument.
#[inline]
unsafe fn is_bypassed(root: *mut PlannerInfo) -> bool {
    // SAFETY: the caller's promise.
    let memory = unsafe { (*root).planner_cxt };
    !memory.is_null() && memory == BYPASSED.load(Relaxed)
}

/// Runs our part of a hook, unless it is bypassed. After a failure of our own, calls `fall_back` and returns `None`.
///
/// # Safety
/// `root` must be the hook's argument, and the hook's frame must have nothing to drop.
#[inline]
unsafe fn guarded<P: PlannerHooks, T>(
    root: *mut PlannerInfo,
    work: impl FnOnce(Root) -> T,
) -> Option<T> {
    // SAFETY: the caller's promise.
    unsafe { (!is_bypassed(root)).then(|| enter::<P, T>(root, work))? }
}

/// # Safety
/// As for [`guarded`].
#[inline(never)]
unsafe fn enter<P: PlannerHooks, T>(
    root: *mut PlannerInfo,
    work: impl FnOnce(Root) -> T,
) -> Option<T> {
    // SAFETY: the caller's promise. `work` must accept any lifetime, so it cannot keep the `Root`.
    unsafe {
        let root = Root::from_raw(root);
        let result = hook_time::timed(|| in_hook(|| work(root)));
        if result.is_none() {
            in_hook(|| P::fall_back(root));
        }
        result
    }
}

/// # Safety
/// Only PostgreSQL may call this, as `get_relation_info_hook`.
unsafe extern "C-unwind" fn relation_info<P: PlannerHooks>(
    root: *mut PlannerInfo,
    relation: Oid,
    is_parent: bool,
    rel: *mut RelOptInfo,
) {
    // SAFETY: `rel` is a relation of `root`, and its indexes have been filled in but not yet used.
    unsafe {
        if let Some(previous) = PREVIOUS.get().and_then(|hooks| hooks.info) {
            previous(root, relation, is_parent, rel);
        }
        if relation.to_u32() >= pg_sys::FirstNormalObjectId {
            guarded::<P, _>(root, |root| {
                if P::get_relation_info(root, Rel::from_raw(root.raw(), rel)) {
                    items((*rel).indexlist).for_each(|index| wrap_cost_function::<P>(&mut *index));
                }
            });
        }
    }
}

/// Has an index costed through [`index_cost`], unless its cost function is not its access method's usual one.
fn wrap_cost_function<P: PlannerHooks>(index: &mut pg_sys::IndexOptInfo) {
    // SAFETY: this is the field's true type, which PostgreSQL before 17 declares without its arguments.
    let field: &mut pg_sys::amcostestimate_function =
        unsafe { &mut *(&raw mut index.amcostestimate).cast() };
    if let Some(own) = *field
        && let Some(usual) =
            COST_FUNCTIONS.with(|known| *known.entry(index.relam).or_insert(*field))
        && std::ptr::fn_addr_eq(usual, own)
    {
        *field = Some(index_cost::<P>);
    }
}

/// # Safety
/// Only PostgreSQL may call this, as an index's `amcostestimate`.
#[allow(clippy::too_many_arguments, reason = "the signature is PostgreSQL's")]
unsafe extern "C-unwind" fn index_cost<P: PlannerHooks>(
    root: *mut PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup: *mut f64,
    total: *mut f64,
    selec: *mut f64,
    corr: *mut f64,
    pages: *mut f64,
) {
    // SAFETY: `cost_index` passes a path that has its index and relation, and outputs that the usual function fills.
    // Inside `guarded`, that function's errors are turned into panics, so that our destructors run.
    unsafe {
        let relam = (*(*path).indexinfo).relam;
        let usual = COST_FUNCTIONS.with(|known| *known.get(&relam)?);
        let usual_cost = || {
            if let Some(usual) = usual {
                usual(root, path, loops, startup, total, selec, corr, pages);
            }
            IndexCost {
                startup: *startup,
                total: *total,
                selectivity: *selec,
            }
        };
        let cost = guarded::<P, _>(root, |root| {
            let rel = root.with_planner_lifetime(Rel::from_raw(root.raw(), (*path).path.parent));
            let amcostestimate = || pg_guard_ffi_boundary(usual_cost);
            P::cost_index_scan(root, rel, IndexPath::from_raw(path), amcostestimate)
        });
        let cost = cost.unwrap_or_else(usual_cost);
        (*total, *selec) = (cost.total, cost.selectivity);
    }
}

/// # Safety
/// Only PostgreSQL may call this, as `get_relation_stats_hook`.
unsafe extern "C-unwind" fn relation_stats<P: PlannerHooks>(
    root: *mut PlannerInfo,
    rte: *mut pg_sys::RangeTblEntry,
    attnum: pg_sys::AttrNumber,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    let previous = PREVIOUS.get().and_then(|hooks| hooks.stats);
    // SAFETY: a range table entry lasts as long as the planning, and `data` is the hook's own output.
    unsafe {
        if previous.is_some_and(|previous| previous(root, rte, attnum, data)) {
            return true;
        }
        let is_answered = guarded::<P, _>(root, |root| {
            let stats = P::get_relation_stats(root, RangeTblEntry::from_raw(rte), attnum);
            stats.answer(attnum, data)
        });
        is_answered == Some(true)
    }
}

/// # Safety
/// Only PostgreSQL may call this, as `set_rel_pathlist_hook`.
unsafe extern "C-unwind" fn rel_paths<P: PlannerHooks>(
    root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    rti: pg_sys::Index,
    rte: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: `rel` is a base relation of `root`, and its paths are lent only until the previous hook may add more.
    unsafe {
        // Ours goes first, so that the paths that other extensions add start from the learned rows.
        guarded::<P, _>(root, |root| {
            recorder::record_root(root);
            let rel = root.with_planner_lifetime(Rel::from_raw(root.raw(), rel));
            P::set_rel_pathlist(root, rel, &mut BaseRelPaths::new(root, rel));
        });
        if let Some(previous) = PREVIOUS.get().and_then(|hooks| hooks.rel) {
            previous(root, rel, rti, rte);
        }
    }
}

/// # Safety
/// Only PostgreSQL may call this, as `set_join_pathlist_hook`.
unsafe extern "C-unwind" fn join_paths<P: PlannerHooks>(
    root: *mut PlannerInfo,
    joinrel: *mut RelOptInfo,
    outer: *mut RelOptInfo,
    inner: *mut RelOptInfo,
    join_type: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    // SAFETY: the three relations and `extra` last through this call, and the `Join` is lent for no longer.
    unsafe {
        guarded::<P, _>(root, |root| {
            let (first_hook, search_hook) =
                (pg_sys::set_join_pathlist_hook, pg_sys::join_search_hook);
            let is_ours = |hook| hook as *const () == join_paths::<P> as *const ();
            let has_passed_another_hook = !first_hook.is_some_and(is_ours) || search_hook.is_some();
            let rels = [joinrel, outer, inner].map(|rel| Rel::from_raw(root.raw(), rel));
            if let Some(join) = Join::new(root, rels, join_type, &*extra, has_passed_another_hook) {
                recorder::record_join(join);
                P::set_join_pathlist(join);
            }
        });
        if let Some(previous) = PREVIOUS.get().and_then(|hooks| hooks.join) {
            previous(root, joinrel, outer, inner, join_type, extra);
        }
    }
}

/// # Safety
/// Only PostgreSQL may call this, as `create_upper_paths_hook`.
unsafe extern "C-unwind" fn upper_paths<P: PlannerHooks>(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut std::ffi::c_void,
) {
    // SAFETY: both relations last through this call, and the `UpperRel` is lent for no longer.
    unsafe {
        if !is_bypassed(root)
            && let Some(upper) = UpperRel::new(Root::from_raw(root), stage, input, output, extra)
        {
            guarded::<P, _>(root, |_| {
                P::create_upper_paths(upper);
                recorder::record_upper(upper);
            });
        }
        if let Some(previous) = PREVIOUS.get().and_then(|hooks| hooks.upper) {
            previous(root, stage, input, output, extra);
        }
    }
}
