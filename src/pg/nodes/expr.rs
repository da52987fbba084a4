//! Expression trees, as far as we read them.
//!
//! SAFETY, for this whole file: an `Expr` is never null, each node is read as the struct of its tag,
//! and the functions that are called take any expression.

use std::ffi::{CStr, CString, c_void};

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{BoolExprType, BoolTestType, NodeTag, Oid};

use super::row_comparison;
use crate::pg::base::ffi;
use crate::pg::base::list::items;
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::types::base_type;
use crate::pg::catalog::value::Value;

/// The conversions between number types that keep their order.
const WIDENINGS: [u32; 12] = [
    pg_sys::F_INT4_INT2,
    pg_sys::F_INT8_INT2,
    pg_sys::F_INT8_INT4,
    pg_sys::F_NUMERIC_INT2,
    pg_sys::F_NUMERIC_INT4,
    pg_sys::F_NUMERIC_INT8,
    pg_sys::F_FLOAT8_INT2,
    pg_sys::F_FLOAT8_INT4,
    pg_sys::F_FLOAT8_INT8,
    pg_sys::F_FLOAT8_FLOAT4,
    pg_sys::F_FLOAT8_NUMERIC,
    pg_sys::F_FLOAT4_INT2,
];

/// PostgreSQL's estimators that evaluate the side of an operator that reads no column. Others only guess.
const EVALUATING_ESTIMATORS: [u32; 18] = [
    pg_sys::F_EQSEL,
    pg_sys::F_NEQSEL,
    pg_sys::F_SCALARLTSEL,
    pg_sys::F_SCALARLESEL,
    pg_sys::F_SCALARGTSEL,
    pg_sys::F_SCALARGESEL,
    pg_sys::F_PREFIXSEL,
    pg_sys::F_LIKESEL,
    pg_sys::F_NLIKESEL,
    pg_sys::F_ICLIKESEL,
    pg_sys::F_ICNLIKESEL,
    pg_sys::F_REGEXEQSEL,
    pg_sys::F_REGEXNESEL,
    pg_sys::F_ICREGEXEQSEL,
    pg_sys::F_ICREGEXNESEL,
    pg_sys::F_ARRAYCONTSEL,
    pg_sys::F_TSMATCHSEL,
    pg_sys::F_MATCHINGSEL,
];

/// A node in the memory of the plan, or of the call, that is under way.
#[derive(Clone, Copy)]
pub struct Expr(pub(in crate::pg) *mut pg_sys::Node);

/// A column of one of a query's relations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Var {
    pub rel: u32,
    pub number: i16,
}

/// A call of an operator or a function with two arguments.
#[derive(Clone, Copy)]
pub struct Binary {
    /// Invalid for a function.
    pub operator: Oid,
    pub function: Oid,
    pub collation: Oid,
    pub left: Expr,
    pub right: Expr,
}

pub enum Shape {
    Var(Var),
    /// `None` is NULL.
    Constant(Option<Value>),
    Parameter,
    Binary(Binary),
    IsDistinct(Binary),
    /// `left op ANY (right)`, or with `is_all` ALL.
    Quantified {
        binary: Binary,
        is_all: bool,
    },
    IsNull {
        operand: Expr,
        is_negated: bool,
    },
    /// `IS [NOT] TRUE` or `FALSE`; `UNKNOWN` has no value.
    Is {
        operand: Expr,
        value: Option<bool>,
        is_negated: bool,
    },
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Expr),
    /// A conversion between number types that keeps their order.
    Widening {
        operand: Expr,
        to: Oid,
    },
    Other,
}

impl Binary {
    pub fn is_equality(self) -> bool {
        unsafe { pg_sys::get_oprrest(self.operator) }.to_u32() == pg_sys::F_EQSEL
    }

    unsafe fn new(
        operator: Oid,
        function: Oid,
        collation: Oid,
        list: *mut pg_sys::List,
    ) -> Option<Self> {
        let mut arguments = unsafe { items(list) }.map(Expr);
        (arguments.len() == 2).then_some(())?;
        Some(Self {
            operator,
            function,
            collation,
            left: arguments.next()?,
            right: arguments.next()?,
        })
    }

    /// Whether PostgreSQL, in estimating it, evaluates the side that reads no column.
    pub fn has_built_in_estimator(self) -> bool {
        match self.operator {
            Oid::INVALID => self.function.to_u32() == pg_sys::F_STARTS_WITH,
            operator => {
                EVALUATING_ESTIMATORS.contains(&unsafe { pg_sys::get_oprrest(operator) }.to_u32())
            }
        }
    }
}

impl Expr {
    pub(in crate::pg) unsafe fn read<'a, T>(self) -> &'a T {
        unsafe { &*self.0.cast() }
    }

    pub(in crate::pg) fn tag(self) -> NodeTag {
        unsafe { (*self.0).type_ }
    }

    /// Whether the two are one node.
    pub fn is(self, other: Self) -> bool {
        self.0 == other.0
    }

    /// Whether it is a call of a function, as most casts are.
    pub fn is_call(self) -> bool {
        self.tag() == NodeTag::T_FuncExpr
    }

