//! A column's number of distinct values: reading what ANALYZE found, and handing the planner another number.

use pgrx::pg_sys;
use pgrx::pg_sys::{FormData_pg_statistic, HeapTuple, Oid, VariableStatData};

use super::syscache;

/// How `get_relation_stats_hook` is to answer a lookup of a column's statistics.
#[derive(Clone, Copy)]
pub enum StatsOverride {
    /// PostgreSQL looks them up as usual.
    Default,
    /// No statistics, since the estimate that would be made from them is not used.
    Skipped,
    /// The table's own statistics, with this `n_distinct`. The user must be allowed to see the column's values.
    Corrected { relation: Oid, distinct: f64 },
    /// Only an `n_distinct`, for a column that has no statistics.
    OnlyDistinct(f64),
}

/// PostgreSQL's struct of this name, which pgrx lacks. An option that is not set is zero.
#[repr(C)]
struct AttributeOpts {
    header: i32,
    n_distinct: f64,
    n_distinct_inherited: f64,
}

/// Returns the column's `n_distinct` as `pg_stats` shows it: negative for a fraction of the rows.
pub fn analysed_n_distinct(relation: Oid, attnum: i16) -> Option<f64> {
    syscache::pg_statistic(relation, attnum).map(|row| f64::from(row.stadistinct))
}

/// Whether `ALTER TABLE` has set the column's `n_distinct`. It is not enough that the column has options, since some
/// builds of PostgreSQL give every column some.
pub fn is_set_by_user(relation: Oid, attnum: i16) -> bool {
    let options = syscache::pg_attribute(relation, attnum).and_then(|row| {
        let stored = row.attribute(pg_sys::Anum_pg_attribute_attoptions)?;
        // SAFETY: `attribute_reloptions` parses this column into null or a new `AttributeOpts`.
        unsafe {
            let parsed = pg_sys::attribute_reloptions(stored, false);
            parsed.cast::<AttributeOpts>().as_ref()
        }
    });
    options.is_some_and(|options| options.n_distinct != 0.0 || options.n_distinct_inherited != 0.0)
}

impl StatsOverride {
    /// Fills in the hook's result, and returns whether the hook has taken over the lookup.
    ///
    /// # Safety
    /// `data` must be what PostgreSQL passed to the hook. Some callers leave it uninitialised.
    pub(in crate::pg) unsafe fn answer(self, attnum: i16, data: *mut VariableStatData) -> bool {
        /// The row is freed with the planner's memory.
        unsafe extern "C-unwind" fn free_nothing(_row: HeapTuple) {}
        let (row, distinct) = match self {
            Self::Default => return false,
            Self::Skipped => return true,
            Self::Corrected { relation, distinct } => {
                let Some(cached) = syscache::pg_statistic(relation, attnum) else {
                    return false;
                };
                // SAFETY: the row is pinned while it is copied.
                (unsafe { pg_sys::heap_copytuple(cached.raw()) }, distinct)
            }
            Self::OnlyDistinct(distinct) => (empty_statistics(), distinct),
        };
        // SAFETY: `row` is our own row of `pg_statistic`, and `data` is only written to.
        unsafe {
            (*pg_sys::GETSTRUCT(row).cast::<FormData_pg_statistic>()).stadistinct = distinct as f32;
            (&raw mut (*data).statsTuple).write(row);
            (&raw mut (*data).freefunc).write(Some(free_nothing));
            (&raw mut (*data).acl_ok).write(true);
        }
        true
    }
}

/// Makes a row of `pg_statistic` with no slots, in the current memory context.
fn empty_statistics() -> HeapTuple {
    const NATTS: usize = pg_sys::Natts_pg_statistic as usize;
    let mut values = [pg_sys::Datum::from(0); NATTS];
    // This is what PostgreSQL assumes without statistics. Zero would say that the column has no NULLs.
    let null_fraction = pg_sys::DEFAULT_UNK_SEL as f32;
    values[pg_sys::Anum_pg_statistic_stanullfrac as usize - 1] = null_fraction.to_bits().into();
    let mut nulls = [false; NATTS];
    nulls[pg_sys::Anum_pg_statistic_stanumbers1 as usize - 1..].fill(true);
    let (values, nulls) = (values.as_mut_ptr(), nulls.as_mut_ptr());
    let lock = pg_sys::AccessShareLock as i32;
    // SAFETY: both arrays have an item for each column, and every column that is passed by reference is NULL.
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, lock);
        let row = pg_sys::heap_form_tuple((*catalog).rd_att, values, nulls);
        pg_sys::table_close(catalog, lock);
        row
    }
}
