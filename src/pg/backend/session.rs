//! Facts about this backend, its database and its server, and the check for interrupts.

use std::ffi::{CStr, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use pgrx::pg_sys::{self, Oid};

use crate::pg::base::{ffi, text};

pub const MAJOR_VERSION: u32 = pg_sys::PG_MAJORVERSION_NUM;

/// Returns the cluster's system identifier. A standby shares it, and a restore or `pg_upgrade` changes it.
pub fn cluster_identity() -> u64 {
    // SAFETY: reads the control file's copy in shared memory, which every backend has attached.
    unsafe { pg_sys::GetSystemIdentifier() }
}

/// Returns the system identifier and the database's OID, which tell it from every other, even a restored copy.
pub fn database_identity() -> (u64, u32) {
    (cluster_identity(), database().to_u32())
}

pub fn is_standby() -> bool {
    // SAFETY: reads a flag in shared memory, which needs no lock and raises no error.
    unsafe { ffi::RecoveryInProgress() }
}

pub fn database() -> Oid {
    // SAFETY: the global is set once, when the backend connects.
    unsafe { pg_sys::MyDatabaseId }
}

pub fn database_name() -> String {
    // SAFETY: the catalog lookup returns null or a C string.
    unsafe { text::from_server_pointer(pg_sys::get_database_name(database())) }.unwrap_or_default()
}

/// Returns the database's directory, relative to the data directory. `DROP DATABASE` removes everything in it.
pub fn database_directory() -> PathBuf {
    // SAFETY: the path is set when the backend connects to its database, and is never freed.
    OsStr::from_bytes(unsafe { CStr::from_ptr(pg_sys::DatabasePath) }.to_bytes()).into()
}

/// Returns when the postmaster started, as a `TimestampTz`.
pub fn start_time() -> i64 {
    // SAFETY: the global is set before any backend is forked.
    unsafe { pg_sys::PgStartTime }
}

/// Returns when the client's current statement arrived, as a `TimestampTz`.
#[inline]
pub fn statement_start() -> i64 {
    // SAFETY: the function returns a global, and raises no error.
    unsafe { ffi::GetCurrentStatementStartTimestamp() }
}

pub fn seconds_since_1970(timestamp: i64) -> f64 {
    const SECONDS_TO_YEAR_2000: f64 = 946_684_800.0;
    timestamp as f64 / 1e6 + SECONDS_TO_YEAR_2000
}

pub fn is_parallel_worker() -> bool {
    // SAFETY: the global is set once, when a worker starts.
    unsafe { pg_sys::ParallelWorkerNumber >= 0 }
}

/// Whether this session has made temporary objects, which are found whatever the search path says.
pub fn has_temporary_schema() -> bool {
    let (mut schema, mut toast_schema) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: the call only writes the two OIDs, and raises no error.
    unsafe { ffi::GetTempNamespaceState(&mut schema, &mut toast_schema) };
    schema != Oid::INVALID
}

pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}
