//! SQL text to trees, without running it.

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;

use super::catalog::OpenRelation;
use super::expr::Expr;
use super::{Oid, items, text};

/// One expression over the relation's columns, under the rules for an index's. Its table is number 1.
pub fn expression(relation: Oid, sql: &str) -> Result<Expr> {
    let refuse = |why: &str| Err(Error::new(Cause::BadInput, why));
    let open: OpenRelation = OpenRelation::new(relation);
    let source: *mut std::ffi::c_char = text::allocated(&format!("SELECT {sql}"));
    // SAFETY: the parser's nodes are read as their tags say, and passed on as CREATE INDEX does.
    unsafe {
        let statements: Vec<*mut pg_sys::RawStmt> = items(pg_sys::pg_parse_query(source)).collect();
        let [statement] = statements[..] else {
            return refuse("it is not one expression");
        };
        let select: &pg_sys::SelectStmt = &*(*statement).stmt.cast();
        let targets: Vec<*mut pg_sys::ResTarget> = items(select.targetList).collect();
        let bare: pg_sys::SelectStmt = pg_sys::SelectStmt {
            type_: select.type_,
            targetList: select.targetList,
            ..Default::default()
        };
        let is_bare: bool = pg_sys::equal(
            std::ptr::from_ref(select).cast(),
            std::ptr::from_ref(&bare).cast(),
        );
        let ([target], true) = (&targets[..], is_bare) else {
            return refuse("it is not one expression");
        };

        let state: *mut pg_sys::ParseState = pg_sys::make_parsestate(std::ptr::null_mut());
        (*state).p_sourcetext = source;
        let lock: i32 = pg_sys::AccessShareLock as i32;
        let item = pg_sys::addRangeTableEntryForRelation(
            state,
            open.raw(),
            lock,
            std::ptr::null_mut(),
            false,
            true,
        );
        pg_sys::addNSItemToQuery(state, item, false, true, true);
        let tree: *mut pg_sys::Node = pg_sys::transformExpr(
            state,
            (**target).val,
            pg_sys::ParseExprKind::EXPR_KIND_INDEX_EXPRESSION,
        );
        pg_sys::assign_expr_collations(state, tree);
        let columns: Vec<i16> = Expr(tree).columns_of(1);
        if columns.is_empty() || columns.iter().any(|&number| number <= 0) {
            return refuse("it must read some of the table's own columns");
        }
        Ok(Expr(tree))
    }
}

/// The expression as the planner will have simplified it in a query.
pub fn simplified(expression: Expr) -> Expr {
    // SAFETY: takes any expression, and no planner state is needed without parameters.
    Expr(unsafe { pg_sys::eval_const_expressions(std::ptr::null_mut(), expression.0) })
}
