//! One node of an expression tree.

use std::ffi::{CStr, CString};

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid, OpExpr, ScalarArrayOpExpr};

use crate::pg::base::error_boundary::require_command;
use crate::pg::base::list::oids;
use crate::pg::base::memory;
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::node::{Tagged, wrapper};
use crate::pg::base::text;
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::types::base_type;
use crate::pg::catalog::value::Value;

wrapper! {
    /// An expression after parse analysis. [`super::expr_kind`] classifies one, and [`super::tree`] walks one.
    /// Its node must come from `palloc`, and not from the stack.
    Expr(pg_sys::Node)
}

/// A column of one of a query level's relations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Var {
    pub rti: u32,
    pub attnum: i16,
}

impl<'a> Expr<'a> {
    /// Reads a tree that [`Self::serialise`] or the catalog has written.
    ///
    /// `stringToNode` trusts its input, and a forged or damaged tree can crash the server. So `stored` must come from
    /// this cluster, through the catalogs or storage that only the extension writes, and never from a user or a dump.
    pub fn deserialise(stored: &CStr, memory: MemoryContext<'a>) -> Self {
        // SAFETY: the new nodes are in `memory`.
        memory.enter(|| unsafe { Self::from_raw(pg_sys::stringToNode(stored.as_ptr()).cast()) })
    }

    /// Like [`Self::deserialise`], for a tree over range table entry 1 that is to read entry `rti` instead.
    pub fn deserialise_for(stored: &CStr, rti: u32, memory: MemoryContext<'a>) -> Self {
        let expr = Self::deserialise(stored, memory);
        if rti != 1 {
            // SAFETY: the tree is new, so changing it in place affects nothing else.
            memory.enter(|| unsafe { pg_sys::ChangeVarNodes(expr.raw(), 1, rti as i32, 0) });
        }
        expr
    }

    /// Writes the tree as `nodeToString` does. The text holds OIDs, so it is valid only within one cluster.
    pub fn serialise(self) -> CString {
        // SAFETY: `nodeToString` takes any node, and returns a C string.
        unsafe { CStr::from_ptr(pg_sys::nodeToString(self.raw().cast())) }.to_owned()
    }

    /// Prints an expression that reads only the columns of `relation`, as range table entry 1.
    pub fn deparse(self, relation: Oid) -> String {
        require_command();
        // SAFETY: these are the calls of `pg_get_expr`, and return a C string.
        unsafe {
            let context = pg_sys::deparse_context_for(pg_sys::get_rel_name(relation), relation);
            let sql = pg_sys::deparse_expression(self.raw(), context, false, false);
            text::from_server_pointer(sql).unwrap_or_default()
        }
    }

