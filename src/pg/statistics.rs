//! What ANALYZE last found in a column or an expression.

use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use super::Oid;
use super::datum::{Value, base_type};
use super::expr::Expr;
use super::rel::Root;

/// The values live in the current memory context.
pub struct ColumnStatistics {
    pub null_share: f64,
    /// As in pg_stats: negative for a share of the rows.
    pub distinct: f64,
    /// Between the values' order and the rows'.
    pub correlation: f64,
    pub common: Vec<(Value, f64)>,
    pub histogram: Vec<Value>,
}

pub fn of(relation: Oid, number: i16, kind: Oid) -> Option<ColumnStatistics> {
    // SAFETY: the entry is released once it is read.
    unsafe {
        let cache: i32 = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
        let tuple: pg_sys::HeapTuple =
            pg_sys::SearchSysCache3(cache, relation.into(), number.into(), false.into());
        let statistics: Option<ColumnStatistics> = read(tuple.as_mut()?, kind);
        pg_sys::ReleaseSysCache(tuple);
        statistics
    }
}

/// Those of an index or of extended statistics on the expression.
pub fn of_expression(root: Root, expression: Expr, kind: Oid) -> Option<ColumnStatistics> {
    // SAFETY: the calls are paired as in the planner's own selectivity functions.
    unsafe {
        let mut found: pg_sys::VariableStatData = pg_sys::VariableStatData::default();
        pg_sys::examine_variable(root.0, expression.0, 0, &mut found);
        let statistics: Option<ColumnStatistics> = read(found.statsTuple.as_mut()?, kind);
        if let Some(release) = found.freefunc {
            pg_guard_ffi_boundary(|| release(found.statsTuple));
        }
        statistics
    }
}

/// `None` if the values are not of type `kind`.
///
/// # Safety
/// `tuple` must be a row of pg_statistic.
unsafe fn read(tuple: pg_sys::HeapTuple, kind: Oid) -> Option<ColumnStatistics> {
    let mut is_of_kind: bool = true;
    // SAFETY: each slot is a copy, with as many values and numbers as it says, and is not freed.
    unsafe {
        let row: &pg_sys::FormData_pg_statistic = &*pg_sys::GETSTRUCT(tuple).cast();
        let mut slot = |slot_kind: u32, parts: u32| -> (Vec<Value>, Vec<f64>) {
            let mut slot: pg_sys::AttStatsSlot = pg_sys::AttStatsSlot::default();
            pg_sys::get_attstatsslot(
                &mut slot,
                tuple,
                slot_kind as i32,
                Oid::INVALID,
                parts as i32,
            );
            is_of_kind &= slot.nvalues == 0 || base_type(slot.valuetype) == kind;
            let values = (0..slot.nvalues as usize).map(|at| Value {
                datum: *slot.values.add(at),
                kind,
            });
            (
                values.collect(),
                (0..slot.nnumbers as usize)
                    .map(|at| f64::from(*slot.numbers.add(at)))
                    .collect(),
            )
        };
        let (values, shares) = slot(
            pg_sys::STATISTIC_KIND_MCV,
            pg_sys::ATTSTATSSLOT_VALUES | pg_sys::ATTSTATSSLOT_NUMBERS,
        );
        let statistics: ColumnStatistics = ColumnStatistics {
            null_share: f64::from(row.stanullfrac),
            distinct: f64::from(row.stadistinct),
            correlation: slot(
                pg_sys::STATISTIC_KIND_CORRELATION,
                pg_sys::ATTSTATSSLOT_NUMBERS,
            )
            .1
            .first()
            .copied()
            .unwrap_or(0.0),
            common: values.into_iter().zip(shares).collect(),
            histogram: slot(
                pg_sys::STATISTIC_KIND_HISTOGRAM,
                pg_sys::ATTSTATSSLOT_VALUES,
            )
            .0,
        };
        is_of_kind.then_some(statistics)
    }
}
