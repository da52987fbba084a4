//! Checking who owns the functions, operators and types that the names in some SQL resolve to.
//!
//! SQL that was printed from a tree need not parse back to that tree. A role that may create objects in the same
//! schema can add an overload that matches better, or take a name that has become free.

use std::ffi::c_void;
use std::ptr::null_mut;

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;
use pgrx::pg_sys::SysCacheIdentifier::{OPERNAMENSP, PROCNAMEARGSNSP};
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{NameData, Node, NodeTag, Oid};

use super::expr::Expr;
use crate::pg::backend::privileges;
use crate::pg::base::{ffi, text};
use crate::pg::catalog::function::{is_built_in, is_compiled};
use crate::pg::catalog::{name_to_string, syscache};

/// Whether a name may resolve to another role's object. The objects of a superuser, and of any role that has the
/// current user's privileges anyway, are always accepted.
#[derive(Clone, Copy, PartialEq)]
pub enum OtherRoles {
    /// The name was written for an object that still exists. An overload can still capture it, so all objects of that
    /// name in its schema must have one owner.
    UnlessOverloaded,
    /// The object that the name was written for may be gone.
    Refused,
}

#[derive(Clone, Copy)]
enum Object {
    Function(Oid),
    /// The function of a cast, where that is a user's code.
    Cast(Oid),
    Operator(Oid),
    Type(Oid),
}

/// What the catalog says of an [`Object`].
struct Entry {
    name: NameData,
    schema: Oid,
    owner: Oid,
}

/// Checks the types that an expression names. Analysis would read their literals, which runs a domain's check.
///
/// # Safety
/// `raw` must be an expression's raw parse tree.
pub(super) unsafe fn check_before_analysis(raw: *mut Node, others: OtherRoles) -> Result<()> {
    let mut types = Vec::new();
    // SAFETY: the caller's promise. Looking up a `TypeName` needs no parse state.
    unsafe {
        for node in all_nodes::<true>(raw) {
            if (*node).type_ == NodeTag::T_TypeName {
                let look_up = || ffi::LookupTypeNameOid(null_mut(), node.cast(), true);
                types.push(Object::Type(pg_guard_ffi_boundary(look_up)));
            }
        }
    }
    types.iter().try_for_each(|object| object.check(others))
}

/// Checks the functions, operators, casts and types of an expression or a query, none of which has run yet.
///
/// # Safety
/// `tree` must be an expression or a query after analysis.
pub(in crate::pg) unsafe fn check_after_analysis(
    tree: *mut Node,
    others: OtherRoles,
) -> Result<()> {
    // SAFETY: the caller's promise.
    let nodes = unsafe { all_nodes::<false>(tree) }.into_iter();
    // SAFETY: the nodes live as long as the tree.
    let mut objects = nodes.flat_map(|node| objects_of(unsafe { Expr::from_raw(node) }));
    objects.try_for_each(|object| object.check(others))
}

/// Returns a function's owner, or `None` if the function is built in or gone.
pub(in crate::pg) fn function_owner(function: Oid) -> Option<Oid> {
    Object::Function(function).entry().map(|entry| entry.owner)
}

/// Returns every node of a tree, parents first. Unlike [`super::tree`], it enters subqueries.
///
/// # Safety
/// `tree` must be a raw parse tree if `IS_RAW`, and otherwise an expression or a query after analysis.
unsafe fn all_nodes<const IS_RAW: bool>(tree: *mut Node) -> Vec<*mut Node> {
    unsafe extern "C-unwind" fn add<const IS_RAW: bool>(node: *mut Node, all: *mut c_void) -> bool {
        if node.is_null() {
            return false;
        }
        // SAFETY: `all` is the vector that `all_nodes` passed, and each walker gets its kind of node.
        unsafe {
            (*all.cast::<Vec<*mut Node>>()).push(node);
            match (*node).type_ {
                _ if IS_RAW => ffi::raw_expression_tree_walker(node, add::<true>, all),
                NodeTag::T_Query => ffi::query_tree_walker(node.cast(), add::<false>, all, 0),
                _ => ffi::expression_tree_walker(node, add::<false>, all),
            }
        }
    }
    let mut all = Vec::<*mut Node>::new();
    // SAFETY: no frame inside the boundary has anything to drop.
    unsafe { pg_guard_ffi_boundary(|| add::<IS_RAW>(tree, (&raw mut all).cast())) };
    all
}

