//! Estimates `IS NULL` on the inner side of a left join, which is how many queries write an anti join.
//!
//! PostgreSQL takes the column's NULLs in its table, and forgets the rows that the join fills with NULLs.

use pgrx::pg_sys::JoinType;

use crate::pg::nodes::{Expr, ExprKind, tree};
use crate::pg::optimizer::{Join, Relids, RestrictInfo};

/// The selectivity of a clause among a left join's rows that have a match, and among those that have none.
#[derive(Clone, Copy)]
pub struct NullTest {
    pub of_matched: f64,
    pub of_unmatched: f64,
}

impl NullTest {
    /// Returns `None` unless the clause tests a column of the join's inner side for NULL, and favours unmatched rows.
    /// Estimating it again must run none of the user's functions.
    pub fn of(join: Join, clause: RestrictInfo) -> Option<Self> {
        let (inner, expr) = (join.right.relids(), clause.expression());
        let is_test = |node: &Expr| matches!(ExprKind::of(*node), ExprKind::IsNull { operand, .. } if is_column_of(operand, &inner));
        let may_have_test = !clause.is_equality() && clause.relids().overlaps(&inner);
        if !may_have_test
            || !tree::descendants(expr).iter().any(is_test)
            || clause.calls_user_function()
        {
            return None;
        }
        let test = Self {
            of_matched: join.expression_selectivity(expr),
            of_unmatched: selectivity_of_unmatched(join, expr, &inner),
        };
        (test.of_unmatched > test.of_matched).then_some(test)
    }
}

/// Gives each such clause at or above a left join the selectivity that PostgreSQL's own estimate of the unmatched rows
/// implies. Returns whether the join itself applies one, and so has been sized wrongly.
pub fn cache_selectivities(join: Join) -> bool {
    if join.join_type() != JoinType::JOIN_LEFT {
        return false;
    }
    let relids = join.joinrel.relids();
    let cache = |clause: RestrictInfo| {
        let test = NullTest::of(join, clause)
            .filter(|_| !join.clauses().any(|it| it.calls_user_function()))?;
        let quals = join.clauses().filter(|qual| !qual.is_pushed_down(&relids));
        let rows_per_left_row = (join.selectivity(quals) * join.right.rows()).max(1.0);
        let unmatched = (1.0 - join.matched_fraction()) / rows_per_left_row;
        clause.set_selectivity(test.of_matched + unmatched * (test.of_unmatched - test.of_matched));
        Some(())
    };
    join.joinrel
        .join_clauses()
        .for_each(|clause| _ = cache(clause));
    let own = join
        .clauses()
        .filter(|clause| clause.is_pushed_down(&relids));
    own.filter_map(cache).count() > 0
}

fn is_column_of(expr: Expr, rels: &Relids) -> bool {
    expr.var().is_some_and(|column| rels.has(column.rti))
}

/// Returns a condition's selectivity among rows in which all the columns of `inner` are NULL.
fn selectivity_of_unmatched(join: Join, condition: Expr, inner: &Relids) -> f64 {
    let of_arm = |arm| selectivity_of_unmatched(join, arm, inner);
    match ExprKind::of(condition) {
        ExprKind::IsNull {
            operand,
            is_negated,
        } if is_column_of(operand, inner) => f64::from(!is_negated),
        ExprKind::And(arms) => arms.into_iter().map(of_arm).product(),
        ExprKind::Or(arms) => {
            1.0 - arms
                .into_iter()
                .map(|arm| 1.0 - of_arm(arm))
                .product::<f64>()
        }
        _ if Relids::rejecting_nulls(condition).overlaps(inner) => 0.0,
        _ => join.expression_selectivity(condition),
    }
}
