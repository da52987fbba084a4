//! Undoing `ALTER ROLE ... SET` in a background worker, which connects as the bootstrap superuser but does not work
//! for that role.

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};

use pgrx::pg_sys::GucSource::{self, PGC_S_DATABASE_USER, PGC_S_OVERRIDE, PGC_S_USER};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Oid};

use super::guc;
use crate::pg::base::ffi::ApplySetting;

/// The OID of the catalog `pg_db_role_setting`.
const DB_ROLE_SETTING: Oid = Oid::from_u32(2964);

/// The value of each setting before the process connects, when only the server's configuration applies.
pub(super) struct ServerSettings(BTreeMap<CString, CString>);

/// Lists every setting's name, with the source of its current value.
fn names_and_sources() -> Vec<(CString, GucSource::Type)> {
    // SAFETY: the array has `count` pointers to the settings' records, whose names are copied at once.
    unsafe {
        #[cfg(feature = "pg15")]
        let (records, count) = (pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions());
        #[cfg(not(feature = "pg15"))]
        let mut count = 0;
        #[cfg(not(feature = "pg15"))]
        let records = pg_sys::get_guc_variables(&mut count);
        (0..count as usize)
            .map(|index| &**records.add(index))
            .map(|record| (CStr::from_ptr(record.name).to_owned(), record.source))
            .collect()
    }
}

impl ServerSettings {
    pub(super) fn save() -> Self {
        // SAFETY: the value is null or a C string, which is copied before the next call overwrites it.
        let setting = |(name, _): (CString, _)| unsafe {
            let value = pg_sys::GetConfigOption(name.as_ptr(), true, false);
            (!value.is_null()).then(|| (name, CStr::from_ptr(value).to_owned()))
        };
        let names = names_and_sources().into_iter();
        Self(names.filter_map(setting).collect())
    }

    /// Resets what the role has set to the server's values, then reapplies the settings for all roles and for this
    /// database. Needs a transaction.
    pub(super) fn restore(&self) {
        for (name, source) in names_and_sources() {
            if matches!(source, PGC_S_USER | PGC_S_DATABASE_USER) {
                guc::set(&name, self.0.get(&name).map_or(c"", CString::as_c_str));
            }
        }
        let (all, lock) = (Oid::INVALID, pg_sys::AccessShareLock as i32);
        // SAFETY: the steps of PostgreSQL's `process_settings`, under the transaction's active snapshot.
        unsafe {
            let catalog = pg_sys::table_open(DB_ROLE_SETTING, lock);
            let snapshot = pg_sys::GetActiveSnapshot();
            for db in [all, pg_sys::MyDatabaseId] {
                pg_guard_ffi_boundary(|| ApplySetting(snapshot, db, all, catalog, PGC_S_OVERRIDE));
            }
            pg_sys::table_close(catalog, lock);
        }
    }
}
