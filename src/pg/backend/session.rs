//! State of the session, and changes to it that hold for the length of a closure.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use monom_pipeline::database::identifier;
use pgrx::pg_sys;

use crate::pg::base::list::oids;
use crate::pg::base::text;

pub const MAJOR_VERSION: u32 = pg_sys::PG_MAJORVERSION_NUM;

/// Whether a model may be loaded, which takes a new snapshot and changes settings for a moment.
pub fn can_load_models() -> bool {
    // SAFETY: reads the backend's state, as do the next few functions.
    unsafe {
        pg_sys::IsTransactionState() && !pg_sys::IsInParallelMode() && !pg_sys::IsBinaryUpgrade
    }
}

pub fn is_parallel() -> bool {
    unsafe { pg_sys::IsInParallelMode() }
}

/// Stays the same on a standby, and changes with a restore or `pg_upgrade`.
pub fn cluster_identity() -> u64 {
    unsafe { pg_sys::GetSystemIdentifier() }
}

/// Tells this database from every other, a restored copy too.
pub fn database_identity() -> (u64, u32) {
    (cluster_identity(), database().to_u32())
}

pub fn is_standby() -> bool {
    // SAFETY: reads shared memory.
    unsafe { pg_sys::RecoveryInProgress() }
}

pub fn database() -> pg_sys::Oid {
    unsafe { pg_sys::MyDatabaseId }
}

/// The database's directory, relative to the data directory. `DROP DATABASE` removes it whole.
pub fn database_directory() -> PathBuf {
    let path = unsafe { CStr::from_ptr(pg_sys::DatabasePath) };
    OsStr::from_bytes(path.to_bytes()).into()
}

/// When the postmaster started.
pub fn start_time() -> i64 {
    unsafe { pg_sys::PgStartTime }
}

/// The schemas of the search path by their names, so that `"$user"` means the same under another role.
pub fn explicit_search_path() -> String {
    // SAFETY: the list holds OIDs. A schema that has just been dropped has no name.
    let names = unsafe {
        let schemas = oids(pg_sys::fetch_search_path(false)).into_iter();
        schemas.filter_map(|schema| {
            text::from_server_pointer(pg_sys::get_namespace_name_or_temp(schema))
        })
    };
    let names: Vec<_> = names.map(|name| identifier(&name)).collect();
    names.join(", ")
}

/// Whether `compute_query_id` is anything but off.
pub fn has_query_ids() -> bool {
    unsafe { crate::pg::base::ffi::compute_query_id != 0 }
}

/// Raises PostgreSQL's error on a standby, in a read-only transaction and in a parallel query.
pub fn require_writable(function: &CStr) {
    // SAFETY: each only reads the name.
    unsafe {
        pg_sys::PreventCommandDuringRecovery(function.as_ptr());
        pg_sys::PreventCommandIfReadOnly(function.as_ptr());
        pg_sys::PreventCommandIfParallelMode(function.as_ptr());
    }
}

pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}

/// Whether this connection has made temporary objects, which any search path finds.
pub fn has_temporary_schema() -> bool {
    let (mut schema, mut toast_schema) = (pg_sys::Oid::INVALID, pg_sys::Oid::INVALID);
    // SAFETY: fills in both.
    unsafe { pg_sys::GetTempNamespaceState(&mut schema, &mut toast_schema) };
    schema != pg_sys::Oid::INVALID
}

pub fn with_settings<T>(settings: &[(&str, &str)], work: impl FnOnce() -> T) -> T {
    // SAFETY: the nesting level is opened and closed here; an abort closes it otherwise.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            let [name, value] = [name, value].map(|text| text::to_server(text));
            pg_sys::set_config_option(
                name.as_ptr(),
                value.as_ptr(),
                pg_sys::GucContext::PGC_USERSET,
                pg_sys::GucSource::PGC_S_SESSION,
                pg_sys::GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result = work();
        pg_sys::AtEOXact_GUC(false, level);
        result
    }
}

/// Runs `work` with `monom.enabled` set.
pub fn with_monom_enabled<T>(is_enabled: bool, work: impl FnOnce() -> T) -> T {
    with_settings(
        &[("monom.enabled", if is_enabled { "on" } else { "off" })],
        work,
    )
}

/// Gives every read-only query in `work` the same snapshot, taken now.
pub fn on_one_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: pushed and popped here; an abort pops it otherwise.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
        let result = work();
        pg_sys::PopActiveSnapshot();
        result
    }
}
