//! An expression's SQL to its tree.
//!
//! [`expression`] is the only place where the text of a learned expression is parsed on its own, be it
//! given, stored or advised. Parsing can run code, through a domain's check, so it acts as the table's owner.

use std::cell::Cell;

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use super::expr::Expr;
use super::name_ownership::OtherRoles;
use super::{name_ownership, tree};
use crate::pg::backend::{privileges, session};
use crate::pg::base::error_boundary::{Finally, require_command};
use crate::pg::base::list::{items, list_of};
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::{memory, text};
use crate::pg::catalog;
use crate::pg::catalog::Attribute;
use crate::pg::optimizer::deparse;

thread_local! {
    static IS_FORBIDDEN: Cell<bool> = const { Cell::new(false) };
}

/// Where an expression's text comes from.
#[derive(Clone, Copy, PartialEq)]
pub enum SqlSource {
    /// The caller has just written it, for the session's search path and settings.
    Caller,
    /// It was printed for the settings under which tables are read.
    Printed(OtherRoles),
}

pub struct Parsed<'m> {
    pub written: Expr<'m>,
    /// As the planner will have simplified it in a query.
    pub simplified: Expr<'m>,
}

/// Runs work for a trigger that acts as a superuser. Nothing in it may parse an expression.
pub fn with_parsing_forbidden<T>(work: impl FnOnce() -> T) -> T {
    let outer = IS_FORBIDDEN.replace(true);
    let _restore = Finally(|| IS_FORBIDDEN.set(outer));
    work()
}

/// One immutable expression over some columns of a table, which gets number 1, under the rules for an
/// index's. The columns go by the names given here.
///
/// It is parsed and simplified in a security-restricted operation, as the table's owner. A caller who
/// lacks that role's rights keeps its own. After a PostgreSQL error, the abort restores the role.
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
    let owner =
        catalog::owner(relation).filter(|&owner| privileges::current_user_has_privs_of(owner));
    let role = owner.unwrap_or_else(privileges::current_user);
    let table = catalog::relation_name(relation);
    let written = match source {
        SqlSource::Caller => {
            let settings = [("search_path", &*session::explicit_search_path())];
            privileges::as_role(role, &settings, || {
                analyse(&table, columns, sql, OtherRoles::UnlessOverloaded, memory)
            })
        }
        SqlSource::Printed(others) => privileges::as_role(role, READ_SETTINGS, || {
            analyse(&table, columns, sql, others, memory)
        }),
    }?;
    let simplified = privileges::as_role(role, READ_SETTINGS, || fold(written));
    Ok(Parsed {
        written,
        simplified,
    })
}

/// A column's name, or an expression in the form that reads back the same under any search path.
pub fn canonical(relation: Oid, sql: &str, source: SqlSource) -> Result<String> {
    memory::with_current(|memory| {
        let tree = expression(
            relation,
            &catalog::attributes(relation),
            sql,
            source,
            memory,
        )?
        .written;
        Ok(
            match tree
                .var()
                .and_then(|var| catalog::attribute(relation, var.attnum))
            {
                Some(column) => column.name,
                None => {
                    session::with_settings(READ_SETTINGS, || deparse::expression(tree, relation))
                }
            },
        )
    })
}

/// A tree as the planner will have simplified it in a query. `None` if that would run a user's code.
pub fn simplified_if_built_in(expression: Expr) -> Option<Expr> {
    tree::is_built_in_and_immutable(expression).then(|| fold(expression))
}

fn fold(expression: Expr) -> Expr {
    // SAFETY: takes any expression, and no planner state is needed without parameters.
    expression.memory().enter(|| unsafe {
        Expr::from_raw(pg_sys::eval_const_expressions(
            std::ptr::null_mut(),
            expression.raw(),
        ))
    })
}

