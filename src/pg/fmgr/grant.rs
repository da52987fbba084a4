//! Reads and changes the function signatures in a client's `GRANT` or `REVOKE`, before the statement runs.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::ObjectType::{OBJECT_FUNCTION, OBJECT_ROUTINE};

use crate::pg::base::error_boundary::require_command;
use crate::pg::base::list::items;
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::node::wrapper;

wrapper! {
    /// A function's name and argument types, as a statement spells them.
    ObjectWithArgs(pg_sys::ObjectWithArgs)
}

/// Visits each function that the active portal's statement names, if that is a `GRANT` or `REVOKE` on functions.
/// A cached statement is skipped, since it is shared between executions and must not be changed.
pub fn for_each_function(visit: impl FnMut(ObjectWithArgs<'_>)) {
    require_command();
    // SAFETY: the active portal is running us, so it and its list of `PlannedStmt`s outlive this call.
    let utility = unsafe {
        let portal = pg_sys::ActivePortal.as_ref();
        let uncached = portal.filter(|portal| portal.cplan.is_null());
        let statement =
            uncached.and_then(|portal| items::<pg_sys::PlannedStmt>(portal.stmts).next());
        statement.map_or(std::ptr::null_mut(), |statement| (*statement).utilityStmt)
    };
    // SAFETY: `is_a` checks for null and for the tag. A grant on named functions lists them as `ObjectWithArgs`.
    unsafe {
        if pgrx::is_a(utility, pg_sys::NodeTag::T_GrantStmt)
            && let grant = &*utility.cast::<pg_sys::GrantStmt>()
            && grant.targtype == pg_sys::GrantTargetType::ACL_TARGET_OBJECT
            && matches!(grant.objtype, OBJECT_FUNCTION | OBJECT_ROUTINE)
        {
            ObjectWithArgs::list(grant.objects).for_each(visit);
        }
    }
}

impl ObjectWithArgs<'_> {
    /// Whether the signature has this unqualified name and this number of arguments.
    pub fn has_name_and_arity(self, name: &CStr, arguments: usize) -> bool {
        // SAFETY: the parser makes `objname` a list of `String` nodes, and `objargs` a list of `TypeName`s.
        unsafe {
            let last_name = items::<pg_sys::String>(self.get().objname).last();
            last_name.is_some_and(|last| CStr::from_ptr((*last).sval) == name)
                && items::<pg_sys::TypeName>(self.get().objargs).len() == arguments
        }
    }

    /// Whether a function with this signature exists.
    pub fn exists(self) -> bool {
        // SAFETY: a catalog lookup that only reads the node.
        unsafe { pg_sys::LookupFuncWithArgs(OBJECT_FUNCTION, self.0, true) != pg_sys::Oid::INVALID }
    }

    /// Appends an argument of type `text` to the signature.
    pub fn add_text_argument(self) {
        // SAFETY: the statement is not cached, so it may be changed. The new node goes in the statement's own context.
        unsafe {
            MemoryContext::from_raw(pg_sys::GetMemoryChunkContext(self.0.cast())).enter(|| {
                let text = pg_sys::makeTypeNameFromOid(pg_sys::TEXTOID, -1);
                (*self.0).objargs = pg_sys::lappend((*self.0).objargs, text.cast());
                (*self.0).objfuncargs = std::ptr::null_mut();
            });
        }
    }
}
