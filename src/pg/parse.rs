//! An expression's SQL to its tree.

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys::{self, NodeTag};

use super::catalog::Attribute;
use super::expr::Expr;
use super::function::is_built_in;
use super::guard::require_command;
use super::list::{items, list_of};
use super::text;

/// One immutable expression over some columns of a table, which gets number 1, under the rules for
/// an index's. The columns go by the names given here. Reading a literal can run a domain's check.
pub fn expression(table: &str, columns: &[Attribute], sql: &str) -> Result<Expr> {
    require_command();
    analyse(table, columns, sql)
}

/// The expression as the planner will have simplified it in a query. This runs its functions.
pub fn simplified(expression: Expr) -> Expr {
    require_command();
    fold(expression)
}

/// [`expression`], for the planner's path: `None` unless all that it can name is PostgreSQL's own.
/// The search path must be `pg_catalog`, outside which a name needs a dot.
pub fn built_in_expression(table: &str, columns: &[Attribute], sql: &str) -> Option<Expr> {
    let is_digit = |letter: Option<char>| letter.is_some_and(|letter| letter.is_ascii_digit());
    let has_dotted_name = sql
        .split('.')
        .skip(1)
        .any(|after_dot| !is_digit(after_dot.chars().next()));
    let columns: Vec<_> = columns
        .iter()
        .filter(|column| is_built_in(column.kind))
        .cloned()
        .collect();
    (!has_dotted_name).then_some(())?;
    analyse(table, &columns, sql).ok()
}

/// [`simplified`], for the planner's path: `None` if that would run a user's code.
pub fn simplified_if_built_in(expression: Expr) -> Option<Expr> {
    expression
        .is_built_in_and_immutable()
        .then(|| fold(expression))
}

fn fold(expression: Expr) -> Expr {
    // SAFETY: takes any expression, and no planner state is needed without parameters.
    Expr(unsafe { pg_sys::eval_const_expressions(std::ptr::null_mut(), expression.0) })
}

fn analyse(table: &str, columns: &[Attribute], sql: &str) -> Result<Expr> {
    let refusal = |why: &str| Error::new(Cause::BadInput, why);
    let source = text::allocated(&format!("SELECT {sql}"));
    // SAFETY: the parser's nodes are passed on as CREATE INDEX does.
    let tree = unsafe {
        let raw = only_target(source).ok_or_else(|| refusal("it is not one expression"))?;
        let state = pg_sys::make_parsestate(std::ptr::null_mut());
        (*state).p_sourcetext = source;
        pg_sys::addNSItemToQuery(state, stand_in(state, table, columns), false, true, true);
        let tree = pg_sys::transformExpr(
            state,
            raw,
            pg_sys::ParseExprKind::EXPR_KIND_INDEX_EXPRESSION,
        );
        pg_sys::assign_expr_collations(state, tree);
        Expr(tree)
    };
    let number = |place: i16| Some(columns.get(usize::try_from(place - 1).ok()?)?.number);
    match tree
        .renumbered(1, number)
        .filter(|tree| !tree.columns_of(1).is_empty())
    {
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
            kinds = pg_sys::lappend_oid(kinds, column.kind);
            modifiers = pg_sys::lappend_int(modifiers, column.modifier);
            collations = pg_sys::lappend_oid(collations, column.collation);
        }
        let row = list_of(
            columns
                .iter()
                .map(|column| pg_sys::makeNullConst(column.kind, -1, column.collation)),
        );
        let names = list_of(
            columns
                .iter()
                .map(|column| pg_sys::makeString(text::allocated(&column.name))),
        );
        let alias = pg_sys::makeAlias(text::allocated(table), names);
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
