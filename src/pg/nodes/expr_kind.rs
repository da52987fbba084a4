//! Classifying an expression node, for code that reads clauses.

use pgrx::pg_sys;
use pgrx::pg_sys::{BoolExprType, BoolTestType, List, NodeTag, Oid};

use super::expr::{Expr, Var};
use super::row_comparison;
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::value::Value;
use crate::pg::catalog::{name_to_string, syscache};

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

/// A call of an operator or a function with two arguments.
#[derive(Clone, Copy)]
pub struct Binary<'a> {
    /// The invalid OID for a call of a function.
    pub operator: Oid,
    pub function: Oid,
    pub collation: Oid,
    pub left: Expr<'a>,
    pub right: Expr<'a>,
}

/// What an expression's top node is, once any relabelling is stripped.
pub enum ExprKind<'a> {
    Var(Var),
    /// A constant, where `None` is NULL.
    Constant(Option<Value<'a>>),
    Parameter,
    Binary(Binary<'a>),
    IsDistinct(Binary<'a>),
    /// `left op ANY (right)`, or with `is_all` ALL.
    Quantified {
        binary: Binary<'a>,
        is_all: bool,
    },
    IsNull {
        operand: Expr<'a>,
        is_negated: bool,
    },
    /// `IS [NOT] TRUE`, `FALSE` or `UNKNOWN`, for which `value` is `None`.
    Is {
        operand: Expr<'a>,
        value: Option<bool>,
        is_negated: bool,
    },
    And(Vec<Expr<'a>>),
    Or(Vec<Expr<'a>>),
    Not(Expr<'a>),
    /// A conversion between number types that keeps their order.
    Widening {
        operand: Expr<'a>,
        to: Oid,
    },
    Other,
}

impl Binary<'_> {
    /// Returns `None` unless there are exactly two arguments.
    ///
    /// # Safety
    /// `args` must be a list of expressions that outlive the result.
    unsafe fn new(operator: Oid, function: Oid, collation: Oid, args: *mut List) -> Option<Self> {
        // SAFETY: the caller's promise.
        let mut args = unsafe { Expr::list(args) };
        let (left, right) = (args.next()?, args.next()?);
        (args.len() == 0).then_some(Self {
            operator,
            function,
            collation,
            left,
            right,
        })
    }

    /// Whether the operator is estimated as an equality, by `eqsel`.
    pub fn is_equality(self) -> bool {
        self.estimator() == pg_sys::F_EQSEL
    }

    /// Whether PostgreSQL, in estimating this call, evaluates the side that reads no column.
    pub fn has_built_in_estimator(self) -> bool {
        match self.operator {
            Oid::INVALID => self.function.to_u32() == pg_sys::F_STARTS_WITH,
            _ => EVALUATING_ESTIMATORS.contains(&self.estimator()),
        }
    }

    fn estimator(self) -> u32 {
        syscache::pg_operator(self.operator).map_or(0, |row| row.oprrest.to_u32())
    }

    /// Returns the operator's name, if it is a built-in operator.
    pub fn operator_name(self) -> Option<String> {
        built_in_name(self.operator)
    }

    /// Returns the name of the built-in operator that means the same with the sides exchanged.
    pub fn commutator_name(self) -> Option<String> {
        built_in_name(syscache::pg_operator(self.operator)?.oprcom)
    }
}

fn built_in_name(operator: Oid) -> Option<String> {
    let row = is_built_in(operator).then(|| syscache::pg_operator(operator))??;
    Some(name_to_string(&row.oprname))
}

impl<'a> ExprKind<'a> {
    pub fn of(expr: Expr<'a>) -> Self {
        classify(expr.strip_relabel()).unwrap_or(ExprKind::Other)
    }
}

fn classify(expr: Expr) -> Option<ExprKind> {
    // SAFETY: each arm casts the node to the struct of its tag, and a node's arguments live as long as the node.
    Some(unsafe {
        match expr.tag() {
            NodeTag::T_Var => ExprKind::Var(expr.var()?),
            NodeTag::T_Const => ExprKind::Constant(expr.constant()?),
            NodeTag::T_Param => ExprKind::Parameter,
            tag @ (NodeTag::T_OpExpr | NodeTag::T_DistinctExpr) => {
                let call = expr.cast_unchecked::<pg_sys::OpExpr>();
                let binary = Binary::new(call.opno, call.opfuncid, call.inputcollid, call.args)?;
                match tag {
                    NodeTag::T_OpExpr => ExprKind::Binary(binary),
                    _ => ExprKind::IsDistinct(binary),
                }
            }
            NodeTag::T_ScalarArrayOpExpr => {
                let call = expr.cast_unchecked::<pg_sys::ScalarArrayOpExpr>();
                let binary = Binary::new(call.opno, call.opfuncid, call.inputcollid, call.args)?;
                let is_all = !call.useOr;
                ExprKind::Quantified { binary, is_all }
            }
            NodeTag::T_FuncExpr => {
                let call = expr.cast::<pg_sys::FuncExpr>()?;
                if WIDENINGS.contains(&call.funcid.to_u32()) {
                    let (operand, to) = (Expr::list(call.args).next()?, call.funcresulttype);
                    return Some(ExprKind::Widening { operand, to });
                }
                let binary = Binary::new(Oid::INVALID, call.funcid, call.inputcollid, call.args)?;
                ExprKind::Binary(binary)
            }
            NodeTag::T_RowCompareExpr => {
                let expanded = row_comparison::expand(expr.cast_unchecked(), expr.memory())?;
                ExprKind::of(expanded)
            }
            NodeTag::T_NullTest if !expr.cast_unchecked::<pg_sys::NullTest>().argisrow => {
                let test = expr.cast_unchecked::<pg_sys::NullTest>();
                ExprKind::IsNull {
                    operand: Expr::from_raw(test.arg.cast()),
                    is_negated: test.nulltesttype != pg_sys::NullTestType::IS_NULL,
                }
            }
            NodeTag::T_BooleanTest => {
                let test = expr.cast_unchecked::<pg_sys::BooleanTest>();
                let (value, is_negated) = match test.booltesttype {
                    BoolTestType::IS_TRUE => (Some(true), false),
                    BoolTestType::IS_NOT_TRUE => (Some(true), true),
                    BoolTestType::IS_FALSE => (Some(false), false),
                    BoolTestType::IS_NOT_FALSE => (Some(false), true),
                    other => (None, other == BoolTestType::IS_NOT_UNKNOWN),
                };
                ExprKind::Is {
                    operand: Expr::from_raw(test.arg.cast()),
                    value,
                    is_negated,
                }
            }
            NodeTag::T_BoolExpr => {
                let node = expr.cast_unchecked::<pg_sys::BoolExpr>();
                let mut args = Expr::list(node.args);
                match node.boolop {
                    BoolExprType::AND_EXPR => ExprKind::And(args.collect()),
                    BoolExprType::OR_EXPR => ExprKind::Or(args.collect()),
                    _ => ExprKind::Not(args.next()?),
                }
            }
            _ => return None,
        }
    })
}
