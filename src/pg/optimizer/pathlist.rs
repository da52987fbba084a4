//! A relation's lists of paths, while its own hook runs.
//!
//! `add_path` frees the paths that a new one dominates, and a finished relation may still list freed ones. So only a
//! hook hands out a [`Pathlist`], and a method that adds paths takes `&mut self`, which ends every borrow of a path.

use std::ptr::null_mut;

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

use super::path::Path;
use super::rel::Rel;
use super::root::Root;
use crate::pg::base::list::list_of;

/// The paths that have been built for a relation. None of them is freed during `'h`.
#[derive(Clone, Copy)]
pub struct Pathlist<'h>(Rel<'h>);

/// A base relation's paths in `set_rel_pathlist_hook`, where index paths can be added to them.
pub struct BaseRelPaths<'h> {
    root: *mut pg_sys::PlannerInfo,
    rel: Rel<'h>,
}

impl<'h> Pathlist<'h> {
    /// # Safety
    /// The relation's paths must all be allocated, and nothing may add to them during `'h`.
    pub(super) unsafe fn of(rel: Rel<'h>) -> Self {
        Self(rel)
    }

    /// Returns the paths that are not partial, parameterised ones included.
    pub fn complete(self) -> impl Iterator<Item = Path<'h>> + Clone {
        // SAFETY: the promise made to `of`.
        unsafe { Path::list(self.0.get().pathlist) }
    }

    pub fn partial(self) -> impl Iterator<Item = Path<'h>> + Clone {
        // SAFETY: the promise made to `of`.
        unsafe { Path::list(self.0.get().partial_pathlist) }
    }

    /// Returns the paths that are not partial and need no other relation.
    pub fn unparameterised(self) -> impl Iterator<Item = Path<'h>> + Clone {
        self.complete().filter(|path| !path.is_parameterised())
    }

    /// Returns the paths that need no other relation, partial ones included.
    pub fn unparameterised_with_partial(self) -> impl Iterator<Item = Path<'h>> + Clone {
        self.complete()
            .chain(self.partial())
            .filter(|path| !path.is_parameterised())
    }

    /// Returns the unparameterised path of least total cost.
    pub fn cheapest(self) -> Option<Path<'h>> {
        self.unparameterised()
            .min_by(|left, right| left.total_cost().total_cmp(&right.total_cost()))
    }

    /// Sets each path's rows from those that the relation and its parameterisations now have.
    pub fn update_rows(self) {
        self.complete().for_each(|path| path.update_rows(false));
        self.partial().for_each(|path| path.update_rows(true));
        // A partial path must not become dominated; see `BaseRelPaths::drop_dominated_partial_paths`.
        self.complete().for_each(Path::charge_for_rows);
    }

    /// Gives the unparameterised paths rows that may be less than one, for an Append to add up. The planner does not
    /// expect that of a join's input, so nothing changes if partitionwise joins are enabled.
    pub fn set_fractional_rows(self, rows: f64) {
        // PostgreSQL 18 divides by the rows of an ordered Append's child.
        const MIN_ROWS: f64 = 1e-6;
        // SAFETY: settings change only on this thread.
        if !unsafe { pg_sys::enable_partitionwise_join } {
            self.unparameterised()
                .for_each(|path| path.set_rows(rows.max(MIN_ROWS)));
        }
    }

    /// Raises fractional rows to one in these paths and all their inputs, since EXPLAIN would show them as zero.
    /// Every Append must have added up its children by now.
    pub fn round_up_fractional_rows(self) {
        let mut pending: Vec<_> = self.complete().chain(self.partial()).collect();
        while let Some(path) = pending.pop() {
            if path.rows() > 0.0 {
                path.set_rows(path.rows().max(1.0));
            }
            pending.extend(path.subpaths());
        }
    }
}

impl<'h> BaseRelPaths<'h> {
    /// # Safety
    /// These must be the arguments of a call of `set_rel_pathlist_hook`, and `'h` must end with it.
    pub(super) unsafe fn new(root: Root, rel: Rel<'h>) -> Self {
        Self {
            root: root.raw(),
            rel,
        }
    }

    pub fn list(&self) -> Pathlist<'_> {
        // SAFETY: adding a path takes `&mut self`.
        unsafe { Pathlist::of(self.rel) }
    }

    /// Builds a table's index paths again, so that those which lost to a path whose cost has since risen can compete.
    pub fn add_index_paths(&mut self) {
        // SAFETY: this hook may add paths, and no `Path` is borrowed.
        unsafe { pg_sys::create_index_paths(self.root, self.rel.raw()) }
    }

    /// Costs each bitmap scan that combines indexes for at least the table's rows, since PostgreSQL takes the indexes'
    /// conditions to be independent. The sequential scan, which may have lost to such a path, then competes again.
    pub fn recost_combined_bitmaps(&mut self) {
        let (root, rel) = (self.root, self.rel.raw());
        let min_selectivity = (self.rel.rows() / self.rel.tuples().max(1.0)).min(1.0);
        let mut is_raised = false;
        // SAFETY: each cast follows the tag, and both kinds of combination have the same fields. This hook may add paths.
        unsafe {
            for path in self.list().unparameterised_with_partial() {
                if path.get().type_ != NodeTag::T_BitmapHeapPath {
                    continue;
                }
                let bitmap = (*path.raw().cast::<pg_sys::BitmapHeapPath>()).bitmapqual;
                if matches!(
                    (*bitmap).type_,
                    NodeTag::T_BitmapAndPath | NodeTag::T_BitmapOrPath
                ) {
                    let selectivity =
                        &mut (*bitmap.cast::<pg_sys::BitmapAndPath>()).bitmapselectivity;
                    is_raised |= *selectivity < min_selectivity;
                    *selectivity = selectivity.max(min_selectivity);
                    pg_sys::cost_bitmap_heap_scan(path.raw(), root, rel, null_mut(), bitmap, 1.0);
                }
            }
            if is_raised {
                pg_sys::add_path(
                    rel,
                    pg_sys::create_seqscan_path(root, rel, (*rel).lateral_relids, 0),
                );
            }
        }
    }

    /// Compares the partial paths again after their costs have changed. The planner adds them to a later relation too,
    /// which would free a dominated one although a Gather reads it by then.
    pub fn drop_dominated_partial_paths(&mut self) {
        let (rel, paths): (_, Vec<_>) = (
            self.rel.raw(),
            self.list().partial().map(Path::raw).collect(),
        );
        if paths.len() > 1 {
            // SAFETY: this hook may remove paths, nothing reads a partial one yet, and no `Path` is borrowed.
            unsafe {
                (*rel).partial_pathlist = null_mut();
                paths
                    .into_iter()
                    .for_each(|path| pg_sys::add_partial_path(rel, path));
            }
        }
    }

    /// Replaces a plain table's parameterised index paths with new ones, costed by the outer relations' current rows.
    pub fn rebuild_parameterised_index_paths(&mut self) {
        let is_rebuilt = |path: &Path| {
            path.is_parameterised()
                && matches!(
                    path.get().type_,
                    NodeTag::T_IndexPath | NodeTag::T_BitmapHeapPath
                )
        };
        let kept = list_of(
            self.list()
                .complete()
                .filter(|path| !is_rebuilt(path))
                .map(Path::raw),
        );
        // SAFETY: this hook may remove paths, and the new list keeps the order by cost.
        unsafe { (*self.rel.raw()).pathlist = kept };
        self.add_index_paths();
    }
}