    /// Returns the memory context of this node. Nodes that are derived from it go there, and so live as long.
    /// So derive nothing from a cached plan's tree at each execution.
    pub fn memory(self) -> MemoryContext<'a> {
        // SAFETY: `Expr` requires a chunk from `palloc`, and a context cannot be reset while its chunk is alive.
        unsafe { MemoryContext::from_raw(pg_sys::GetMemoryChunkContext(self.raw().cast())) }
    }

    pub(in crate::pg) fn tag(self) -> NodeTag {
        self.get().type_
    }

    /// Returns the node's struct if it is a `T`.
    pub(in crate::pg) fn cast<T: Tagged>(self) -> Option<&'a T> {
        // SAFETY: the tag says that it is a `T`.
        (self.tag() == T::TAG).then(|| unsafe { self.cast_unchecked() })
    }

    /// # Safety
    /// The node must be a `T`.
    pub(in crate::pg) unsafe fn cast_unchecked<T>(self) -> &'a T {
        // SAFETY: the caller's promise.
        unsafe { &*self.raw().cast() }
    }

    /// Strips the casts that change only the name of the type or the collation, such as to and from a domain.
    pub fn strip_relabel(mut self) -> Self {
        loop {
            let argument = if let Some(relabel) = self.cast::<pg_sys::RelabelType>() {
                relabel.arg
            } else if let Some(coercion) = self.cast::<pg_sys::CoerceToDomain>() {
                coercion.arg
            } else {
                return self;
            };
            // SAFETY: a cast's argument lives as long as the cast.
            self = unsafe { Self::from_raw(argument.cast()) };
        }
    }

    /// Whether this is a `Var` of any query level.
    pub fn is_var(self) -> bool {
        self.tag() == NodeTag::T_Var
    }

    /// Returns the column that this is, if it is a `Var` of the current query level.
    pub fn var(self) -> Option<Var> {
        let var = self.strip_relabel().cast::<pg_sys::Var>()?;
        (var.varlevelsup == 0).then_some(Var {
            rti: var.varno as u32,
            attnum: var.varattno,
        })
    }

    /// Returns the value of a `Const`. The inner `None` is SQL's NULL.
    pub fn constant(self) -> Option<Option<Value<'a>>> {
        let constant = self.strip_relabel().cast::<pg_sys::Const>()?;
        // SAFETY: the datum has the constant's type, and lives as long as the node.
        let value = || unsafe { Value::new(constant.constvalue, base_type(constant.consttype)) };
        Some((!constant.constisnull).then(value))
    }

    /// Whether this is a function call, as most casts are.
    pub fn is_func_expr(self) -> bool {
        self.tag() == NodeTag::T_FuncExpr
    }

    /// Returns the function that this calls by name, as opposed to through an operator or a cast.
    pub fn function_called_by_name(self) -> Option<Oid> {
        let call = self.cast::<pg_sys::FuncExpr>()?;
        (call.funcformat == pg_sys::CoercionForm::COERCE_EXPLICIT_CALL).then_some(call.funcid)
    }

    /// Returns the operator that this node calls, if it calls exactly one.
    pub(super) fn operator(self) -> Option<Oid> {
        use NodeTag::{T_DistinctExpr, T_NullIfExpr, T_OpExpr, T_ScalarArrayOpExpr};
        // SAFETY: each arm casts to the struct of its tags. `DistinctExpr` and `NullIfExpr` are typedefs of `OpExpr`.
        Some(unsafe {
            match self.tag() {
                T_OpExpr | T_DistinctExpr | T_NullIfExpr => self.cast_unchecked::<OpExpr>().opno,
                T_ScalarArrayOpExpr => self.cast_unchecked::<ScalarArrayOpExpr>().opno,
                _ => return None,
            }
        })
    }

    /// Returns the operators that this node calls. A row comparison has one for each column.
    pub(super) fn operators(self) -> Vec<Oid> {
        if self.tag() != NodeTag::T_RowCompareExpr {
            return Vec::from_iter(self.operator());
        }
        // SAFETY: the tag says that the node is one, and `opnos` is a list of OIDs.
        unsafe { oids(self.cast_unchecked::<pg_sys::RowCompareExpr>().opnos) }
    }

    /// Returns `time` for `time::date`, where that is a timestamp with or without a time zone.
    pub fn date_cast_argument(self) -> Option<Self> {
        const CASTS: [u32; 2] = [pg_sys::F_DATE_TIMESTAMP, pg_sys::F_DATE_TIMESTAMPTZ];
        let call = self
            .cast::<pg_sys::FuncExpr>()
            .filter(|call| CASTS.contains(&call.funcid.to_u32()))?;
        // SAFETY: a call's arguments live as long as the call.
        unsafe { Self::list(call.args) }.next()
    }

    /// Returns the length of an array whose elements are written out, as in `IN ($1, $2)`.
    pub fn array_expr_length(self) -> Option<f64> {
        let array = self.cast::<pg_sys::ArrayExpr>()?;
        // SAFETY: `elements` is a list of expressions.
        Some(unsafe { Self::list(array.elements) }.len() as f64)
    }

    /// Returns the result's type, or its base type if that is a domain.
    pub fn type_oid(self) -> Oid {
        base_type(self.declared_type())
    }

    /// Whether the result's type is built in. A domain never is.
    pub fn has_built_in_type(self) -> bool {
        is_built_in(self.declared_type())
    }

    pub(in crate::pg) fn declared_type(self) -> Oid {
        // SAFETY: `exprType` raises an error for a node that has no type.
        unsafe { pg_sys::exprType(self.raw()) }
    }

    pub fn collation(self) -> Oid {
        // SAFETY: `exprCollation` raises an error for a node that has no type.
        unsafe { pg_sys::exprCollation(self.raw()) }
    }

    pub fn is_immutable(self) -> bool {
        // SAFETY: the function only walks the tree.
        unsafe { !pg_sys::contain_mutable_functions(self.raw()) }
    }

    /// Whether this is a parameter or a subplan, or calls a volatile function.
    pub fn is_known_only_at_execution(self) -> bool {
        use NodeTag::{T_AlternativeSubPlan, T_Param, T_SubPlan};
        matches!(self.tag(), T_Param | T_SubPlan | T_AlternativeSubPlan)
            // SAFETY: the function only walks the tree.
            || unsafe { pg_sys::contain_volatile_functions(self.raw()) }
    }

    pub fn contains_vars(self) -> bool {
        // SAFETY: the function only walks the tree.
        unsafe { pg_sys::contain_var_clause(self.raw()) }
    }

    /// Returns the columns that this reads of range table entry `rti`. Zero stands for the whole row.
    pub fn attnums_of(self, rti: u32) -> Vec<i16> {
        let (mut set, mut member, mut attnums) = (std::ptr::null_mut(), -1, Vec::new());
        // SAFETY: `set` starts as the empty `Bitmapset`, and `pull_varattnos` only adds to it.
        unsafe {
            pg_sys::pull_varattnos(self.raw(), rti, &mut set);
            while let next @ 0.. = pg_sys::bms_next_member(set, member) {
                attnums.push((next + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16);
                member = next;
            }
        }
        attnums
    }

    /// Whether two trees are the same, apart from a relabelling at the top. `==` compares addresses instead.
    pub fn equals(self, other: Expr) -> bool {
        self.strip_relabel().is_copy_of(other.strip_relabel())
    }

    /// Whether two trees are exactly the same.
    pub fn is_copy_of(self, other: Expr) -> bool {
        // SAFETY: `equal` takes any two nodes.
        unsafe { pg_sys::equal(self.raw().cast(), other.raw().cast()) }
    }

    /// Whether this [`equals`](Self::equals) a serialised tree over entry 1, when that is read as over entry `rti`.
    pub fn equals_serialised(self, stored: &CStr, rti: u32) -> bool {
        memory::with_current(|memory| Expr::deserialise_for(stored, rti, memory).equals(self))
    }
}