fn analyse<'m>(
    table: &str,
    columns: &[Attribute],
    sql: &str,
    others: OtherRoles,
    memory: MemoryContext<'m>,
) -> Result<Expr<'m>> {
    let refusal = |why: &str| Error::new(Cause::BadInput, why);
    let source = text::palloc_server_string(&format!("SELECT {sql}"));
    // SAFETY: the parser's nodes are passed on as CREATE INDEX does.
    let tree = memory.enter(|| unsafe {
        let raw = only_target(source).ok_or_else(|| refusal("it is not one expression"))?;
        name_ownership::check_before_analysis(raw, others)?;
        let state = pg_sys::make_parsestate(std::ptr::null_mut());
        (*state).p_sourcetext = source;
        pg_sys::addNSItemToQuery(state, stand_in(state, table, columns), false, true, true);
        let tree = pg_sys::transformExpr(
            state,
            raw,
            pg_sys::ParseExprKind::EXPR_KIND_INDEX_EXPRESSION,
        );
        pg_sys::assign_expr_collations(state, tree);
        name_ownership::check_after_analysis(tree, others)?;
        Ok::<_, Error>(Expr::from_raw(tree))
    })?;
    let number = |place: i16| Some(columns.get(usize::try_from(place - 1).ok()?)?.attnum);
    match tree::renumber_vars(tree, 1, number).filter(|tree| !tree.attnums_of(1).is_empty()) {
        None => Err(refusal("it must read some of the table's own columns")),
        Some(tree) if !tree.is_immutable() => {
            Err(refusal("its functions must be marked IMMUTABLE"))
        }
        Some(tree) => Ok(tree),
    }
}

/// What a SELECT selects, if that is one expression and it has no other clause.
unsafe fn only_target(source: *const std::ffi::c_char) -> Option<*mut pg_sys::Node> {
    // SAFETY: text that starts with SELECT parses as a `SelectStmt`; other nodes are read by their tags.
    unsafe {
        let [statement] =
            items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source)).collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let select = (*statement).stmt.cast::<pg_sys::SelectStmt>();
        let [target] = items::<pg_sys::ResTarget>((*select).targetList).collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let bare = pg_sys::SelectStmt {
            type_: (*select).type_,
            targetList: (*select).targetList,
            ..Default::default()
        };
        let raw = (*target).val;
        // Only a select list may hold `*`, and the analyser takes that on trust.
        let is_star = (*raw).type_ == NodeTag::T_ColumnRef
            && items::<pg_sys::Node>((*raw.cast::<pg_sys::ColumnRef>()).fields)
                .any(|name| (*name).type_ == NodeTag::T_A_Star);
        (pg_sys::equal(select.cast(), (&raw const bare).cast()) && !is_star).then_some(raw)
    }
}

/// A VALUES list with the given columns, which stands for their table so that it need not be locked.
unsafe fn stand_in(
    state: *mut pg_sys::ParseState,
    table: &str,
    columns: &[Attribute],
) -> *mut pg_sys::ParseNamespaceItem {
    let [mut kinds, mut modifiers, mut collations] = [std::ptr::null_mut(); 3];
    // SAFETY: each list has an item for every column.
    unsafe {
        for column in columns {
            kinds = pg_sys::lappend_oid(kinds, column.type_oid);
            modifiers = pg_sys::lappend_int(modifiers, column.typmod);
            collations = pg_sys::lappend_oid(collations, column.collation);
        }
        let row = list_of(
            columns
                .iter()
                .map(|column| pg_sys::makeNullConst(column.type_oid, -1, column.collation)),
        );
        let names = list_of(
            columns
                .iter()
                .map(|column| pg_sys::makeString(text::palloc_server_string(&column.name))),
        );
        let alias = pg_sys::makeAlias(text::palloc_server_string(table), names);
        pg_sys::addRangeTableEntryForValues(
            state,
            list_of([row]),
            kinds,
            modifiers,
            collations,
            alias,
            false,
            true,
        )
    }
}
