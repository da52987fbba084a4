//! The `GRANT` or `REVOKE` that a client has just sent, before it runs.
//!
//! SAFETY, for this whole file: nodes are read as their tags say. A statement that is not cached belongs
//! to its one run, and may be changed.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, ObjectType};

use crate::pg::base::error_boundary::require_command;
use crate::pg::base::list::items;

/// Where the statement names a function of this `name` with just so many `arguments`, and there is
/// none, makes it name the one that also takes a last argument of type text.
pub fn add_text_argument(name: &CStr, arguments: usize) {
    require_command();
    unsafe {
        for function in functions() {
            let last_name = items::<pg_sys::String>((*function).objname).last();
            let is_meant = last_name.is_some_and(|last| CStr::from_ptr((*last).sval) == name)
                && items::<pg_sys::TypeName>((*function).objargs).len() == arguments;
            if is_meant && !exists(function) {
                let memory = pg_sys::GetMemoryChunkContext(function.cast());
                pgrx::PgMemoryContexts::For(memory).switch_to(|_| {
                    let text = pg_sys::makeTypeNameFromOid(pg_sys::TEXTOID, -1);
                    (*function).objargs = pg_sys::lappend((*function).objargs, text.cast());
                    (*function).objfuncargs = std::ptr::null_mut();
                });
            }
        }
    }
}

unsafe fn exists(function: *mut pg_sys::ObjectWithArgs) -> bool {
    let found = unsafe { pg_sys::LookupFuncWithArgs(ObjectType::OBJECT_FUNCTION, function, true) };
    found != pg_sys::Oid::INVALID
}

unsafe fn functions() -> Vec<*mut pg_sys::ObjectWithArgs> {
    unsafe {
        let portal = pg_sys::ActivePortal.as_ref();
        let statements = portal.filter(|portal| portal.cplan.is_null());
        let statement =
            statements.and_then(|portal| items::<pg_sys::PlannedStmt>(portal.stmts).next());
        let grant = statement
            .and_then(|statement| (*statement).utilityStmt.as_mut())
            .filter(|node| node.type_ == NodeTag::T_GrantStmt)
            .map(|node| &*std::ptr::from_mut(node).cast::<pg_sys::GrantStmt>());
        let of_functions = grant.filter(|grant| {
            grant.targtype == pg_sys::GrantTargetType::ACL_TARGET_OBJECT
                && matches!(
                    grant.objtype,
                    ObjectType::OBJECT_FUNCTION | ObjectType::OBJECT_ROUTINE
                )
        });
        of_functions.map_or(Vec::new(), |grant| items(grant.objects).collect())
    }
}
