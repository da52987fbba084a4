//! The planner's hooks. Each calls both the hook that was there before it and a [`Planner`].
//!
//! SAFETY, for this whole file: PostgreSQL passes valid pointers. The earlier hook is called from a
//! frame with nothing to drop, so its errors pass as if we were not there.

use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use pgrx::pg_sys::Oid;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;

use super::index_path::{IndexCost, IndexPath};
use super::join::Join;
use super::pathlist::BaseRelPaths;
use super::recorder;
use super::rel::Rel;
use super::root::{RangeTblEntry, Root};
use super::upper::UpperRel;
use crate::pg::base::backend_local::BackendLocal;
use crate::pg::base::error_boundary;
use crate::pg::base::list::items;
use crate::pg::catalog::distinct::StatsOverride;

/// What the hooks call, in the order in which a query meets them.
pub trait PlannerHooks {
    /// The planner has read a user's table from the catalogs. Gives whether to cost its index scans.
    fn get_relation_info(root: Root, rel: Rel) -> bool;

    /// PostgreSQL is about to look up statistics for a column of a table or a subquery.
    fn get_relation_stats<'p>(
        root: Root<'p>,
        entry: RangeTblEntry<'p>,
        number: i16,
    ) -> StatsOverride;

    /// `cost` gives PostgreSQL's own.
    fn cost_index_scan<'p>(
        root: Root<'p>,
        rel: Rel<'p>,
        scan: IndexPath,
        cost: impl FnOnce() -> IndexCost,
    ) -> IndexCost;

    fn set_rel_pathlist<'p>(root: Root<'p>, rel: Rel<'p>, paths: &mut BaseRelPaths);

    fn set_join_pathlist(join: Join);

    fn create_upper_paths(upper: UpperRel);

    /// One of the others has failed, and the rest of the level is PostgreSQL's to estimate.
    fn fall_back(root: Root);
}

struct Previous {
    relation_info: pg_sys::get_relation_info_hook_type,
    relation_stats: pg_sys::get_relation_stats_hook_type,
    rel_paths: pg_sys::set_rel_pathlist_hook_type,
    join_paths: pg_sys::set_join_pathlist_hook_type,
    upper_paths: pg_sys::create_upper_paths_hook_type,
}

type JoinPathsHook = unsafe extern "C-unwind" fn(
    *mut pg_sys::PlannerInfo,
    *mut pg_sys::RelOptInfo,
    *mut pg_sys::RelOptInfo,
    *mut pg_sys::RelOptInfo,
    pg_sys::JoinType::Type,
    *mut pg_sys::JoinPathExtraData,
);

struct AccessMethod {
    oid: Oid,
    cost_function: pg_sys::amcostestimate_function,
}

static PREVIOUS: OnceCell<Previous> = OnceCell::new();
static ACCESS_METHODS: BackendLocal<Vec<AccessMethod>> = BackendLocal::new();

pub fn install<P: PlannerHooks>() {
    PREVIOUS.get_or_init(|| unsafe {
        Previous {
            relation_info: (&raw mut pg_sys::get_relation_info_hook)
                .replace(Some(relation_info::<P>)),
            relation_stats: (&raw mut pg_sys::get_relation_stats_hook)
                .replace(Some(relation_stats::<P>)),
            rel_paths: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(rel_paths::<P>)),
            join_paths: (&raw mut pg_sys::set_join_pathlist_hook).replace(Some(join_paths::<P>)),
            upper_paths: (&raw mut pg_sys::create_upper_paths_hook).replace(Some(upper_paths::<P>)),
        }
    });
}

/// Runs our part of a hook. If that fails, PostgreSQL's estimates stand.
#[inline]
unsafe fn ours<P: PlannerHooks, T>(root: Root, work: impl FnOnce() -> T) -> Option<T> {
    unsafe {
        let result = error_boundary::in_planner_hook(work);
        if result.is_none() {
            error_boundary::in_planner_hook(|| P::fall_back(root));
        }
        result
    }
}

unsafe extern "C-unwind" fn relation_info<P: PlannerHooks>(
    root: *mut pg_sys::PlannerInfo,
    relation: Oid,
    is_parent: bool,
    rel: *mut pg_sys::RelOptInfo,
) {
    unsafe {
        if let Some(previous) = PREVIOUS.get().and_then(|previous| previous.relation_info) {
            previous(root, relation, is_parent, rel);
        }
        if relation.to_u32() >= pg_sys::FirstNormalObjectId {
            ours::<P, _>(Root::from_raw(root), || {
                if P::get_relation_info(Root::from_raw(root), Rel::from_raw(root, rel)) {
                    items((*rel).indexlist).for_each(|index| wrap_cost_function::<P>(index));
                }
            });
        }
    }
}

fn usual_cost_function(method: Oid) -> pg_sys::amcostestimate_function {
    ACCESS_METHODS.with(|methods| {
        methods
            .iter()
            .find(|known| known.oid == method)?
            .cost_function
    })
}

