//! Keeping functions from being called while some work runs.
//!
//! The executor tells `object_access_hook` of each function before it first calls it, be it in a query,
//! a domain's check or a constant that the planner folds. The hook is ours only for the length of the
//! work, since PostgreSQL caches search paths less while there is one.

use std::cell::Cell;
use std::ffi::{c_int, c_void};

use monom_pipeline::error::{Cause, Error};
use pgrx::pg_sys;
use pgrx::pg_sys::{ObjectAccessType, Oid};

use crate::pg::backend::privileges;
use crate::pg::base::error_boundary::Finally;
use crate::pg::base::{error_boundary, text};
use crate::pg::catalog;
use crate::pg::catalog::function::{is_compiled, is_volatile};
use crate::pg::catalog::types;
use crate::pg::nodes::name_ownership;

type Hook = unsafe extern "C-unwind" fn(ObjectAccessType::Type, Oid, Oid, c_int, *mut c_void);

#[derive(Clone, Copy)]
pub enum Allowed {
    None,
    /// Functions that cannot write, and that are compiled or belong to a role with the current user's rights.
    TrustedReadOnly,
}

thread_local! {
    static ALLOWED: Cell<Option<Allowed>> = const { Cell::new(None) };
    /// The hook that ours has replaced, which may be none. The outer `None` says that ours is not installed.
    static PREVIOUS: Cell<Option<Option<Hook>>> = const { Cell::new(None) };
}

/// Any other function that `work` comes to call raises an error instead.
pub fn allow_only<T>(allowed: Allowed, work: impl FnOnce() -> T) -> T {
    let (hook, outer) = (
        &raw mut pg_sys::object_access_hook,
        ALLOWED.replace(Some(allowed)),
    );
    if PREVIOUS.get().is_none() {
        // SAFETY: the backend has one thread that calls PostgreSQL.
        PREVIOUS.set(Some(unsafe { hook.replace(Some(on_access)) }));
    }
    // SAFETY: as above. A library that was loaded meanwhile may have put its hook before ours, which then stays.
    let _restore = Finally(|| unsafe {
        ALLOWED.set(outer);
        if outer.is_none()
            && (*hook).is_some_and(|first| std::ptr::fn_addr_eq(first, on_access as Hook))
        {
            *hook = PREVIOUS.take().flatten();
        }
    });
    work()
}

/// Raises an error unless [`Allowed::TrustedReadOnly`] covers the `subtype_diff` of each range column.
/// The planner calls that function without telling the hook. Only a superuser can supply any other
/// function that it calls in this way.
pub fn check_range_columns(tables: &[Oid]) {
    let columns = tables.iter().copied().flat_map(catalog::attributes);
    for function in columns.filter_map(|column| types::subtype_diff(column.type_oid)) {
        check(Allowed::TrustedReadOnly, function);
    }
}

unsafe extern "C-unwind" fn on_access(
    access: ObjectAccessType::Type,
    catalog: Oid,
    object: Oid,
    column: c_int,
    argument: *mut c_void,
) {
    // SAFETY: this frame has nothing to drop, and the earlier hook gets what ours was given.
    unsafe {
        if let Some(allowed) = ALLOWED
            .get()
            .filter(|_| access == ObjectAccessType::OAT_FUNCTION_EXECUTE)
        {
            error_boundary::in_command(|| check(allowed, object));
        }
        if let Some(previous) = PREVIOUS.get().flatten() {
            previous(access, catalog, object, column, argument);
        }
    }
}

fn check(allowed: Allowed, function: Oid) {
    // Training notes each table's size.
    const VOLATILE_BUT_READ_ONLY: [u32; 2] = [
        pg_sys::F_PG_RELATION_SIZE_REGCLASS,
        pg_sys::F_PG_RELATION_SIZE_REGCLASS_TEXT,
    ];
    let is_trusted = || {
        let is_trusted_owner =
            |owner: Oid| privileges::has_privs_of_role(owner, privileges::current_user());
        is_compiled(function)
            || name_ownership::function_owner(function).is_some_and(is_trusted_owner)
    };
    let (doing, hint) = match allowed {
        Allowed::None => ("reading the statement", "Leave the statement out."),
        Allowed::TrustedReadOnly
            if VOLATILE_BUT_READ_ONLY.contains(&function.to_u32())
                || !is_volatile(function) && is_trusted() =>
        {
            return;
        }
        Allowed::TrustedReadOnly => (
            "reading tables of several owners",
            "Give the tables and their partitions to one owner.",
        ),
    };
    // SAFETY: a catalog lookup.
    let name =
        unsafe { text::from_server_pointer(pg_sys::get_func_name(function)) }.unwrap_or_default();
    let message = format!("{doing} would run function \"{name}\" with your rights");
    error_boundary::raise(Error::new(Cause::InsufficientPrivilege, message).hint(hint))
}
