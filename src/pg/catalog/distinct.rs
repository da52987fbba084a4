//! A column's number of distinct values: what ANALYZE found, and handing the planner another.
//!
//! SAFETY, for this whole file: as in `catalog.rs`. New rows live in the planner's memory.

use pgrx::pg_sys;
use pgrx::pg_sys::{Oid, SysCacheIdentifier};

use super::relations::{syscache_attr, with_syscache_tuple};

/// What to answer when PostgreSQL looks up a column's statistics.
#[derive(Clone, Copy)]
pub enum StatsOverride {
    Default,
    /// Nothing will come of them.
    Skipped,
    /// The table's own row, with this `n_distinct`. The user must be allowed to see the column's values.
    Corrected {
        relation: Oid,
        distinct: f64,
    },
    /// For a column that has none: only its `n_distinct`.
    OnlyDistinct(f64),
}

fn statistics_row(relation: Oid, number: i16) -> pg_sys::HeapTuple {
    unsafe {
        pg_sys::SearchSysCache3(
            SysCacheIdentifier::STATRELATTINH as i32,
            relation.into(),
            number.into(),
            false.into(),
        )
    }
}

unsafe fn fixed_part<'a>(row: pg_sys::HeapTuple) -> &'a mut pg_sys::FormData_pg_statistic {
    unsafe { &mut *pg_sys::GETSTRUCT(row).cast() }
}

/// As in pg_stats: negative for a share of the rows.
pub fn analysed_n_distinct(relation: Oid, number: i16) -> Option<f64> {
    unsafe {
        with_syscache_tuple(statistics_row(relation, number), |row| {
            f64::from(fixed_part(row).stadistinct)
        })
    }
}

/// PostgreSQL's struct of this name, which pgrx lacks. Zero is an option that is not set.
#[repr(C)]
struct AttributeOpts {
    header: i32,
    n_distinct: f64,
    n_distinct_inherited: f64,
}

/// Whether the column's `n_distinct` is set. Some builds of PostgreSQL give every column other options.
pub fn is_set_by_user(relation: Oid, number: i16) -> bool {
    let is_set = |row| unsafe {
        let options = pg_sys::Anum_pg_attribute_attoptions;
        let stored = syscache_attr(SysCacheIdentifier::ATTNUM, row, options)?;
        let parsed = pg_sys::attribute_reloptions(stored, false);
        let parsed = parsed.cast::<AttributeOpts>().as_ref()?;
        Some(parsed.n_distinct != 0.0 || parsed.n_distinct_inherited != 0.0)
    };
    unsafe { with_syscache_tuple(pg_sys::SearchSysCacheAttNum(relation, number), is_set) }.flatten()
        == Some(true)
}

impl StatsOverride {
    /// Gives whether the lookup is answered.
    ///
    /// # Safety
    /// `data` must be what PostgreSQL passed to the hook. Some callers leave it uninitialised.
    pub(in crate::pg) unsafe fn answer(
        self,
        number: i16,
        data: *mut pg_sys::VariableStatData,
    ) -> bool {
        unsafe extern "C-unwind" fn goes_with_the_plan(_row: pg_sys::HeapTuple) {}
        unsafe {
            let (row, distinct) = match self {
                Self::Default => return false,
                Self::Skipped => return true,
                Self::Corrected { relation, distinct } => (
                    with_syscache_tuple(statistics_row(relation, number), |row| {
                        pg_sys::heap_copytuple(row)
                    }),
                    distinct,
                ),
                Self::OnlyDistinct(distinct) => (Some(empty_row()), distinct),
            };
            let Some(row) = row else { return false };
            fixed_part(row).stadistinct = distinct as f32;
            (&raw mut (*data).statsTuple).write(row);
            (&raw mut (*data).freefunc).write(Some(goes_with_the_plan));
            (&raw mut (*data).acl_ok).write(true);
            true
        }
    }
}

fn empty_row() -> pg_sys::HeapTuple {
    const FIELDS: usize = pg_sys::Natts_pg_statistic as usize;
    let mut values = [pg_sys::Datum::from(0); FIELDS];
    let mut nulls: [bool; FIELDS] =
        std::array::from_fn(|at| at + 1 >= pg_sys::Anum_pg_statistic_stanumbers1 as usize);
    unsafe {
        let lock = pg_sys::AccessShareLock as i32;
        let catalog = pg_sys::table_open(pg_sys::StatisticRelationId, lock);
        let row =
            pg_sys::heap_form_tuple((*catalog).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::table_close(catalog, lock);
        // What PostgreSQL assumes without statistics; zero would say that there are none.
        fixed_part(row).stanullfrac = pg_sys::DEFAULT_UNK_SEL as f32;
        row
    }
}
