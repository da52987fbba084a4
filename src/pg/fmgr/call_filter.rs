//! Restricting which functions may be called while some work runs.
//!
//! The executor reports each function to `object_access_hook` before first calling it, whether in a query, a domain's
//! check or constant folding. Our hook is installed only during the work, since any hook weakens PostgreSQL's caching
//! of search paths.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr::fn_addr_eq;

use monom_pipeline::error::{Cause, Error};
use pgrx::pg_sys::{self, ObjectAccessType, Oid};

use crate::pg::backend::privileges;
use crate::pg::base::error_boundary::{self, Finally};
use crate::pg::base::text;
use crate::pg::catalog::function::{is_compiled, is_volatile};
use crate::pg::catalog::{self, types};
use crate::pg::nodes::name_ownership::function_owner;

type Hook = unsafe extern "C-unwind" fn(ObjectAccessType::Type, Oid, Oid, c_int, *mut c_void);

/// The functions that [`allow_only`] lets run.
#[derive(Clone, Copy)]
pub enum Allowed {
    None,
    /// Functions that cannot write, and that are compiled or whose owner has all of the current user's privileges.
    TrustedReadOnly,
}

thread_local! {
    static ALLOWED: Cell<Option<Allowed>> = const { Cell::new(None) };
    /// The hook that ours replaced, which may be none. The outer `None` means that ours is not installed.
    static PREVIOUS: Cell<Option<Option<Hook>>> = const { Cell::new(None) };
}

/// Runs `work`, raising an error in place of any call of a function that is not `allowed`.
pub fn allow_only<T>(allowed: Allowed, work: impl FnOnce() -> T) -> T {
    let hook = &raw mut pg_sys::object_access_hook;
    let outer = ALLOWED.replace(Some(allowed));
    if PREVIOUS.get().is_none() {
        // SAFETY: only this thread uses the hook, and `on_access` chains to the previous one.
        PREVIOUS.set(Some(unsafe { hook.replace(Some(on_access)) }));
    }
    // SAFETY: ours is removed only if it is still first. A library that was loaded meanwhile may chain to it.
    let _restore = Finally(|| unsafe {
        ALLOWED.set(outer);
        if outer.is_none() && (*hook).is_some_and(|first| fn_addr_eq(first, on_access as Hook)) {
            *hook = PREVIOUS.take().flatten();
        }
    });
    work()
}

/// Raises an error unless [`Allowed::TrustedReadOnly`] covers the `subtype_diff` of each range column. The planner
/// calls that function without telling the hook. Only a superuser can supply any other that it calls this way.
pub fn check_range_columns(tables: &[Oid]) {
    let columns = tables.iter().copied().flat_map(catalog::attributes);
    for function in columns.filter_map(|column| types::subtype_diff(column.type_oid)) {
        require_allowed(Allowed::TrustedReadOnly, function);
    }
}

/// Our `object_access_hook`.
///
/// # Safety
/// The caller must be PostgreSQL or a hook that chains to this one.
unsafe extern "C-unwind" fn on_access(
    access: ObjectAccessType::Type,
    catalog: Oid,
    object: Oid,
    sub_id: c_int,
    argument: *mut c_void,
) {
    if let (ObjectAccessType::OAT_FUNCTION_EXECUTE, Some(allowed)) = (access, ALLOWED.get()) {
        // SAFETY: this frame has nothing to drop.
        unsafe { error_boundary::in_command(|| require_allowed(allowed, object)) };
    }
    if let Some(previous) = PREVIOUS.get().flatten() {
        // SAFETY: the previous hook gets the arguments that PostgreSQL passed.
        unsafe { previous(access, catalog, object, sub_id, argument) };
    }
}

fn is_trusted_read_only(function: Oid) -> bool {
    // An owner who has the current user's privileges gains nothing by running code as that user.
    let is_trusted = |owner| privileges::has_privs_of_role(owner, privileges::current_user());
    match function.to_u32() {
        // These are volatile but only read. Training uses them to record each table's size.
        pg_sys::F_PG_RELATION_SIZE_REGCLASS | pg_sys::F_PG_RELATION_SIZE_REGCLASS_TEXT => true,
        _ if is_volatile(function) => false,
        _ => is_compiled(function) || function_owner(function).is_some_and(is_trusted),
    }
}

fn require_allowed(allowed: Allowed, function: Oid) {
    let (doing, hint) = match allowed {
        Allowed::None => ("reading the statement", "Leave the statement out."),
        Allowed::TrustedReadOnly if is_trusted_read_only(function) => return,
        Allowed::TrustedReadOnly => (
            "reading tables of several owners",
            "Give the tables and their partitions to one owner.",
        ),
    };
    // SAFETY: the catalog lookup returns null or a C string.
    let name = unsafe { text::from_server_pointer(pg_sys::get_func_name(function)) };
    let name = name.unwrap_or_default();
    let message = format!("{doing} would run function \"{name}\" with your rights");
    error_boundary::raise(Error::new(Cause::InsufficientPrivilege, message).hint(hint))
}
