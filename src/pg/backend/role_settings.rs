//! Undoing `ALTER ROLE ... SET` in a background process, which connects as the bootstrap superuser
//! but does not work for that role.
//!
//! SAFETY, for this whole file: the settings' records last as long as the process.

use std::ffi::{CStr, CString};

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{GucContext, GucSource, Oid};

use crate::pg::base::ffi;

const DB_ROLE_SETTING_CATALOG: u32 = 2964;

/// The settings of a process that has yet to connect.
pub(in crate::pg) struct ServerSettings(Vec<Setting>);

struct Setting {
    name: CString,
    value: CString,
}

fn names_with_sources() -> Vec<(CString, GucSource::Type)> {
    unsafe {
        #[cfg(feature = "pg15")]
        let (records, count) = (pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions());
        #[cfg(not(feature = "pg15"))]
        let mut count = 0;
        #[cfg(not(feature = "pg15"))]
        let records = pg_sys::get_guc_variables(&mut count);
        let records = std::slice::from_raw_parts(records, count as usize);
        records
            .iter()
            .map(|&record| (CStr::from_ptr((*record).name).to_owned(), (*record).source))
            .collect()
    }
}

impl ServerSettings {
    pub(in crate::pg) fn now() -> Self {
        let setting = |(name, _): (CString, _)| unsafe {
            let value = pg_sys::GetConfigOption(name.as_ptr(), true, false).as_ref()?;
            Some(Setting {
                name,
                value: CStr::from_ptr(value).to_owned(),
            })
        };
        Self(
            names_with_sources()
                .into_iter()
                .filter_map(setting)
                .collect(),
        )
    }

    /// Gives what the role has set the value that the server or the database has. Needs a transaction.
    pub(in crate::pg) fn restore(&self) {
        let is_roles = |source| {
            matches!(
                source,
                GucSource::PGC_S_USER | GucSource::PGC_S_DATABASE_USER
            )
        };
        for (name, _) in names_with_sources()
            .into_iter()
            .filter(|&(_, source)| is_roles(source))
        {
            let before = self.0.iter().find(|setting| setting.name == name);
            set(&name, before.map_or(c"", |setting| &setting.value));
        }
        unsafe {
            let lock = pg_sys::AccessShareLock as i32;
            let catalog = pg_sys::table_open(DB_ROLE_SETTING_CATALOG.into(), lock);
            for database in [Oid::INVALID, pg_sys::MyDatabaseId] {
                let (snapshot, source) = (pg_sys::GetActiveSnapshot(), GucSource::PGC_S_OVERRIDE);
                pg_guard_ffi_boundary(|| {
                    ffi::ApplySetting(snapshot, database, Oid::INVALID, catalog, source)
                });
            }
            pg_sys::table_close(catalog, lock);
        }
    }
}

/// Changes a setting for the rest of the process, whatever else has set it.
pub fn set(name: &CStr, value: &CStr) {
    unsafe {
        pg_sys::SetConfigOption(
            name.as_ptr(),
            value.as_ptr(),
            GucContext::PGC_SUSET,
            GucSource::PGC_S_OVERRIDE,
        )
    }
}
