//! Parsing an expression's SQL into its tree.
//!
//! [`expression`] is the only place where the text of a learned expression is parsed on its own, whether that is given,
//! stored or advised. Parsing can run code, through a domain's check, so it acts as the table's owner.

use std::cell::Cell;
use std::ffi::c_char;
use std::ptr::null_mut;

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;
use pgrx::pg_sys::{Node, NodeTag, Oid, ParseExprKind, eval_const_expressions};

use super::expr::{Expr, Var};
use super::name_ownership::OtherRoles;
use super::{name_ownership, tree};
use crate::pg::backend::{guc, privileges};
use crate::pg::base::error_boundary::{Finally, require_command};
use crate::pg::base::list::{items, list_of};
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::{memory, text};
use crate::pg::catalog;
use crate::pg::catalog::Attribute;

thread_local! {
    static IS_FORBIDDEN: Cell<bool> = const { Cell::new(false) };
}

/// Where an expression's text comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum SqlSource {
    /// The caller has just written the text, for the session's search path and settings.
    Caller,
    /// The text was printed from a tree, under [`READ_SETTINGS`].
    Printed(OtherRoles),
}

pub struct Parsed<'m> {
    pub written: Expr<'m>,
    /// The tree as the planner will have simplified it in a query.
    pub simplified: Expr<'m>,
}

/// Runs work for a trigger that acts as a superuser. Nothing in it may parse an expression.
pub fn with_parsing_forbidden<T>(work: impl FnOnce() -> T) -> T {
    let outer = IS_FORBIDDEN.replace(true);
    let _restore = Finally(|| IS_FORBIDDEN.set(outer));
    work()
}

/// Parses one immutable expression over `columns`, under the rules for an index expression. The result reads range
/// table entry 1. The SQL must call the columns by the names given here.
///
/// Parsing and simplifying run in a security-restricted operation, as the table's owner. A caller who lacks that
/// role's privileges keeps its own. After a PostgreSQL error, the abort restores the role.
pub fn expression<'m>(
    relation: Oid,
    columns: &[Attribute],
    sql: &str,
    source: SqlSource,
    memory: MemoryContext<'m>,
) -> Result<Parsed<'m>> {
    require_command();
    assert!(
        !IS_FORBIDDEN.get(),
        "a trigger tried to parse an expression"
    );
    let role = catalog::owner(relation)
        .filter(|&owner| privileges::current_user_has_privs_of(owner))
        .unwrap_or_else(privileges::current_user);
    let table = catalog::relation_name(relation);
    let analyse_with = |settings: &[(&str, &str)], others| {
        privileges::as_role(role, settings, || {
            analyse(&table, columns, sql, others, memory)
        })
    };
    let written = match source {
        SqlSource::Caller => {
            let settings = [("search_path", &*guc::explicit_search_path())];
            analyse_with(&settings, OtherRoles::UnlessOverloaded)
        }
        SqlSource::Printed(others) => analyse_with(READ_SETTINGS, others),
    }?;
    let simplified = privileges::as_role(role, READ_SETTINGS, || simplify(written));
    Ok(Parsed {
        written,
        simplified,
    })
}

/// Returns a column's name, or an expression's SQL in the form that parses the same under any search path.
pub fn canonical(relation: Oid, sql: &str, source: SqlSource) -> Result<String> {
    memory::with_current(|memory| {
        let columns = catalog::attributes(relation);
        let tree = expression(relation, &columns, sql, source, memory)?.written;
        let column = |var: Var| catalog::attribute(relation, var.attnum);
        Ok(match tree.var().and_then(column) {
            Some(column) => column.name,
            None => guc::with_settings(READ_SETTINGS, || tree.deparse(relation)),
        })
    })
}

/// Simplifies a tree as the planner would in a query. Returns `None` if that could run a user's code.
pub fn simplified_if_built_in(expr: Expr) -> Option<Expr> {
    tree::is_built_in_and_immutable(expr).then(|| simplify(expr))
}

fn simplify(expr: Expr) -> Expr {
    // SAFETY: `eval_const_expressions` needs no planner state without parameters, and allocates in the tree's context.
    let evaluate = || unsafe { Expr::from_raw(eval_const_expressions(null_mut(), expr.raw())) };
    expr.memory().enter(evaluate)
}

