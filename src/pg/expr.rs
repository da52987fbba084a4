//! Expression trees, as far as we read them.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, NodeTag};

use super::datum::{Value, base_type};
use super::{Oid, items, text};

/// A node in the memory of the plan, or of the call, that is under way.
#[derive(Clone, Copy)]
pub struct Expr(pub(super) *mut pg_sys::Node);

/// A call of an operator or a function with two arguments.
#[derive(Clone, Copy)]
pub struct Binary {
    /// Invalid for a function.
    pub operator: Oid,
    pub function: Oid,
    pub collation: Oid,
    pub sides: [Expr; 2],
}

pub enum Shape {
    Column {
        rel: u32,
        number: i16,
    },
    /// `None` is NULL.
    Constant(Option<Value>),
    Binary(Binary),
    IsDistinct(Binary),
    /// `left op ANY (right)`, or with `all` ALL.
    Quantified {
        binary: Binary,
        all: bool,
    },
    IsNull {
        operand: Expr,
        negated: bool,
    },
    /// `IS [NOT] TRUE` or `FALSE`; `UNKNOWN` has no value.
    Is {
        operand: Expr,
        value: Option<bool>,
        negated: bool,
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

impl Expr {
    /// # Safety
    /// `T` must be the struct of the node's tag.
    unsafe fn read<'a, T>(self) -> &'a T {
        // SAFETY: the caller's promise.
        unsafe { &*self.0.cast() }
    }

    fn tag(self) -> NodeTag {
        // SAFETY: an `Expr` is never null.
        unsafe { (*self.0).type_ }
    }

    /// Without the conversions that change only its type's or its collation's name.
    pub fn stripped(mut self) -> Self {
        loop {
            // SAFETY: each node is read as the struct of its tag.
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
        use pg_sys::{BoolExprType, BoolTestType};
        let this: Self = self.stripped();
        // SAFETY: each node is read as the struct of its tag, and argument lists hold expressions.
        unsafe {
            let arguments = |list: *mut pg_sys::List| items::<pg_sys::Node>(list).map(Self);
            let binary = |operator: Oid, function: Oid, collation: Oid, list: *mut pg_sys::List| {
                let mut sides = arguments(list);
                (sides.len() == 2).then_some(())?;
                Some(Binary {
                    operator,
                    function,
                    collation,
                    sides: [sides.next()?, sides.next()?],
                })
            };
            match this.tag() {
                NodeTag::T_Var => match this.read::<pg_sys::Var>() {
                    var if var.varlevelsup == 0 => Shape::Column {
                        rel: var.varno as u32,
                        number: var.varattno,
                    },
                    _ => Shape::Other,
                },
                NodeTag::T_Const => {
                    let own: &pg_sys::Const = this.read();
                    Shape::Constant((!own.constisnull).then(|| Value {
                        datum: own.constvalue,
                        kind: base_type(own.consttype),
                    }))
                }
                tag @ (NodeTag::T_OpExpr | NodeTag::T_DistinctExpr) => {
                    let own: &pg_sys::OpExpr = this.read();
                    let shape = if tag == NodeTag::T_OpExpr {
                        Shape::Binary
                    } else {
                        Shape::IsDistinct
                    };
                    binary(own.opno, own.opfuncid, own.inputcollid, own.args)
                        .map_or(Shape::Other, shape)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let own: &pg_sys::ScalarArrayOpExpr = this.read();
                    let shape = |binary: Binary| Shape::Quantified {
                        binary,
                        all: !own.useOr,
                    };
                    binary(own.opno, own.opfuncid, own.inputcollid, own.args)
                        .map_or(Shape::Other, shape)
                }
                NodeTag::T_FuncExpr => {
                    let own: &pg_sys::FuncExpr = this.read();
                    match arguments(own.args).next() {
                        Some(operand) if WIDENINGS.contains(&own.funcid.to_u32()) => {
                            Shape::Widening {
                                operand,
                                to: own.funcresulttype,
                            }
                        }
                        _ => binary(Oid::INVALID, own.funcid, own.inputcollid, own.args)
                            .map_or(Shape::Other, Shape::Binary),
                    }
                }
                NodeTag::T_NullTest => match this.read::<pg_sys::NullTest>() {
                    test if test.argisrow => Shape::Other,
                    test => Shape::IsNull {
                        operand: Self(test.arg.cast()),
                        negated: test.nulltesttype != pg_sys::NullTestType::IS_NULL,
                    },
                },
                NodeTag::T_BooleanTest => {
                    let test: &pg_sys::BooleanTest = this.read();
                    let (value, negated): (Option<bool>, bool) = match test.booltesttype {
                        BoolTestType::IS_TRUE => (Some(true), false),
                        BoolTestType::IS_NOT_TRUE => (Some(true), true),
                        BoolTestType::IS_FALSE => (Some(false), false),
                        BoolTestType::IS_NOT_FALSE => (Some(false), true),
                        other => (None, other == BoolTestType::IS_NOT_UNKNOWN),
                    };
                    Shape::Is {
                        operand: Self(test.arg.cast()),
                        value,
                        negated,
                    }
                }
                NodeTag::T_BoolExpr => match this.read::<pg_sys::BoolExpr>() {
                    own if own.boolop == BoolExprType::AND_EXPR => {
                        Shape::And(arguments(own.args).collect())
                    }
                    own if own.boolop == BoolExprType::OR_EXPR => {
                        Shape::Or(arguments(own.args).collect())
                    }
                    own => arguments(own.args).next().map_or(Shape::Other, Shape::Not),
                },
                _ => Shape::Other,
            }
        }
    }

    /// The type beneath any domains, and the collation.
    pub fn type_and_collation(self) -> (Oid, Oid) {
        // SAFETY: these and the following functions take any expression.
        unsafe {
            (
                base_type(pg_sys::exprType(self.0)),
                pg_sys::exprCollation(self.0),
            )
        }
    }

    pub fn is_immutable(self) -> bool {
        unsafe { !pg_sys::contain_mutable_functions(self.0) }
    }

    /// The numbers of the columns of `rel` that it reads; zero stands for the whole row.
    pub fn columns_of(self, rel: u32) -> Vec<i16> {
        let mut set: *mut pg_sys::Bitmapset = std::ptr::null_mut();
        unsafe { pg_sys::pull_varattnos(self.0, rel, &mut set) };
        let members = super::rel::RelSet::from_raw(set);
        members
            .iter()
            .map(|member| (member as i32 + pg_sys::FirstLowInvalidHeapAttributeNumber) as i16)
            .collect()
    }

    /// A form that outlives the plan.
    pub fn stored(self) -> CString {
        unsafe { CStr::from_ptr(pg_sys::nodeToString(self.0.cast())) }.to_owned()
    }

    /// From [`Self::stored`] or the catalog, with its table's number changed from 1 to `rel`.
    pub fn restored(stored: &CStr, rel: u32) -> Self {
        unsafe {
            let node: *mut pg_sys::Node = pg_sys::stringToNode(stored.as_ptr()).cast();
            if rel != 1 {
                pg_sys::ChangeVarNodes(node, 1, rel as i32, 0);
            }
            Self(node)
        }
    }

    pub fn equals(self, other: Self) -> bool {
        unsafe { pg_sys::equal(self.stripped().0.cast(), other.stripped().0.cast()) }
    }

    /// As SQL, if it reads only the columns of `relation`, which it numbers 1.
    pub fn sql(self, relation: Oid) -> String {
        unsafe {
            let context: *mut pg_sys::List =
                pg_sys::deparse_context_for(pg_sys::get_rel_name(relation), relation);
            text::owned(pg_sys::deparse_expression(self.0, context, false, false))
                .unwrap_or_default()
        }
    }

    /// As SQL, for a clause of a query that is being planned.
    pub(super) fn sql_in(self, root: &pg_sys::PlannerInfo, qualified: bool) -> String {
        // These nodes can be printed only from a finished plan.
        let stored: String = self.stored().to_string_lossy().into_owned();
        if ["{SUBPLAN", "{ALTERNATIVESUBPLAN", "{PLACEHOLDERVAR"]
            .iter()
            .any(|node| stored.contains(node))
        {
            return "(a condition with a subquery)".to_owned();
        }
        // So can the parameters that subqueries set; as a client's they print as $1.
        let own: CString =
            CString::new(stored.replace("{PARAM :paramkind 1 ", "{PARAM :paramkind 0 "))
                .unwrap_or_default();
        let clause: Self = if stored.contains("{PARAM ") {
            Self::restored(&own, 1)
        } else {
            self
        };
        let print = || unsafe {
            let mut statement: pg_sys::PlannedStmt = pg_sys::PlannedStmt {
                rtable: (*root.parse).rtable,
                ..Default::default()
            };
            let all: *mut pg_sys::Bitmapset = pg_sys::bms_add_range(
                std::ptr::null_mut(),
                1,
                items::<()>(statement.rtable).len() as i32,
            );
            let names: *mut pg_sys::List =
                pg_sys::select_rtable_names_for_explain(statement.rtable, all);
            let context: *mut pg_sys::List =
                pg_sys::deparse_context_for_plan_tree(&mut statement, names);
            text::owned(pg_sys::deparse_expression(
                clause.0, context, qualified, false,
            ))
        };
        super::session::attempt(print)
            .ok()
            .flatten()
            .unwrap_or_else(|| "(a condition)".to_owned())
    }
}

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
