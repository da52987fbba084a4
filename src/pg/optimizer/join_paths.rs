//! Building a join's paths again, with other inputs to their costs.
//!
//! The hook comes after PostgreSQL has costed the paths for one pair of inputs, and has dropped those that lost. A path
//! that was costed too low has by then displaced better ones, so raising its cost would not be enough.

use std::marker::PhantomData;
use std::mem::MaybeUninit;

use pgrx::pg_sys::{self, NodeTag};

use super::join::Join;
use super::path::Path;
use super::restrict_info::RestrictInfo;
use super::rows::clamp_row_est;
use crate::pg::base::error_boundary::Finally;
use crate::pg::base::list::list_of;
use crate::pg::base::memory;

/// Has room for each kind of path that `add_paths_to_joinrel` builds.
#[derive(Clone, Copy)]
#[repr(C)]
union AnyJoinPath {
    nest_loop: pg_sys::NestPath,
    merge: pg_sys::MergePath,
    hash: pg_sys::HashPath,
}

/// Copies of one join's paths, since `add_path` frees those that it drops. It never frees their inputs.
#[derive(Default)]
pub struct SavedPaths<'p> {
    joinrel: usize,
    complete: Vec<MaybeUninit<AnyJoinPath>>,
    partial: Vec<MaybeUninit<AnyJoinPath>>,
    lifetime: PhantomData<*mut &'p ()>,
}

/// How the costing of a join's paths is to differ from PostgreSQL's.
#[derive(Default)]
pub struct JoinCosting<'p, 'h> {
    pub selectivity: Option<ClauseSelectivity<'p>>,
    pub scaled: Vec<ScaledProbe<'h>>,
    pub memoized: Vec<MemoizedProbe<'h>>,
    /// Whether a nested loop may repeat an inner side that is not parameterised only from a Materialize.
    pub materialises_inner: bool,
}

/// A probe to try in place of itself, with other rows and a multiple of its run cost.
pub struct ScaledProbe<'h> {
    pub probe: Path<'h>,
    pub rows: f64,
    pub cost_factor: f64,
}

/// A probe to try under a Memoize as well, with the rows that it returns for each outer row and for each cache miss.
pub struct MemoizedProbe<'h> {
    pub probe: Path<'h>,
    pub rows: f64,
    pub rows_per_miss: f64,
}

/// A selectivity to use in place of the one that a clause has cached.
#[derive(Clone, Copy)]
pub struct ClauseSelectivity<'p> {
    pub clause: RestrictInfo<'p>,
    pub selectivity: f64,
    /// Whether it is that of a semi or anti join: the fraction of the outer rows that have a match.
    pub is_for_semi_join: bool,
}

/// Returns the size of a path's struct, if it is of a kind that can be copied.
fn size_of_path(path: Path) -> Option<usize> {
    Some(match path.get().type_ {
        NodeTag::T_NestPath => size_of::<pg_sys::NestPath>(),
        NodeTag::T_MergePath => size_of::<pg_sys::MergePath>(),
        NodeTag::T_HashPath => size_of::<pg_sys::HashPath>(),
        NodeTag::T_IndexPath => size_of::<pg_sys::IndexPath>(),
        NodeTag::T_BitmapHeapPath => size_of::<pg_sys::BitmapHeapPath>(),
        NodeTag::T_AppendPath => size_of::<pg_sys::AppendPath>(),
        _ => return None,
    })
}

/// Copies a path, but not its inputs, into the current memory context.
fn copy(path: Path) -> Option<Path> {
    let size = size_of_path(path)?;
    // SAFETY: the path has that size. The copy is in the planner's memory, as `can_rebuild_paths` has checked.
    unsafe {
        let copy = pg_sys::palloc(size);
        copy.copy_from_nonoverlapping(path.raw().cast(), size);
        Some(Path::from_raw(copy.cast()))
    }
}

/// Copies a probe, and gives the copy other rows and a multiple of its run cost.
fn scaled_copy(probe: Path, rows: f64, cost_factor: f64) -> Option<Path> {
    let scaled = copy(probe)?;
    scaled.scale_run_cost(cost_factor);
    scaled.set_rows(clamp_row_est(rows));
    Some(scaled)
}

fn is_join(path: &Path) -> bool {
    path.join_inputs().is_some()
}

impl<'p, 'h> Join<'p, 'h> {
    /// Whether the join's paths can be saved and rebuilt. GEQO frees the joins that it only tries, and a foreign-data
    /// wrapper expects one call for each pair of inputs.
    pub fn can_rebuild_paths(self) -> bool {
        self.joinrel.get().fdwroutine.is_null()
            && memory::with_current(|memory| memory.id()) == self.root.memory().id()
    }

