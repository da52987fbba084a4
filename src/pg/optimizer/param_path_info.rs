//! The parameterisations of a relation.

use pgrx::pg_sys;

use super::relids::Relids;
use super::restrict_info::RestrictInfo;
use super::rows::clamp_row_est;
use crate::pg::base::node::wrapper;

wrapper! {
    /// The join clauses and rows shared by a relation's paths that are run for each row of the same outer relations.
    ParamPathInfo(pg_sys::ParamPathInfo)
}

impl<'a> ParamPathInfo<'a> {
    pub fn required_outer(self) -> Relids {
        // SAFETY: `ppi_req_outer` is a `Bitmapset`.
        unsafe { Relids::from_raw(self.get().ppi_req_outer) }
    }

    /// Returns the join clauses that such a path applies.
    pub fn clauses(self) -> impl Iterator<Item = RestrictInfo<'a>> + Clone {
        // SAFETY: the planner never frees a `RestrictInfo`.
        unsafe { RestrictInfo::list(self.get().ppi_clauses) }
    }

    /// Returns the rows for each outer row.
    pub fn rows(self) -> f64 {
        self.get().ppi_rows
    }

    pub fn set_rows(self, rows: f64) {
        // SAFETY: the node is allocated.
        unsafe { (*self.raw()).ppi_rows = clamp_row_est(rows) }
    }
}
