//! Changing the row counts of relations and of their paths, while those are being built.
//!
//! SAFETY, for this whole file: as in `rel.rs`. These are called only from the hook of the relation
//! that they change, when all the paths that it lists are alive.

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

use super::rel::{Clause, Rel, RelSet};
use super::root::Root;
use super::subpaths;
use crate::pg::base::error_boundary::Finally;
use crate::pg::base::list::{items, list_of};

/// Whole rows, at least one, as the planner requires.
pub fn clamp(rows: f64) -> f64 {
    if rows.is_nan() {
        1.0
    } else {
        rows.round_ties_even().clamp(1.0, 1e100)
    }
}

/// A way to scan a relation once for each row of others.
#[derive(Clone, Copy, PartialEq)]
pub struct Parameterisation(*mut pg_sys::ParamPathInfo);

impl Parameterisation {
    pub fn outer(self) -> RelSet {
        RelSet::from_raw(unsafe { (*self.0).ppi_req_outer })
    }

    pub fn clauses(self) -> impl Iterator<Item = Clause> + Clone {
        unsafe { items((*self.0).ppi_clauses) }.map(Clause)
    }

    pub fn rows(self) -> f64 {
        unsafe { (*self.0).ppi_rows }
    }

    pub fn set_rows(self, rows: f64) {
        unsafe { (*self.0).ppi_rows = clamp(rows) }
    }
}

impl Rel {
    pub fn set_rows(self, rows: f64) {
        unsafe { (*self.0).rows = clamp(rows) }
    }

    pub fn parameterisations(self) -> impl Iterator<Item = Parameterisation> {
        unsafe { items(self.get().ppilist) }.map(Parameterisation)
    }

    /// Gives the paths built so far the rows that the relation and its parameterisations now have.
    pub fn update_paths(self) {
        unsafe {
            items(self.get().pathlist).for_each(|path| update_rows(path, false));
            items(self.get().partial_pathlist).for_each(|path| update_rows(path, true));
        }
    }

    /// Gives its plain paths rows that may be a fraction, for an Append to add up. The planner does
    /// not expect that of a join's input, so nothing changes where partitions may be joined one by one.
    pub fn set_path_rows(self, rows: f64) {
        // PostgreSQL 18 divides by the rows of an ordered Append's child.
        const MIN_ROWS: f64 = 1e-6;
        let rows = rows.max(MIN_ROWS);
        unsafe {
            if !pg_sys::enable_partitionwise_join {
                let paths = items::<pg_sys::Path>(self.get().pathlist);
                paths
                    .filter(|&path| (*path).param_info.is_null())
                    .for_each(|path| (*path).rows = rows);
            }
        }
    }

    /// Gives one row to each path beneath the relation's that has a fraction of one, which EXPLAIN would
    /// show as none. Every Append must have added up its children by now.
    pub fn round_up_fractional_paths(self) {
        let lists = [self.get().pathlist, self.get().partial_pathlist];
        let tops = lists.into_iter().flat_map(|list| unsafe { items(list) });
        let mut pending: Vec<*mut pg_sys::Path> = tops.collect();
        while let Some(path) = pending.pop() {
            unsafe {
                if (*path).rows > 0.0 {
                    (*path).rows = (*path).rows.max(1.0);
                }
                pending.extend(subpaths::of(path));
            }
        }
    }

    /// Builds a plain table's parameterised index paths again, for the rows that the others now have.
    pub fn rebuild_parameterised_paths(self, root: Root) {
        unsafe {
            let is_rebuilt = |&path: &*mut pg_sys::Path| {
                !(*path).param_info.is_null()
                    && matches!(
                        (*path).type_,
                        NodeTag::T_IndexPath | NodeTag::T_BitmapHeapPath
                    )
            };
            (*self.0).pathlist =
                list_of(items(self.get().pathlist).filter(|path| !is_rebuilt(path)));
            pg_sys::create_index_paths(root.0, self.0);
        }
    }
}