/// An index whose cost function is not its access method's usual one is left alone.
unsafe fn wrap_cost_function<P: PlannerHooks>(index: *mut pg_sys::IndexOptInfo) {
    unsafe {
        // PostgreSQL before 17 declares the field without its arguments.
        let field = (&raw mut (*index).amcostestimate).cast::<pg_sys::amcostestimate_function>();
        let (Some(function), oid) = (*field, (*index).relam) else {
            return;
        };
        let usual = usual_cost_function(oid).unwrap_or_else(|| {
            ACCESS_METHODS.with(|methods| {
                methods.push(AccessMethod {
                    oid,
                    cost_function: Some(function),
                })
            });
            function
        });
        if std::ptr::fn_addr_eq(usual, function) {
            *field = Some(index_cost::<P>);
        }
    }
}

#[allow(clippy::too_many_arguments, reason = "the signature is PostgreSQL's")]
unsafe extern "C-unwind" fn index_cost<P: PlannerHooks>(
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
        let usual = usual_cost_function((*(*path).indexinfo).relam);
        let cost_as_usual = || {
            if let Some(usual) = usual {
                usual(
                    root,
                    path,
                    loops,
                    startup,
                    total,
                    selectivity,
                    correlation,
                    pages,
                );
            }
            IndexCost {
                total: *total,
                selectivity: *selectivity,
            }
        };
        let cost_with_model = || {
            let rel = Root::from_raw(root).keep(Rel::from_raw(root, (*path).path.parent));
            P::cost_index_scan(Root::from_raw(root), rel, IndexPath::from_raw(path), || {
                pg_guard_ffi_boundary(cost_as_usual)
            })
        };
        let cost =
            ours::<P, _>(Root::from_raw(root), cost_with_model).unwrap_or_else(cost_as_usual);
        (*total, *selectivity) = (cost.total, cost.selectivity);
    }
}

unsafe extern "C-unwind" fn relation_stats<P: PlannerHooks>(
    root: *mut pg_sys::PlannerInfo,
    entry: *mut pg_sys::RangeTblEntry,
    number: pg_sys::AttrNumber,
    data: *mut pg_sys::VariableStatData,
) -> bool {
    unsafe {
        let previous = PREVIOUS.get().and_then(|previous| previous.relation_stats);
        if previous.is_some_and(|previous| previous(root, entry, number, data)) {
            return true;
        }
        let answer = || {
            P::get_relation_stats(Root::from_raw(root), RangeTblEntry::from_raw(entry), number)
                .answer(number, data)
        };
        ours::<P, _>(Root::from_raw(root), answer) == Some(true)
    }
}

unsafe extern "C-unwind" fn rel_paths<P: PlannerHooks>(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    number: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    unsafe {
        // Ours first, so that the paths that other extensions add start from the learned rows.
        ours::<P, _>(Root::from_raw(root), || {
            recorder::record_root(Root::from_raw(root));
            let rel = Root::from_raw(root).keep(Rel::from_raw(root, rel));
            P::set_rel_pathlist(
                Root::from_raw(root),
                rel,
                &mut BaseRelPaths::new(Root::from_raw(root), rel),
            );
        });
        if let Some(previous) = PREVIOUS.get().and_then(|previous| previous.rel_paths) {
            previous(root, rel, number, entry);
        }
    }
}

unsafe extern "C-unwind" fn join_paths<P: PlannerHooks>(
    root: *mut pg_sys::PlannerInfo,
    result: *mut pg_sys::RelOptInfo,
    outer: *mut pg_sys::RelOptInfo,
    inner: *mut pg_sys::RelOptInfo,
    kind: pg_sys::JoinType::Type,
    extra: *mut pg_sys::JoinPathExtraData,
) {
    unsafe {
        ours::<P, _>(Root::from_raw(root), || {
            let is_first_hook = pg_sys::set_join_pathlist_hook
                .is_some_and(|hook| std::ptr::fn_addr_eq(hook, join_paths::<P> as JoinPathsHook));
            let has_passed_another_hook = !is_first_hook || { pg_sys::join_search_hook }.is_some();
            let [result, outer, inner] = [result, outer, inner].map(|rel| Rel::from_raw(root, rel));
            // A join of partitions keeps PostgreSQL's estimate.
            if !result.is_base_or_join() {
                return;
            }
            let join = Join::new(
                Root::from_raw(root),
                result,
                outer,
                inner,
                &*extra,
                has_passed_another_hook,
            );
            recorder::record_join(join);
            P::set_join_pathlist(join);
        });
        if let Some(previous) = PREVIOUS.get().and_then(|previous| previous.join_paths) {
            previous(root, result, outer, inner, kind, extra);
        }
    }
}

unsafe extern "C-unwind" fn upper_paths<P: PlannerHooks>(
    root: *mut pg_sys::PlannerInfo,
    kind: pg_sys::UpperRelationKind::Type,
    input: *mut pg_sys::RelOptInfo,
    output: *mut pg_sys::RelOptInfo,
    extra: *mut std::ffi::c_void,
) {
    unsafe {
        if let Some(upper) = UpperRel::new(
            Root::from_raw(root),
            kind,
            input,
            Rel::from_raw(root, output),
        ) {
            ours::<P, _>(upper.root, || {
                P::create_upper_paths(upper);
                recorder::record_upper(upper);
            });
        }
        if let Some(previous) = PREVIOUS.get().and_then(|previous| previous.upper_paths) {
            previous(root, kind, input, output, extra);
        }
    }
}