/// Parses and analyses an expression as CREATE INDEX does, checking the owners of what its names resolve to.
fn analyse<'m>(
    table: &str,
    columns: &[Attribute],
    sql: &str,
    others: OtherRoles,
    memory: MemoryContext<'m>,
) -> Result<Expr<'m>> {
    let refusal = |why: &str| Error::new(Cause::BadInput, why);
    let source = text::palloc_server_string(&format!("SELECT {sql}"));
    // SAFETY: `source` starts with SELECT, each step gets the tree of the one before, and all nodes are in `memory`.
    let tree = memory.enter(|| unsafe {
        let raw = only_target(source).ok_or_else(|| refusal("it is not one expression"))?;
        name_ownership::check_before_analysis(raw, others)?;
        let state = pg_sys::make_parsestate(null_mut());
        (*state).p_sourcetext = source;
        add_stand_in(state, table, columns);
        let tree = pg_sys::transformExpr(state, raw, ParseExprKind::EXPR_KIND_INDEX_EXPRESSION);
        pg_sys::assign_expr_collations(state, tree);
        name_ownership::check_after_analysis(tree, others)?;
        Ok::<_, Error>(Expr::from_raw(tree))
    })?;
    let attnum = |position: i16| Some(columns.get(usize::try_from(position - 1).ok()?)?.attnum);
    match tree::renumber_vars(tree, 1, attnum).filter(|tree| !tree.attnums_of(1).is_empty()) {
        Some(tree) if tree.is_immutable() => Ok(tree),
        Some(_) => Err(refusal("its functions must be marked IMMUTABLE")),
        None => Err(refusal("it must read some of the table's own columns")),
    }
}

/// Returns the raw tree of what a SELECT selects, if that is one expression and the statement has no other clause.
///
/// # Safety
/// `source` must be a C string that starts with SELECT.
unsafe fn only_target(source: *const c_char) -> Option<*mut Node> {
    // SAFETY: such text parses as a `SelectStmt`, and other nodes are read by their tags.
    unsafe {
        let statement = only_item::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source))?;
        let select = (*statement).stmt.cast::<pg_sys::SelectStmt>();
        let raw = (*only_item::<pg_sys::ResTarget>((*select).targetList)?).val;
        let bare = pg_sys::SelectStmt {
            type_: (*select).type_,
            targetList: (*select).targetList,
            ..Default::default()
        };
        // Only a select list may hold `*`, and the analyser takes that on trust.
        let is_star = (*raw).type_ == NodeTag::T_ColumnRef
            && items::<Node>((*raw.cast::<pg_sys::ColumnRef>()).fields)
                .any(|name| (*name).type_ == NodeTag::T_A_Star);
        (pg_sys::equal(select.cast(), (&raw const bare).cast()) && !is_star).then_some(raw)
    }
}

/// # Safety
/// `list` must be null or a list of `T`s.
unsafe fn only_item<T>(list: *const pg_sys::List) -> Option<*mut T> {
    // SAFETY: the caller's promise.
    let mut items = unsafe { items(list) };
    items.next().filter(|_| items.len() == 0)
}

/// Adds a VALUES list with the given columns to the namespace. It stands in for their table, which need not be locked.
///
/// # Safety
/// `state` must be a new parse state.
unsafe fn add_stand_in(state: *mut pg_sys::ParseState, table: &str, columns: &[Attribute]) {
    let [mut types, mut typmods, mut collations, mut row, mut names] = [null_mut(); 5];
    // SAFETY: each list gets an item for every column.
    unsafe {
        for column in columns {
            types = pg_sys::lappend_oid(types, column.type_oid);
            typmods = pg_sys::lappend_int(typmods, column.typmod);
            collations = pg_sys::lappend_oid(collations, column.collation);
            let null = pg_sys::makeNullConst(column.type_oid, -1, column.collation);
            row = pg_sys::lappend(row, null.cast());
            let name = pg_sys::makeString(text::palloc_server_string(&column.name));
            names = pg_sys::lappend(names, name.cast());
        }
        let alias = pg_sys::makeAlias(text::palloc_server_string(table), names);
        let rows = list_of([row]);
        let item = pg_sys::addRangeTableEntryForValues(
            state, rows, types, typmods, collations, alias, false, true,
        );
        pg_sys::addNSItemToQuery(state, item, false, true, true);
    }
}
