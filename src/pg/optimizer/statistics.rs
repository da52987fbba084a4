//! Reads what ANALYZE last found in a column or an expression, from `pg_statistic`.

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, ATTSTATSSLOT_NUMBERS, ATTSTATSSLOT_VALUES, Oid};

use super::root::Root;
use crate::pg::base::MemoryContext;
use crate::pg::catalog::types::base_type;
use crate::pg::catalog::{Value, syscache};
use crate::pg::nodes::expr::Expr;

/// A row of `pg_statistic`.
#[derive(Default)]
pub struct ColumnStatistics<'m> {
    pub null_fraction: f64,
    /// The number of distinct values, or if negative their fraction of the rows, as in `pg_stats`.
    pub distinct: f64,
    /// The correlation between the values' order and the rows' physical order.
    pub correlation: f64,
    /// The most common values, and the frequency of each.
    pub common_values: Vec<Value<'m>>,
    pub common_frequencies: Vec<f64>,
    pub histogram: Vec<Value<'m>>,
}

impl ColumnStatistics<'_> {
    /// Returns the fraction of the rows that the histogram covers.
    pub fn uncommon_fraction(&self) -> f64 {
        (1.0 - self.null_fraction - self.common_frequencies.iter().sum::<f64>()).max(0.0)
    }
}

/// Returns the statistics of a column in the relation's own rows, or `None` if it has none of type `type_oid`.
pub fn of_column(
    relation: Oid,
    attnum: i16,
    type_oid: Oid,
    memory: MemoryContext<'_>,
) -> Option<ColumnStatistics<'_>> {
    with_row(relation, attnum, |row| row.read(type_oid, memory))?
}

/// Returns only a column's [`ColumnStatistics::correlation`], which is quicker than reading them all.
pub fn correlation(relation: Oid, attnum: i16) -> Option<f64> {
    with_row(relation, attnum, |row| row.correlation())?
}

/// Returns the statistics that an index or `CREATE STATISTICS` provides for an expression.
pub fn of_expression<'m>(
    root: Root,
    expression: Expr,
    type_oid: Oid,
    memory: MemoryContext<'m>,
) -> Option<ColumnStatistics<'m>> {
    let mut found = pg_sys::VariableStatData::default();
    // SAFETY: the root and the expression are live nodes. The tuple is a row of pg_statistic, and is released after
    // its last use, as `ReleaseVariableStats` does it.
    unsafe {
        pg_sys::examine_variable(root.raw(), expression.raw(), 0, &mut found);
        let statistics = Row(found.statsTuple.as_mut()?).read(type_oid, memory);
        if let Some(release) = found.freefunc {
            pg_guard_ffi_boundary(|| release(found.statsTuple));
        }
        statistics
    }
}

fn with_row<T>(relation: Oid, attnum: i16, read: impl FnOnce(&Row) -> T) -> Option<T> {
    syscache::pg_statistic(relation, attnum).map(|row| read(&Row(row.raw())))
}

/// A tuple of `pg_statistic` that has not been released.
struct Row(pg_sys::HeapTuple);

impl Row {
    /// Returns `None` if the values are not of type `type_oid`.
    fn read<'m>(&self, type_oid: Oid, memory: MemoryContext<'m>) -> Option<ColumnStatistics<'m>> {
        let values = |kind| {
            let slot = memory.enter(|| self.slot(kind, ATTSTATSSLOT_VALUES));
            // SAFETY: the slot has `nvalues` values, whose type is checked below, and is a copy in `memory`.
            let value = |index| unsafe { Value::new(*slot.values.add(index), type_oid) };
            (slot.nvalues == 0 || base_type(slot.valuetype) == type_oid)
                .then(|| (0..slot.nvalues as usize).map(value).collect())
        };
        // SAFETY: the tuple starts with the catalog's fixed columns.
        let fixed = unsafe { &*pg_sys::GETSTRUCT(self.0).cast::<pg_sys::FormData_pg_statistic>() };
        Some(ColumnStatistics {
            null_fraction: f64::from(fixed.stanullfrac),
            distinct: f64::from(fixed.stadistinct),
            correlation: self.correlation().unwrap_or(0.0),
            common_values: values(pg_sys::STATISTIC_KIND_MCV)?,
            common_frequencies: self.numbers(pg_sys::STATISTIC_KIND_MCV),
            histogram: values(pg_sys::STATISTIC_KIND_HISTOGRAM)?,
        })
    }

    fn correlation(&self) -> Option<f64> {
        self.numbers(pg_sys::STATISTIC_KIND_CORRELATION).pop()
    }

    fn numbers(&self, kind: u32) -> Vec<f64> {
        let slot = self.slot(kind, ATTSTATSSLOT_NUMBERS);
        // SAFETY: the slot has `nnumbers` numbers, in a memory context that outlives this call.
        let number = |index| f64::from(unsafe { *slot.numbers.add(index) });
        (0..slot.nnumbers as usize).map(number).collect()
    }

    /// Copies a `part` of the slot of one `kind` into the current memory context. A missing slot comes back empty.
    fn slot(&self, kind: u32, part: u32) -> pg_sys::AttStatsSlot {
        let (mut slot, any_operator) = (pg_sys::AttStatsSlot::default(), Oid::INVALID);
        // SAFETY: the tuple is a row of pg_statistic.
        unsafe {
            pg_sys::get_attstatsslot(&mut slot, self.0, kind as i32, any_operator, part as i32)
        };
        slot
    }
}
