//! Whose objects the names in some SQL have led to.
//!
//! SQL that was printed from a tree need not lead back to that tree. A role that may create in the same
//! schema can add an overload that matches better, or take a name that has become free.
//!
//! SAFETY, for this whole file: as in `expr.rs` and `catalog.rs`.

use std::ffi::c_void;

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;
use pgrx::pg_sys::SysCacheIdentifier::{OPERNAMENSP, OPEROID, PROCNAMEARGSNSP, PROCOID, TYPEOID};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{HeapTuple, NodeTag, Oid};

use crate::pg::backend::privileges;
use crate::pg::base::list::oids;
use crate::pg::base::{ffi, text};
use crate::pg::catalog::function::{is_built_in, is_compiled};
use crate::pg::catalog::with_syscache_tuple;

/// Which objects of other roles a name may lead to. Those of a superuser, and of any role that has the
/// current user's rights anyway, are always accepted.
#[derive(Clone, Copy, PartialEq)]
pub enum OtherRoles {
    /// The name is known to have been written for an object that exists. It can still be captured by an
    /// overload, so all objects of that name in its schema must have one owner.
    UnlessOverloaded,
    /// What the name was written for may be gone.
    Refused,
}

#[derive(Clone, Copy)]
enum Object {
    Function(Oid),
    /// The function of a cast, where that is not compiled.
    Cast(Oid),
    Operator(Oid),
    Type(Oid),
}

struct Entry {
    name: pg_sys::NameData,
    schema: Oid,
    owner: Oid,
}

/// Checks the types that an expression names. Analysis reads their literals, which runs a domain's check.
///
/// # Safety
/// `raw` must be an expression as the grammar gives it.
pub(in crate::pg) unsafe fn check_before_analysis(
    raw: *mut pg_sys::Node,
    others: OtherRoles,
) -> Result<()> {
    unsafe { check(raw, collect_type_names, others) }
}

/// Checks the functions, operators, casts and types of an expression or a query, none of which has run yet.
///
/// # Safety
/// `tree` must be an expression or a query after analysis.
pub(in crate::pg) unsafe fn check_after_analysis(
    tree: *mut pg_sys::Node,
    others: OtherRoles,
) -> Result<()> {
    unsafe { check(tree, collect_objects, others) }
}

unsafe fn check(tree: *mut pg_sys::Node, collect: ffi::Walker, others: OtherRoles) -> Result<()> {
    let mut objects = Vec::<Object>::new();
    let context = (&raw mut objects).cast();
    unsafe { pg_guard_ffi_boundary(|| collect(tree, context)) };
    objects
        .into_iter()
        .try_for_each(|object| object.check(others))
}

pub(in crate::pg) fn function_owner(function: Oid) -> Option<Oid> {
    Object::Function(function).entry().map(|entry| entry.owner)
}

impl Object {
    fn check(self, others: OtherRoles) -> Result<()> {
        let Some(entry) = self.entry() else {
            return Ok(());
        };
        let why = match others {
            _ if privileges::has_privs_of_role(entry.owner, privileges::current_user()) => {
                return Ok(());
            }
            // The owner of a type can give it a cast at any time, and no name shows that.
            _ if matches!(self, Self::Cast(_)) => "and would run as a cast",
            OtherRoles::UnlessOverloaded if !self.shares_name(&entry) => return Ok(()),
            OtherRoles::UnlessOverloaded => {
                "and another role has an object of that name in its schema"
            }
            OtherRoles::Refused => "and may not be the object that was meant",
        };
        let [name, owner] = unsafe {
            [
                entry.name.data.as_ptr(),
                pg_sys::GetUserNameFromId(entry.owner, true),
            ]
        }
        .map(|name| unsafe { text::from_server_pointer(name) }.unwrap_or_default());
        let message = format!("\"{name}\" belongs to role \"{owner}\", {why}");
        Err(Error::new(Cause::InsufficientPrivilege, message).hint("Give it to the table's owner."))
    }

    /// `None` for one that is built in or gone.
    fn entry(self) -> Option<Entry> {
        let (cache, object) = match self {
            Self::Function(function) | Self::Cast(function) => (PROCOID, function),
            Self::Operator(operator) => (OPEROID, operator),
            Self::Type(kind) => (TYPEOID, kind),
        };
        let row = (!is_built_in(object))
            .then(|| unsafe { pg_sys::SearchSysCache1(cache as i32, object.into()) })?;
        unsafe { with_syscache_tuple(row, |row| self.read(row)) }
    }