    /// Replaces `saved` with the join's present paths.
    pub fn save_paths(self, saved: &mut SavedPaths<'p>) {
        assert!(self.can_rebuild_paths());
        let by_value = |path: Path| {
            let mut slot = MaybeUninit::<AnyJoinPath>::uninit();
            let bytes = slot.as_mut_ptr().cast::<u8>();
            // SAFETY: the union has room for any join's path.
            unsafe { bytes.copy_from_nonoverlapping(path.raw().cast(), size_of_path(path)?) };
            Some(slot)
        };
        let paths = self.paths();
        saved.joinrel = self.joinrel.raw().addr();
        saved.complete.clear();
        saved.partial.clear();
        (saved.complete).extend(paths.complete().filter(is_join).filter_map(by_value));
        (saved.partial).extend(paths.partial().filter(is_join).filter_map(by_value));
    }

    /// Returns the inner side's paths that a nested loop would run for each row of this outer side.
    pub fn probes(self) -> impl Iterator<Item = Path<'h>> {
        // SAFETY: the inner side is finished, and these are the paths that the planner itself has just read.
        let paths = unsafe { Path::list(self.inner.get().cheapest_parameterized_paths) };
        paths.filter(move |&path| self.is_probe(path))
    }

    fn is_probe(self, path: Path) -> bool {
        let info = path.param_info();
        path.rows() > 0.0
            && info.is_some_and(|info| info.required_outer().is_subset(&self.outer.relids()))
    }

    /// Goes back to the paths that were saved after the previous pair of inputs, and builds this pair's again. Paths
    /// that something else has added stay, and no path that exists now is freed.
    pub fn rebuild_paths(self, earlier: &SavedPaths<'p>, costing: &JoinCosting<'p, 'h>) {
        assert!(self.can_rebuild_paths());
        let (joinrel, inner) = (self.joinrel.raw(), self.inner.raw());
        let restored = move |saved: &[MaybeUninit<AnyJoinPath>]| {
            let of_this_join = saved.iter().filter(|_| earlier.joinrel == joinrel.addr());
            // SAFETY: each slot starts with a whole path, whose inputs are still in the planner's memory.
            let paths = of_this_join.map(|slot| unsafe { Path::from_raw(slot.as_ptr() as *mut _) });
            list_of(paths.filter_map(copy).map(Path::raw))
        };
        let scaled = |path: Path<'h>| {
            let it = costing.scaled.iter().find(|it| it.probe == path)?;
            scaled_copy(path, it.rows, it.cost_factor)
        };
        let memoized = |it: &MemoizedProbe<'h>| {
            let rows = clamp_row_est(it.rows_per_miss);
            self.memoize(
                scaled_copy(it.probe, rows, rows / it.probe.rows())?,
                clamp_row_est(it.rows),
            )
        };
        // SAFETY: these are the arguments with which the planner has just made the same call. Each global and each
        // field that is changed for the call is restored, after an error too.
        unsafe {
            let (complete, partial) = ((*joinrel).pathlist, (*joinrel).partial_pathlist);
            let probes = (*inner).cheapest_parameterized_paths;
            let hook = (&raw mut pg_sys::set_join_pathlist_hook).replace(None);
            let cache = costing.selectivity.map(|replaced| {
                let clause = replaced.clause.raw();
                let field = match replaced.is_for_semi_join {
                    true => &raw mut (*clause).outer_selec,
                    false => &raw mut (*clause).norm_selec,
                };
                (field, field.replace(replaced.selectivity))
            });
            let _restore = Finally(move || {
                pg_sys::set_join_pathlist_hook = hook;
                (*inner).cheapest_parameterized_paths = probes;
                if let Some((field, selectivity)) = cache {
                    *field = selectivity;
                }
                if (*joinrel).pathlist.is_null() {
                    ((*joinrel).pathlist, (*joinrel).partial_pathlist) = (complete, partial);
                }
            });
            let is_kept = |path: &Path| !(costing.materialises_inner && path.is_costly_to_repeat());
            let new_probes = Path::list(probes)
                .filter(is_kept)
                .map(|path| scaled(path).unwrap_or(path));
            (*inner).cheapest_parameterized_paths = list_of(
                new_probes
                    .chain(costing.memoized.iter().filter_map(memoized))
                    .map(Path::raw),
            );
            (*joinrel).pathlist = restored(&earlier.complete);
            (*joinrel).partial_pathlist = restored(&earlier.partial);
            pg_sys::add_paths_to_joinrel(
                self.root.raw(),
                joinrel,
                self.outer.raw(),
                inner,
                self.path_type,
                self.sjinfo,
                self.clauses,
            );
            for (old, new) in [
                (complete, &raw mut (*joinrel).pathlist),
                (partial, &raw mut (*joinrel).partial_pathlist),
            ] {
                for other in Path::list(old).filter(|path| !is_join(path)) {
                    *new = pg_sys::lappend(*new, other.raw().cast());
                }
            }
        }
    }
}