    /// The timestamp that it is the date of.
    pub fn date_of(self) -> Option<Self> {
        let call = self
            .is_call()
            .then(|| unsafe { self.read::<pg_sys::FuncExpr>() })?;
        let casts = [pg_sys::F_DATE_TIMESTAMP, pg_sys::F_DATE_TIMESTAMPTZ];
        casts.contains(&call.funcid.to_u32()).then_some(())?;
        unsafe { items(call.args) }.next().map(Self)
    }

    /// Without the conversions that change only its type's or its collation's name.
    pub fn stripped(mut self) -> Self {
        loop {
            self = Self(match self.tag() {
                NodeTag::T_RelabelType => unsafe { self.read::<pg_sys::RelabelType>() }.arg.cast(),
                NodeTag::T_CoerceToDomain => {
                    unsafe { self.read::<pg_sys::CoerceToDomain>() }.arg.cast()
                }
                _ => return self,
            });
        }
    }

    pub fn shape(self) -> Shape {
        unsafe { self.stripped().known_shape() }.unwrap_or(Shape::Other)
    }

    unsafe fn known_shape(self) -> Option<Shape> {
        unsafe {
            let arguments = |list| items::<pg_sys::Node>(list).map(Self);
            Some(match self.tag() {
                NodeTag::T_Var => {
                    let var =
                        Some(self.read::<pg_sys::Var>()).filter(|var| var.varlevelsup == 0)?;
                    Shape::Var(Var {
                        rel: var.varno as u32,
                        number: var.varattno,
                    })
                }
                NodeTag::T_Const => {
                    let constant = self.read::<pg_sys::Const>();
                    let value = || Value {
                        datum: constant.constvalue,
                        kind: base_type(constant.consttype),
                    };
                    Shape::Constant((!constant.constisnull).then(value))
                }
                NodeTag::T_Param => Shape::Parameter,
                tag @ (NodeTag::T_OpExpr | NodeTag::T_DistinctExpr) => {
                    let call = self.read::<pg_sys::OpExpr>();
                    let binary =
                        Binary::new(call.opno, call.opfuncid, call.inputcollid, call.args)?;
                    if tag == NodeTag::T_OpExpr {
                        Shape::Binary(binary)
                    } else {
                        Shape::IsDistinct(binary)
                    }
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let call = self.read::<pg_sys::ScalarArrayOpExpr>();
                    let binary =
                        Binary::new(call.opno, call.opfuncid, call.inputcollid, call.args)?;
                    Shape::Quantified {
                        binary,
                        is_all: !call.useOr,
                    }
                }
                NodeTag::T_FuncExpr => {
                    let call = self.read::<pg_sys::FuncExpr>();
                    if WIDENINGS.contains(&call.funcid.to_u32()) {
                        Shape::Widening {
                            operand: arguments(call.args).next()?,
                            to: call.funcresulttype,
                        }
                    } else {
                        Shape::Binary(Binary::new(
                            Oid::INVALID,
                            call.funcid,
                            call.inputcollid,
                            call.args,
                        )?)
                    }
                }
                NodeTag::T_RowCompareExpr => {
                    Self(row_comparison::spelled_out(self.read())?).shape()
                }
                NodeTag::T_NullTest => {
                    let test =
                        Some(self.read::<pg_sys::NullTest>()).filter(|test| !test.argisrow)?;
                    let is_negated = test.nulltesttype != pg_sys::NullTestType::IS_NULL;
                    Shape::IsNull {
                        operand: Self(test.arg.cast()),
                        is_negated,
                    }
                }
                NodeTag::T_BooleanTest => {
                    let test = self.read::<pg_sys::BooleanTest>();
                    let (value, is_negated) = match test.booltesttype {
                        BoolTestType::IS_TRUE => (Some(true), false),
                        BoolTestType::IS_NOT_TRUE => (Some(true), true),
                        BoolTestType::IS_FALSE => (Some(false), false),
                        BoolTestType::IS_NOT_FALSE => (Some(false), true),
                        other => (None, other == BoolTestType::IS_NOT_UNKNOWN),
                    };
                    Shape::Is {
                        operand: Self(test.arg.cast()),
                        value,
                        is_negated,
                    }
                }
                NodeTag::T_BoolExpr => {
                    let logic = self.read::<pg_sys::BoolExpr>();
                    match logic.boolop {
                        BoolExprType::AND_EXPR => Shape::And(arguments(logic.args).collect()),
                        BoolExprType::OR_EXPR => Shape::Or(arguments(logic.args).collect()),
                        _ => Shape::Not(arguments(logic.args).next()?),
                    }
                }
                _ => return None,
            })
        }
    }

    pub fn var(self) -> Option<Var> {
        if let Shape::Var(var) = self.shape() {
            Some(var)
        } else {
            None
        }
    }

    /// Its value if it is a constant, which is `None` for NULL.
    pub fn constant(self) -> Option<Option<Value>> {
        if let Shape::Constant(value) = self.shape() {
            Some(value)
        } else {
            None
        }
    }