    /// Reads any row of the catalog that has this kind of object.
    unsafe fn read(self, row: HeapTuple) -> Entry {
        let (name, schema, owner) = unsafe {
            let row = pg_sys::GETSTRUCT(row);
            match self {
                Self::Function(_) | Self::Cast(_) => {
                    let row = &*row.cast::<pg_sys::FormData_pg_proc>();
                    (row.proname, row.pronamespace, row.proowner)
                }
                Self::Operator(_) => {
                    let row = &*row.cast::<pg_sys::FormData_pg_operator>();
                    (row.oprname, row.oprnamespace, row.oprowner)
                }
                Self::Type(_) => {
                    let row = &*row.cast::<pg_sys::FormData_pg_type>();
                    (row.typname, row.typnamespace, row.typowner)
                }
            }
        };
        Entry {
            name,
            schema,
            owner,
        }
    }

    /// Whether its schema has an overload that belongs to another role. A type competes with functions,
    /// since a call that matches none of them exactly is read as a cast to the type of that name.
    fn shares_name(self, own: &Entry) -> bool {
        let (cache, kind) = match self {
            Self::Operator(_) => (OPERNAMENSP, self),
            Self::Function(oid) | Self::Cast(oid) | Self::Type(oid) => {
                (PROCNAMEARGSNSP, Self::Function(oid))
            }
        };
        unsafe {
            let name = own.name.data.as_ptr().into();
            let list = pg_sys::SearchSysCacheList(cache as i32, 1, name, 0.into(), 0.into());
            let members = (*list).members.as_slice((*list).n_members as usize);
            let mut overloads = members
                .iter()
                .map(|&member| kind.read(&raw mut (*member).tuple));
            let is_shared =
                overloads.any(|other| other.schema == own.schema && other.owner != own.owner);
            pg_sys::ReleaseCatCacheList(list);
            is_shared
        }
    }
}

/// A walker of raw trees that adds to a `Vec<Object>`.
unsafe extern "C-unwind" fn collect_type_names(
    node: *mut pg_sys::Node,
    found: *mut c_void,
) -> bool {
    unsafe {
        if node
            .as_ref()
            .is_some_and(|node| node.type_ == NodeTag::T_TypeName)
        {
            let kind = ffi::LookupTypeNameOid(std::ptr::null_mut(), node.cast(), true);
            (*found.cast::<Vec<Object>>()).push(Object::Type(kind));
        }
        ffi::raw_expression_tree_walker(node, collect_type_names, found)
    }
}

/// A walker of analysed trees that adds to a `Vec<Object>`.
unsafe extern "C-unwind" fn collect_objects(node: *mut pg_sys::Node, found: *mut c_void) -> bool {
    use NodeTag::*;
    unsafe {
        let add = |object: Object| (*found.cast::<Vec<Object>>()).push(object);
        match node.as_ref().map(|node| node.type_) {
            Some(T_Query) => {
                return ffi::query_tree_walker(node.cast(), collect_objects, found, 0);
            }
            Some(T_FuncExpr) => {
                let call = &*node.cast::<pg_sys::FuncExpr>();
                if call.funcformat == pg_sys::CoercionForm::COERCE_EXPLICIT_CALL {
                    add(Object::Function(call.funcid));
                } else if !is_compiled(call.funcid) {
                    add(Object::Cast(call.funcid));
                }
            }
            Some(T_Aggref) => add(Object::Function((*node.cast::<pg_sys::Aggref>()).aggfnoid)),
            Some(T_OpExpr | T_DistinctExpr | T_NullIfExpr) => {
                add(Object::Operator((*node.cast::<pg_sys::OpExpr>()).opno))
            }
            Some(T_ScalarArrayOpExpr) => add(Object::Operator(
                (*node.cast::<pg_sys::ScalarArrayOpExpr>()).opno,
            )),
            Some(T_RowCompareExpr) => {
                let operators = oids((*node.cast::<pg_sys::RowCompareExpr>()).opnos);
                operators.into_iter().map(Object::Operator).for_each(add);
            }
            Some(T_CoerceToDomain) => add(Object::Type(
                (*node.cast::<pg_sys::CoerceToDomain>()).resulttype,
            )),
            Some(T_CoerceViaIO) => add(Object::Type(pg_sys::exprType(node))),
            _ => {}
        }
        ffi::expression_tree_walker(node, collect_objects, found)
    }
}
