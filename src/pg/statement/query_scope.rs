//! [`QueryScope`]: traces a `Var` through joins, subqueries, CTEs and set operations to the columns of tables.

use std::ffi::CStr;

use pgrx::pg_sys::{self, RTEKind};

use super::query::{Query, TableRef};
use crate::pg::base::list::items;
use crate::pg::nodes::expr::Expr;

/// The most steps spent on tracing one `Var`. This also ends the trace through a recursive CTE.
const MAX_STEPS: u32 = 64;

/// A query level with those that enclose it, outermost first, as needed to resolve `varlevelsup`.
pub struct QueryScope<'a>(Vec<Query<'a>>);

#[derive(Clone, Copy, PartialEq)]
pub struct TableColumn {
    pub table: TableRef,
    pub attnum: i16,
    /// Whether the table's rows pass through GROUP BY, DISTINCT or a recursive CTE on their way to the `Var`.
    pub is_merged: bool,
}

impl<'a> QueryScope<'a> {
    /// Iterates over every query level of a statement, depth first.
    pub fn all(statement: Query<'a>) -> impl Iterator<Item = Self> {
        let mut pending = vec![Self(vec![statement])];
        std::iter::from_fn(move || {
            let scope = pending.pop()?;
            let subqueries = scope.level().subqueries().into_iter();
            pending.extend(subqueries.rev().map(|subquery| scope.enter(subquery)));
            Some(scope)
        })
    }

    /// Returns the innermost query level.
    pub fn level(&self) -> Query<'a> {
        self.0[self.0.len() - 1]
    }

    fn enter(&self, subquery: Query<'a>) -> Self {
        Self([&self.0[..], &[subquery]].concat())
    }

    fn outer(&self, levels_up: u32) -> Option<Self> {
        let last = self.0.len().checked_sub(1 + levels_up as usize)?;
        Some(Self(self.0[..=last].to_vec()))
    }

    /// Returns the table columns that `expr` stands for: one for each arm of a set operation, and none if it computes
    /// anything. If `expr` is in the test of an [`super::query::InSubquery`], pass that one's `subquery`.
    pub fn columns(&self, expr: Expr, subquery: Option<Query<'a>>) -> Vec<TableColumn> {
        let (found, steps_left) = (Vec::new(), MAX_STEPS);
        let mut trace = Trace { found, steps_left };
        let param = expr.strip_relabel().cast::<pg_sys::Param>();
        match subquery.zip(param) {
            Some((subquery, param)) if param.paramkind == pg_sys::ParamKind::PARAM_SUBLINK => {
                trace.output(&self.enter(subquery), param.paramid as i16, false)
            }
            _ => trace.var(self, expr, false),
        };
        trace.found
    }
}

/// The state of [`QueryScope::columns`]. Its methods return `None` when they give up on one branch.
struct Trace {
    found: Vec<TableColumn>,
    steps_left: u32,
}

impl Trace {
    /// Follows an expression, if it is a `Var` of a user column, to its range table entry.
    fn var(&mut self, scope: &QueryScope, expr: Expr, is_merged: bool) -> Option<()> {
        self.steps_left = self.steps_left.checked_sub(1)?;
        let var = expr.strip_relabel().cast::<pg_sys::Var>()?;
        let attnum = Some(var.varattno).filter(|&attnum| attnum > 0)?;
        let scope = scope.outer(var.varlevelsup)?;
        let entry = scope.level().range_table().nth(var.varno as usize - 1)?;
        let definitions = match entry.get().rtekind {
            RTEKind::RTE_JOIN => entry.get().joinaliasvars,
            #[cfg(feature = "pg18")]
            RTEKind::RTE_GROUP => entry.get().groupexprs,
            RTEKind::RTE_SUBQUERY => {
                return self.output(&scope.enter(entry.subquery()?), attnum, is_merged);
            }
            RTEKind::RTE_CTE => {
                let owner = scope.outer(entry.get().ctelevelsup)?;
                // SAFETY: a CTE and an entry that refers to one both have a name.
                let (cte, body) = owner.level().ctes().find(|(cte, _)| unsafe {
                    CStr::from_ptr(cte.ctename) == CStr::from_ptr(entry.get().ctename)
                })?;
                return self.output(&owner.enter(body), attnum, is_merged || cte.cterecursive);
            }
            _ => {
                let column = TableColumn {
                    table: entry.table()?,
                    attnum,
                    is_merged,
                };
                if !self.found.contains(&column) {
                    self.found.push(column);
                }
                return Some(());
            }
        };
        // SAFETY: the list has an expression of the query for each column, or null for a dropped one.
        let definition = unsafe {
            let node = items::<pg_sys::Node>(definitions).nth(attnum as usize - 1)?;
            (!node.is_null()).then(|| Expr::from_raw(node))?
        };
        self.var(&scope, definition, is_merged)
    }

    /// Follows an output column of the scope's query level, into each arm if that is a set operation.
    fn output(&mut self, scope: &QueryScope, resno: i16, is_merged: bool) -> Option<()> {
        self.steps_left = self.steps_left.checked_sub(1)?;
        let (level, query) = (scope.level(), scope.level().get());
        if query.setOperations.is_null() {
            let merges_rows = !query.groupClause.is_null() || !query.distinctClause.is_null();
            return self.var(scope, level.output(resno)?, is_merged || merges_rows);
        }
        for arm in level.range_table().filter_map(|entry| entry.subquery()) {
            self.output(&scope.enter(arm), resno, is_merged);
        }
        Some(())
    }
}
