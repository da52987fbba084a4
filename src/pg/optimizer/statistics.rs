//! What ANALYZE last found in a column or an expression.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;

use super::root::Root;
use crate::pg::base::memory;
use crate::pg::base::memory::MemoryContext;
use crate::pg::catalog::types::base_type;
use crate::pg::catalog::value::Value;
use crate::pg::catalog::with_syscache_tuple;
use crate::pg::nodes::expr::Expr;

/// A row of `pg_statistic`.
pub struct ColumnStatistics<'m> {
    pub null_fraction: f64,
    /// As in pg_stats: negative for a share of the rows.
    pub distinct: f64,
    /// Between the values' order and the rows'.
    pub correlation: f64,
    pub common: Vec<CommonValue<'m>>,
    pub histogram: Vec<Value<'m>>,
}

#[derive(Clone, Copy)]
pub struct CommonValue<'m> {
    pub value: Value<'m>,
    pub frequency: f64,
}

pub fn of_column<'m>(
    relation: Oid,
    number: i16,
    kind: Oid,
    memory: MemoryContext<'m>,
) -> Option<ColumnStatistics<'m>> {
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: the cache holds rows of pg_statistic.
    unsafe {
        with_syscache_tuple(
            pg_sys::SearchSysCache3(cache, relation.into(), number.into(), false.into()),
            |tuple| read(tuple, kind, memory),
        )
    }?
}

/// [`ColumnStatistics::correlation`] alone, which is quicker to read.
pub fn correlation(relation: Oid, number: i16) -> Option<f64> {
    let cache = pg_sys::SysCacheIdentifier::STATRELATTINH as i32;
    let (kind, parts) = (
        pg_sys::STATISTIC_KIND_CORRELATION,
        pg_sys::ATTSTATSSLOT_NUMBERS,
    );
    // SAFETY: the cache holds rows of pg_statistic.
    let found = unsafe {
        with_syscache_tuple(
            pg_sys::SearchSysCache3(cache, relation.into(), number.into(), false.into()),
            |tuple| {
                memory::with_current(|memory| {
                    slot(tuple, kind, parts, Oid::INVALID, memory)?
                        .numbers
                        .first()
                        .copied()
                })
            },
        )
    };
    found?
}

/// Those of an index or of extended statistics on the expression.
pub fn of_expression<'m>(
    root: Root,
    expression: Expr,
    kind: Oid,
    memory: MemoryContext<'m>,
) -> Option<ColumnStatistics<'m>> {
    // SAFETY: the calls are paired as in the planner's own selectivity functions.
    unsafe {
        let mut found = pg_sys::VariableStatData::default();
        pg_sys::examine_variable(root.raw(), expression.raw(), 0, &mut found);
        let statistics = read(found.statsTuple.as_mut()?, kind, memory);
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
unsafe fn read<'m>(
    tuple: pg_sys::HeapTuple,
    kind: Oid,
    memory: MemoryContext<'m>,
) -> Option<ColumnStatistics<'m>> {
    // SAFETY: the caller's promise.
    unsafe {
        let row = &*pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_statistic>();
        let [values, numbers] = [pg_sys::ATTSTATSSLOT_VALUES, pg_sys::ATTSTATSSLOT_NUMBERS];
        let common = slot(
            tuple,
            pg_sys::STATISTIC_KIND_MCV,
            values | numbers,
            kind,
            memory,
        )?;
        let correlation = slot(
            tuple,
            pg_sys::STATISTIC_KIND_CORRELATION,
            numbers,
            kind,
            memory,
        )?
        .numbers;
        let with_shares = common.values.into_iter().zip(common.numbers);
        Some(ColumnStatistics {
            null_fraction: f64::from(row.stanullfrac),
            distinct: f64::from(row.stadistinct),
            correlation: correlation.first().copied().unwrap_or(0.0),
            common: with_shares
                .map(|(value, share)| CommonValue {
                    value,
                    frequency: share,
                })
                .collect(),
            histogram: slot(
                tuple,
                pg_sys::STATISTIC_KIND_HISTOGRAM,
                values,
                kind,
                memory,
            )?
            .values,
        })
    }
}

struct Slot<'m> {
    values: Vec<Value<'m>>,
    numbers: Vec<f64>,
}

unsafe fn slot<'m>(
    tuple: pg_sys::HeapTuple,
    slot_kind: u32,
    parts: u32,
    kind: Oid,
    memory: MemoryContext<'m>,
) -> Option<Slot<'m>> {
    let mut slot = pg_sys::AttStatsSlot::default();
    // SAFETY: the slot is a copy, with as many values and numbers as it says, and is not freed.
    unsafe {
        memory.enter(|| {
            pg_sys::get_attstatsslot(
                &mut slot,
                tuple,
                slot_kind as i32,
                Oid::INVALID,
                parts as i32,
            )
        });
        (slot.nvalues == 0 || base_type(slot.valuetype) == kind).then(|| Slot {
            values: (0..slot.nvalues as usize)
                .map(|at| Value::new(*slot.values.add(at), kind))
                .collect(),
            numbers: (0..slot.nnumbers as usize)
                .map(|at| f64::from(*slot.numbers.add(at)))
                .collect(),
        })
    }
}