/// Returns the objects that one node refers to.
fn objects_of(node: Expr) -> Vec<Object> {
    if let Some(function) = node.function_called_by_name() {
        vec![Object::Function(function)]
    } else if let Some(cast) = node.cast::<pg_sys::FuncExpr>() {
        Vec::from_iter((!is_compiled(cast.funcid)).then_some(Object::Cast(cast.funcid)))
    } else if let Some(aggregate) = node.cast::<pg_sys::Aggref>() {
        vec![Object::Function(aggregate.aggfnoid)]
    } else if let NodeTag::T_CoerceToDomain | NodeTag::T_CoerceViaIO = node.tag() {
        vec![Object::Type(node.declared_type())]
    } else {
        node.operators().into_iter().map(Object::Operator).collect()
    }
}

impl Object {
    /// Fails if the object belongs to a role that `others` does not accept.
    fn check(self, others: OtherRoles) -> Result<()> {
        let Some(entry) = self.entry() else {
            return Ok(());
        };
        if privileges::has_privs_of_role(entry.owner, privileges::current_user()) {
            return Ok(());
        }
        let why = match others {
            // The owner of a type can give it a cast at any time, and no name shows that.
            _ if matches!(self, Self::Cast(_)) => "and would run as a cast",
            OtherRoles::UnlessOverloaded if !self.has_rival_overload(&entry) => return Ok(()),
            OtherRoles::UnlessOverloaded => {
                "and another role has an object of that name in its schema"
            }
            OtherRoles::Refused => "and may not be the object that was meant",
        };
        // SAFETY: the lookup returns null or a C string.
        let owner =
            unsafe { text::from_server_pointer(pg_sys::GetUserNameFromId(entry.owner, true)) };
        let (name, owner) = (name_to_string(&entry.name), owner.unwrap_or_default());
        let message = format!("\"{name}\" belongs to role \"{owner}\", {why}");
        Err(Error::new(Cause::InsufficientPrivilege, message).hint("Give it to the table's owner."))
    }

    /// Looks up the object. Returns `None` if it is built in or gone.
    fn entry(self) -> Option<Entry> {
        let (Self::Function(oid) | Self::Cast(oid) | Self::Operator(oid) | Self::Type(oid)) = self;
        let (name, schema, owner) = match self {
            _ if is_built_in(oid) => None,
            Self::Function(_) | Self::Cast(_) => {
                syscache::pg_proc(oid).map(|row| (row.proname, row.pronamespace, row.proowner))
            }
            Self::Operator(_) => {
                syscache::pg_operator(oid).map(|row| (row.oprname, row.oprnamespace, row.oprowner))
            }
            Self::Type(_) => {
                syscache::pg_type(oid).map(|row| (row.typname, row.typnamespace, row.typowner))
            }
        }?;
        Some(Entry {
            name,
            schema,
            owner,
        })
    }

    /// Whether the object's schema has an overload that belongs to another role. A type competes with functions, since
    /// a call that matches none of them exactly is read as a cast to the type of that name.
    fn has_rival_overload(self, own: &Entry) -> bool {
        let is_operator = matches!(self, Self::Operator(_));
        let cache = if is_operator {
            OPERNAMENSP
        } else {
            PROCNAMEARGSNSP
        };
        // SAFETY: either cache's first key is a name, and each row is read as one of its catalog's.
        unsafe {
            let name = own.name.data.as_ptr().into();
            let list = pg_sys::SearchSysCacheList(cache as i32, 1, name, 0.into(), 0.into());
            let members = (*list).members.as_slice((*list).n_members as usize);
            let is_found = members.iter().any(|&member| {
                let row = pg_sys::GETSTRUCT(&raw mut (*member).tuple);
                if is_operator {
                    let row = &*row.cast::<pg_sys::FormData_pg_operator>();
                    row.oprnamespace == own.schema && row.oprowner != own.owner
                } else {
                    let row = &*row.cast::<pg_sys::FormData_pg_proc>();
                    row.pronamespace == own.schema && row.proowner != own.owner
                }
            });
            pg_sys::ReleaseCatCacheList(list);
            is_found
        }
    }
}
