//! The planner's hooks and the cache's callbacks. Each calls the hook before it, and then us.
//!
//! SAFETY, for this whole file: PostgreSQL passes valid pointers; an earlier hook runs inside the
//! guard, so that its errors unwind our frames; the statics are written once, at load.

use std::cell::RefCell;

use pgrx::pg_guard;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use super::join::Join;
use super::path::{IndexCost, IndexScan};
use super::rel::{Rel, Root};
use super::{Oid, items};
use crate::{planner, store};

static mut RELATION_INFO: pg_sys::get_relation_info_hook_type = None;
static mut RELATION_STATS: pg_sys::get_relation_stats_hook_type = None;
static mut REL_PATHS: pg_sys::set_rel_pathlist_hook_type = None;
static mut JOIN_PATHS: pg_sys::set_join_pathlist_hook_type = None;

thread_local! {
    /// Each access method's own cost function.
    static INDEX_COSTS: RefCell<Vec<(Oid, pg_sys::amcostestimate_function)>> = const { RefCell::new(Vec::new()) };
}

pub fn install() {
    unsafe {
        RELATION_INFO = (&raw mut pg_sys::get_relation_info_hook).replace(Some(relation_info));
        RELATION_STATS = (&raw mut pg_sys::get_relation_stats_hook).replace(Some(relation_stats));
        REL_PATHS = (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(rel_paths));
        JOIN_PATHS = (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_paths));
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), 0.into());
        pg_sys::CacheRegisterSyscacheCallback(
            pg_sys::SysCacheIdentifier::STATRELATTINH as i32,
            Some(statistics_changed),
            0.into(),
        );
        pg_sys::CacheRegisterSyscacheCallback(
            pg_sys::SysCacheIdentifier::ENUMOID as i32,
            Some(enum_changed),
            0.into(),
        );
        #[cfg(feature = "pg18")]
        super::explain_option::install();
        pg_sys::MarkGUCPrefixReserved(c"monom".as_ptr());
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn relation_changed(_argument: pg_sys::Datum, relation: Oid) {
    store::cache::forget(Some(relation).filter(|&oid| oid != Oid::INVALID));
}

#[pg_guard]
unsafe extern "C-unwind" fn statistics_changed(_argument: pg_sys::Datum, _cache: i32, _hash: u32) {
    store::cache::count_new_statistics();
}

#[pg_guard]
unsafe extern "C-unwind" fn enum_changed(_argument: pg_sys::Datum, _cache: i32, _hash: u32) {
    store::cache::forget(None);
}

#[pg_guard]
unsafe extern "C-unwind" fn relation_info(
    root: *mut pg_sys::PlannerInfo,
    relation: Oid,
    is_parent: bool,
    rel: *mut pg_sys::RelOptInfo,
) {
    unsafe {
        if let Some(before) = RELATION_INFO {
            pg_guard_ffi_boundary(|| before(root, relation, is_parent, rel));
        }
        if relation.to_u32() >= pg_sys::FirstNormalObjectId
            && planner::relation_added(Root(root), Rel(rel))
        {
            items::<pg_sys::IndexOptInfo>((*rel).indexlist).for_each(|index| wrap(&mut *index));
        }
    }
}

/// An index whose cost function is not its access method's usual one is left alone.
fn wrap(index: &mut pg_sys::IndexOptInfo) {
    // PostgreSQL before 17 declares the field without its arguments.
    let field: *mut pg_sys::amcostestimate_function = (&raw mut index.amcostestimate).cast();
    let Some(own) = (unsafe { *field }) else {
        return;
    };
    INDEX_COSTS.with_borrow_mut(|known| {
        if known.iter().all(|(method, _)| *method != index.relam) {
            known.push((index.relam, Some(own)));
        }
        if known.iter().any(|(method, usual)| {
            *method == index.relam && usual.is_some_and(|usual| std::ptr::fn_addr_eq(usual, own))
        }) {
            unsafe { *field = Some(index_cost) };
        }
    });
}

#[pg_guard]
#[allow(clippy::too_many_arguments, reason = "the signature is PostgreSQL's")]
unsafe extern "C-unwind" fn index_cost(
    root: *mut pg_sys::PlannerInfo,
    path: *mut pg_sys::IndexPath,
    loops: f64,
    startup: *mut f64,
    total: *mut f64,
    selectivity: *mut f64,
    correlation: *mut f64,
    pages: *mut f64,
) {
    unsafe {
        let method: Oid = (*(*path).indexinfo).relam;
        let own = INDEX_COSTS.with_borrow(|known| known.iter().find(|(own, _)| *own == method)?.1);
        let own = own.expect("only indexes of known access methods are wrapped");
        let cost: IndexCost = planner::cost_index_scan(Root(root), IndexScan(path), || {
            pg_guard_ffi_boundary(|| {
                own(
                    root,
                    path,
                    loops,
                    startup,
                    total,
                    selectivity,
                    correlation,
                    pages,
                )
            });
            IndexCost {
                total: *total,
                selectivity: *selectivity,
            }
        });
        (*total, *selectivity) = (cost.total, cost.selectivity);
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn relation_stats(
    root: *mut pg_sys::PlannerInfo,
    entry: *mut pg_sys::RangeTblEntry,
    number: pg_sys::AttrNumber,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    unsafe {
        // Some callers leave `data` uninitialised, so it is only passed on. Saying that it has been
        // filled in leaves the column without statistics.
        let is_needless: bool = planner::size_begun(Root(root), |rel| {
            std::ptr::eq(Root(root).raw_entry(rel), entry)
        });
        RELATION_STATS
            .is_some_and(|before| pg_guard_ffi_boundary(|| before(root, entry, number, data)))
            || is_needless
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn rel_paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    unsafe {
        // Ours first, so that the paths that other extensions add start from the learned rows.
        super::plan::observe(Root(root));
        planner::paths_built(Root(root), Rel(rel));
        if let Some(before) = REL_PATHS {
            pg_guard_ffi_boundary(|| before(root, rel, number, entry));
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn join_paths(
    root: *mut pg_sys::PlannerInfo,
    result: *mut pg_sys::RelOptInfo,
    outer: *mut pg_sys::RelOptInfo,
    inner: *mut pg_sys::RelOptInfo,
    kind: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    unsafe {
        planner::join_built(Root(root), || {
            Join::new(Root(root), Rel(result), [Rel(outer), Rel(inner)], &*extra)
        });
        if let Some(before) = JOIN_PATHS {
            pg_guard_ffi_boundary(|| before(root, result, outer, inner, kind, extra));
        }
    }
}