    /// The type beneath any domains.
    pub fn kind(self) -> Oid {
        base_type(unsafe { pg_sys::exprType(self.0) })
    }

    pub fn collation(self) -> Oid {
        unsafe { pg_sys::exprCollation(self.0) }
    }

    pub fn is_immutable(self) -> bool {
        unsafe { !pg_sys::contain_mutable_functions(self.0) }
    }

    /// Whether evaluating it runs no user's code and depends on no setting.
    pub fn is_built_in_and_immutable(self) -> bool {
        let Calls {
            functions,
            has_domain_check,
            ..
        } = self.calls();
        functions.into_iter().all(is_built_in) && !has_domain_check && self.is_immutable()
    }

    /// The functions that it calls, those of operators and conversions too.
    pub fn functions(self) -> Vec<Oid> {
        self.calls().functions
    }

    /// Whether its constants can be printed however their types have changed since it was stored.
    pub fn has_lasting_constants(self) -> bool {
        let is_lasting = |kind: Oid| match kind {
            pg_sys::RECORDOID | pg_sys::RECORDARRAYOID => false,
            _ => is_built_in(kind) || unsafe { pg_sys::type_is_enum(kind) },
        };
        self.calls().constant_types.into_iter().all(is_lasting)
    }

    fn calls(self) -> Calls {
        let mut calls = Calls::default();
        unsafe { pg_guard_ffi_boundary(|| collect_calls(self.0, (&raw mut calls).cast())) };
        calls
    }

    pub fn reads_columns(self) -> bool {
        unsafe { pg_sys::contain_var_clause(self.0) }
    }

    /// The numbers of the columns of `rel` that it reads; zero stands for the whole row.
    pub fn columns_of(self, rel: u32) -> Vec<i16> {
        let (mut set, mut member, mut numbers) = (std::ptr::null_mut(), -1, Vec::new());
        unsafe {
            pg_sys::pull_varattnos(self.0, rel, &mut set);
            while let next @ 0.. = pg_sys::bms_next_member(set, member) {
                numbers.push((next + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16);
                member = next;
            }
        }
        numbers
    }

    /// Changes, in place, an expression over one table into one over table number `rel`, whose
    /// columns have other numbers. `None` if one has no number there.
    pub fn renumbered(self, rel: u32, number: impl Fn(i16) -> Option<i16>) -> Option<Self> {
        for var in unsafe { items::<pg_sys::Var>(pg_sys::pull_var_clause(self.0, 0)) } {
            let var = unsafe { &mut *var };
            // The analyser can put one node in two places, and `varnosyn` marks those that are done.
            if var.varnosyn != 0 {
                (var.varno, var.varattno, var.varnosyn) = (rel as _, number(var.varattno)?, 0);
            }
        }
        for var in unsafe { items::<pg_sys::Var>(pg_sys::pull_var_clause(self.0, 0)) } {
            let var = unsafe { &mut *var };
            (var.varnosyn, var.varattnosyn) = (rel, var.varattno);
        }
        Some(self)
    }

    /// A form that outlives the plan, and holds within one cluster.
    pub fn stored(self) -> CString {
        unsafe { CStr::from_ptr(pg_sys::nodeToString(self.0.cast())) }.to_owned()
    }

    /// From [`Self::stored`] or the catalog.
    pub fn restored(stored: &CStr) -> Self {
        Self(unsafe { pg_sys::stringToNode(stored.as_ptr()) }.cast())
    }

    /// [`Self::restored`], with its table's number changed from 1 to `rel`.
    pub fn restored_for(stored: &CStr, rel: u32) -> Self {
        let expression = Self::restored(stored);
        if rel != 1 {
            unsafe { pg_sys::ChangeVarNodes(expression.0, 1, rel as i32, 0) };
        }
        expression
    }

    pub fn equals(self, other: Self) -> bool {
        unsafe { pg_sys::equal(self.stripped().0.cast(), other.stripped().0.cast()) }
    }
}

#[derive(Default)]
struct Calls {
    functions: Vec<Oid>,
    has_domain_check: bool,
    constant_types: Vec<Oid>,
}

/// A walker that adds to a [`Calls`]. It has nothing to drop, so an error may jump over it.
unsafe extern "C-unwind" fn collect_calls(node: *mut pg_sys::Node, calls: *mut c_void) -> bool {
    unsafe extern "C-unwind" fn add(function: Oid, calls: *mut c_void) -> bool {
        unsafe { (*calls.cast::<Calls>()).functions.push(function) };
        false
    }
    unsafe {
        if node.is_null() {
            return false;
        }
        (*calls.cast::<Calls>()).has_domain_check |= (*node).type_ == NodeTag::T_CoerceToDomain;
        if (*node).type_ == NodeTag::T_Const {
            (*calls.cast::<Calls>())
                .constant_types
                .push((*node.cast::<pg_sys::Const>()).consttype);
        }
        ffi::check_functions_in_node(node, add, calls);
        ffi::expression_tree_walker(node, collect_calls, calls)
    }
}