unsafe fn update_rows(path: *mut pg_sys::Path, is_partial: bool) {
    let path = unsafe { &mut *path };
    let rows = unsafe {
        path.param_info
            .as_ref()
            .map_or((*path.parent).rows, |info| info.ppi_rows)
    };
    path.rows = if is_partial && path.parallel_workers > 0 {
        clamp(rows / parallel_divisor(path.parallel_workers))
    } else {
        rows
    };
}

/// How many processes' shares a partial plan's rows are, as `get_parallel_divisor` finds it.
pub(in crate::pg) fn parallel_divisor(workers: i32) -> f64 {
    let workers = f64::from(workers);
    let leader = if unsafe { pg_sys::parallel_leader_participation } {
        (1.0 - 0.3 * workers).max(0.0)
    } else {
        0.0
    };
    workers + leader
}

/// An index scan whose cost is being estimated.
#[derive(Clone, Copy)]
pub struct IndexScan(pub(in crate::pg) *mut pg_sys::IndexPath);

/// A clause of the query, as an index uses it.
#[derive(Clone, Copy)]
pub struct IndexClause(*mut pg_sys::IndexClause);

/// The selectivity that PostgreSQL is to take for one of an index's quals.
pub struct QualSelectivity {
    pub qual: Clause,
    /// `None` hides the qual, so that it is not paired with the other end of its range.
    pub selectivity: Option<f64>,
}

impl IndexClause {
    pub fn source(self) -> Clause {
        Clause(unsafe { (*self.0).rinfo })
    }

    pub fn column(self) -> i16 {
        unsafe { (*self.0).indexcol }
    }

    pub fn quals(self) -> impl Iterator<Item = Clause> {
        unsafe { items((*self.0).indexquals) }.map(Clause)
    }
}

impl IndexScan {
    pub fn rel(self) -> Rel {
        Rel(unsafe { (*self.0).path.parent })
    }

    pub fn parameterisation(self) -> Option<Parameterisation> {
        let info = unsafe { (*self.0).path.param_info };
        (!info.is_null()).then_some(Parameterisation(info))
    }

    /// In the order of the index's columns.
    pub fn clauses(self) -> impl Iterator<Item = IndexClause> {
        unsafe { items((*self.0).indexclauses) }.map(IndexClause)
    }

    /// The planner divides a partial path's rows after this.
    pub fn update_rows(self) {
        unsafe { update_rows(self.0.cast(), false) }
    }

    /// Runs `cost` while PostgreSQL takes the quals to have the given selectivities.
    pub fn with_selectivities<T>(self, quals: &[QualSelectivity], cost: impl FnOnce() -> T) -> T {
        unsafe {
            let rel = self.rel().0;
            let extended_statistics = (*rel).statlist;
            let before: Vec<_> = quals
                .iter()
                .map(
                    |QualSelectivity {
                         qual: Clause(qual), ..
                     }| (*qual, (**qual).norm_selec, (**qual).pseudoconstant),
                )
                .collect();
            let _restore = Finally(move || {
                (*rel).statlist = extended_statistics;
                for &(qual, selectivity, is_pseudoconstant) in before.iter().rev() {
                    ((*qual).norm_selec, (*qual).pseudoconstant) = (selectivity, is_pseudoconstant);
                }
            });
            // Extended statistics would answer before the remembered selectivities are looked at.
            if !quals.is_empty() {
                (*rel).statlist = std::ptr::null_mut();
            }
            for &QualSelectivity {
                qual: Clause(qual),
                selectivity,
            } in quals
            {
                match selectivity {
                    Some(selectivity) => (*qual).norm_selec = selectivity,
                    None => (*qual).pseudoconstant = true,
                }
            }
            cost()
        }
    }
}

/// What an index's access method says of a scan.
pub struct IndexCost {
    pub total: f64,
    pub selectivity: f64,
}

impl IndexCost {
    /// Makes the scan return `factor` times the rows, and pay for their index entries.
    pub fn scale(&mut self, factor: f64, tuples: f64) {
        let selectivity = (self.selectivity * factor).min(1.0);
        let per_tuple = unsafe { pg_sys::cpu_index_tuple_cost + pg_sys::cpu_operator_cost };
        self.total += (selectivity - self.selectivity).max(0.0) * tuples * per_tuple;
        self.selectivity = selectivity;
    }
}
