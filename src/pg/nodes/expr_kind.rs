//! Classifying an expression node, for code that reads clauses.

use pgrx::pg_sys;
use pgrx::pg_sys::{BoolExprType, BoolTestType, NodeTag, Oid};

use super::expr::{Expr, Var};
use super::row_comparison;
use crate::pg::base::text;
use crate::pg::catalog::function::is_built_in;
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

/// A call of an operator or a function with two arguments.
#[derive(Clone, Copy)]
pub struct Binary<'a> {
    /// Invalid for a function.
    pub operator: Oid,
    pub function: Oid,
    pub collation: Oid,
    pub left: Expr<'a>,
    pub right: Expr<'a>,
}

pub enum ExprKind<'a> {
    Var(Var),
    /// `None` is NULL.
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
    /// `IS [NOT] TRUE` or `FALSE`; `UNKNOWN` has no value.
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
    pub fn is_equality(self) -> bool {
        unsafe { pg_sys::get_oprrest(self.operator) }.to_u32() == pg_sys::F_EQSEL
    }

    unsafe fn new(
        operator: Oid,
        function: Oid,
        collation: Oid,
        list: *mut pg_sys::List,
    ) -> Option<Self> {
        let mut arguments = unsafe { Expr::list(list) };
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

    /// `None` for a function, and for an operator that is not PostgreSQL's.
    pub fn operator_name(self) -> Option<String> {
        built_in_name(self.operator)
    }

    /// That of the operator which says the same with the sides exchanged.
    pub fn commutator_name(self) -> Option<String> {
        built_in_name(unsafe { pg_sys::get_commutator(self.operator) })
    }
}

unsafe fn classify(expr: Expr) -> Option<ExprKind> {
    unsafe {
        let arguments = |list| Expr::list(list);
        Some(match expr.tag() {
            NodeTag::T_Var => ExprKind::Var(expr.var()?),
            NodeTag::T_Const => ExprKind::Constant(expr.constant()?),
            NodeTag::T_Param => ExprKind::Parameter,
            tag @ (NodeTag::T_OpExpr | NodeTag::T_DistinctExpr) => {
                let call = expr.cast_unchecked::<pg_sys::OpExpr>();
                let binary = Binary::new(call.opno, call.opfuncid, call.inputcollid, call.args)?;
                if tag == NodeTag::T_OpExpr {
                    ExprKind::Binary(binary)
                } else {
                    ExprKind::IsDistinct(binary)
                }
            }
            NodeTag::T_ScalarArrayOpExpr => {
                let call = expr.cast_unchecked::<pg_sys::ScalarArrayOpExpr>();
                let binary = Binary::new(call.opno, call.opfuncid, call.inputcollid, call.args)?;
                ExprKind::Quantified {
                    binary,
                    is_all: !call.useOr,
                }
            }
            NodeTag::T_FuncExpr => {
                let call = expr.cast_unchecked::<pg_sys::FuncExpr>();
                if WIDENINGS.contains(&call.funcid.to_u32()) {
                    ExprKind::Widening {
                        operand: arguments(call.args).next()?,
                        to: call.funcresulttype,
                    }
                } else {
                    ExprKind::Binary(Binary::new(
                        Oid::INVALID,
                        call.funcid,
                        call.inputcollid,
                        call.args,
                    )?)
                }
            }
            NodeTag::T_RowCompareExpr => {
                let expanded = expr
                    .memory()
                    .enter(|| row_comparison::expand(expr.cast_unchecked()))?;
                ExprKind::of(Expr::from_raw(expanded))
            }
            NodeTag::T_NullTest => {
                let test = Some(expr.cast_unchecked::<pg_sys::NullTest>())
                    .filter(|test| !test.argisrow)?;
                let is_negated = test.nulltesttype != pg_sys::NullTestType::IS_NULL;
                ExprKind::IsNull {
                    operand: Expr::from_raw(test.arg.cast()),
                    is_negated,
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
                let logic = expr.cast_unchecked::<pg_sys::BoolExpr>();
                match logic.boolop {
                    BoolExprType::AND_EXPR => ExprKind::And(arguments(logic.args).collect()),
                    BoolExprType::OR_EXPR => ExprKind::Or(arguments(logic.args).collect()),
                    _ => ExprKind::Not(arguments(logic.args).next()?),
                }
            }
            _ => return None,
        })
    }
}

impl<'a> ExprKind<'a> {
    pub fn of(expr: Expr<'a>) -> Self {
        unsafe { classify(expr.strip_relabel()) }.unwrap_or(ExprKind::Other)
    }
}

fn built_in_name(operator: Oid) -> Option<String> {
    is_built_in(operator)
        .then(|| unsafe { text::from_server_pointer(pg_sys::get_opname(operator)) })?
}
