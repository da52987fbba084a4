//! Changing the row counts of relations and paths.
//!
//! SAFETY, for this whole file: as in `rel.rs`; and only numbers and flags are ever written.

use pgrx::pg_sys;

use super::rel::{Clause, Rel, RelSet};
use super::{Finally, items};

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
            items(self.get().pathlist).for_each(|path| update(path, false));
            items(self.get().partial_pathlist).for_each(|path| update(path, true));
        }
    }
}

unsafe fn update(path: *mut pg_sys::Path, is_partial: bool) {
    let path: &mut pg_sys::Path = unsafe { &mut *path };
    let rows: f64 = unsafe {
        path.param_info
            .as_ref()
            .map_or((*path.parent).rows, |own| own.ppi_rows)
    };
    // Each process's share, as `get_parallel_divisor` finds it.
    let workers: f64 = f64::from(path.parallel_workers);
    let leader: f64 = if unsafe { pg_sys::parallel_leader_participation } {
        (1.0 - 0.3 * workers).max(0.0)
    } else {
        0.0
    };
    path.rows = if is_partial && workers > 0.0 {
        clamp(rows / (workers + leader))
    } else {
        rows
    };
}

/// An index scan whose cost is being estimated.
#[derive(Clone, Copy)]
pub struct IndexScan(pub(super) *mut pg_sys::IndexPath);

/// A clause of the query, as an index uses it.
#[derive(Clone, Copy)]
pub struct IndexClause(*mut pg_sys::IndexClause);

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
        Some(Parameterisation(unsafe { (*self.0).path.param_info })).filter(|own| !own.0.is_null())
    }

    /// In the order of the index's columns.
    pub fn clauses(self) -> impl Iterator<Item = IndexClause> {
        unsafe { items((*self.0).indexclauses) }.map(IndexClause)
    }

    /// The planner divides a partial path's rows after this.
    pub fn update_rows(self) {
        unsafe { update(self.0.cast(), false) }
    }

    /// Runs `cost` while PostgreSQL takes each qual to have the given selectivity. One with none
    /// is hidden, so that it is not paired with the other end of its range.
    pub fn with_selectivities<T>(
        self,
        quals: &[(Clause, Option<f64>)],
        cost: impl FnOnce() -> T,
    ) -> T {
        unsafe {
            let rel: *mut pg_sys::RelOptInfo = self.rel().0;
            let before: Vec<(f64, bool)> = quals
                .iter()
                .map(|(qual, _)| ((*qual.0).norm_selec, (*qual.0).pseudoconstant))
                .collect();
            let statistics: *mut pg_sys::List = (*rel).statlist;
            let _restore = Finally(move || {
                (*rel).statlist = statistics;
                for ((qual, _), before) in quals.iter().zip(&before).rev() {
                    ((*qual.0).norm_selec, (*qual.0).pseudoconstant) = *before;
                }
            });
            // Extended statistics would answer before the remembered selectivities are looked at.
            if !quals.is_empty() {
                (*rel).statlist = std::ptr::null_mut();
            }
            for (qual, selectivity) in quals {
                match selectivity {
                    Some(selectivity) => (*qual.0).norm_selec = *selectivity,
                    None => (*qual.0).pseudoconstant = true,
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
        let selectivity: f64 = (self.selectivity * factor).min(1.0);
        let per_tuple: f64 = unsafe { pg_sys::cpu_index_tuple_cost + pg_sys::cpu_operator_cost };
        self.total += (selectivity - self.selectivity).max(0.0) * tuples * per_tuple;
        self.selectivity = selectivity;
    }
}
