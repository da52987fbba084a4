//! Reducing the parts of an expression that read no column to constants, as PostgreSQL does for its own estimates.

use pgrx::pg_sys::{self, NodeTag};

use super::root::Root;
use crate::pg::nodes::{Expr, ExprKind, tree};

impl<'p> Root<'p> {
    /// Replaces an expression's stable functions and known parameters with their values. This runs those
    /// functions, so use it only on what PostgreSQL has evaluated too, or on what is on the allow list.
    pub fn estimate_expression_value(self, expr: Expr<'p>) -> Expr<'p> {
        // SAFETY: the result is made of new nodes in the planner's memory, and of the argument's.
        self.memory().enter(|| unsafe {
            Expr::from_raw(pg_sys::estimate_expression_value(self.raw(), expr.raw()))
        })
    }

    /// Returns whether a condition holds, if it only compares constants by leakproof operators, which cannot fail.
    pub fn constant_truth(self, condition: Expr<'p>) -> Option<bool> {
        use NodeTag::{
            T_BoolExpr, T_Const, T_NullTest, T_OpExpr, T_RelabelType, T_ScalarArrayOpExpr,
        };
        let is_plain = |node: &Expr| {
            matches!(
                node.tag(),
                T_Const | T_OpExpr | T_ScalarArrayOpExpr | T_RelabelType | T_BoolExpr | T_NullTest
            )
        };
        // SAFETY: a catalog lookup.
        let is_leakproof = |function| unsafe { pg_sys::get_func_leakproof(function) };
        let cannot_fail = tree::descendants(condition).iter().all(is_plain)
            && tree::is_built_in_and_immutable(condition)
            && tree::functions(condition).into_iter().all(is_leakproof);
        let value = cannot_fail.then(|| self.estimate_expression_value(condition).constant())??;
        Some(value.is_some_and(|value| value.as_bool()))
    }

    /// Returns a comparison that PostgreSQL has estimated, with the value that it found for a side such as `now() - '1 day'`.
    /// Any other condition is returned as it is, and so is one whose value calls a user's function.
    pub fn with_estimated_value(self, condition: Expr<'p>) -> Expr<'p> {
        let ExprKind::Binary(binary) = ExprKind::of(condition) else {
            return condition;
        };
        let value = match [binary.left, binary.right].map(Expr::contains_vars) {
            [true, false] => binary.right,
            [false, true] => binary.left,
            _ => return condition,
        };
        // An aggregate without a column, such as `count(*)`, has no columns either.
        let is_evaluated = value.constant().is_none()
            && tree::vars(value).is_some()
            && condition.tag() == NodeTag::T_OpExpr
            && binary.has_built_in_estimator()
            && !tree::calls_user_function(value);
        match is_evaluated {
            true => tree::replace_node(condition, value, self.estimate_expression_value(value)),
            false => condition,
        }
    }
}
