//! Resolves the entries of the `columns` option to column names and canonical expressions.

use crate::database::{CHECKING_FUNCTION, Database, first_value};
use crate::error::{Cause, Error, Result};
use crate::workload::lexer;
use crate::workload::reason::excerpt;

/// Far more than any real expression has, yet few enough that recursion over its tree cannot overflow the stack.
const MAX_LEXEMES: usize = 4000;
const MAX_BYTES: usize = 64 << 10;

/// Rewrites the `columns` option as exact column names and canonical expressions, without duplicates. Runs under the
/// user's own search path, before `READ_SETTINGS` are applied.
pub fn resolve_columns(
    database: &dyn Database,
    table: u32,
    columns: &[String],
) -> Result<Vec<String>> {
    let records = database.records(&format!(
        "SELECT attname FROM pg_catalog.pg_attribute WHERE attrelid OPERATOR(pg_catalog.=) '{table}'
           AND attnum OPERATOR(pg_catalog.>) '0' AND NOT attisdropped"
    ))?;
    let names: Vec<String> = records.into_iter().flatten().flatten().collect();
    let mut resolved = Vec::new();
    for text in columns {
        let is_word = text
            .chars()
            .all(|letter| letter.is_alphanumeric() || letter == '_');
        let name = match text.to_ascii_lowercase() {
            _ if names.contains(text) => text.clone(),
            _ if !is_word => canonical_expression(database, table, text)?,
            folded if names.contains(&folded) => folded,
            _ => {
                let message = format!("column \"{}\" does not exist", excerpt(text));
                return Err(Error::new(Cause::UnknownColumn, message)
                    .hint("Name columns of the table in \"columns\", or leave the option out."));
            }
        };
        if !resolved.contains(&name) {
            resolved.push(name);
        }
    }
    Ok(resolved)
}

/// Has the extension check that an expression can be learned, and returns it as the server prints it.
fn canonical_expression(database: &dyn Database, table: u32, text: &str) -> Result<String> {
    let refusal = |cause: Cause, why: &str| {
        Error::new(
            cause,
            format!(
                "cannot learn \"{}\": {why}",
                excerpt(text).replace('\0', "\\0")
            ),
        )
    };
    let malformed = |why: &str| {
        refusal(Cause::BadInput, why)
            .hint("Name a column, or an immutable expression over the table's columns.")
    };
    if text.len() > MAX_BYTES || lexer::lexemes(text).count() > MAX_LEXEMES {
        let hint =
            format!("An expression may have {MAX_BYTES} bytes and {MAX_LEXEMES} words and signs.");
        return Err(refusal(Cause::Limit, "it is too long").hint(hint));
    }
    if text.contains('\0') {
        return Err(malformed("it contains a NUL character"));
    }
    if lexer::lexemes(text)
        .filter(|lexeme| !lexeme.is(")"))
        .last()
        .is_some_and(|last| last.is("*"))
    {
        return Err(malformed("\"*\" is not one column"));
    }
    let why = match database.canonical_expression(table, text)? {
        Ok(canonical) => return Ok(canonical),
        Err(why) => why,
    };
    Err(match may_check_expressions(database)? {
        Some(true) => malformed(&why),
        Some(false) => refusal(Cause::InsufficientPrivilege, &why)
            .detail(format!("An expression is checked by {CHECKING_FUNCTION}(), which this role may not call."))
            .hint(format!(
                "Grant it USAGE on schema monom_internal and EXECUTE on function {CHECKING_FUNCTION}, \
                 or name only columns."
            )),
        None => refusal(Cause::Unsupported, "an expression is checked by the extension, which is not installed")
            .hint("Run CREATE EXTENSION monom, or name only columns."),
    })
}

/// Returns why the extension rejects an expression from the catalogs, such as a stable one in extended statistics.
/// Returns `None` if the extension accepts it or cannot be asked.
pub(super) fn rejection_reason(
    database: &dyn Database,
    table: u32,
    expression: &str,
) -> Result<Option<String>> {
    match database.canonical_expression(table, expression)? {
        Err(why) if may_check_expressions(database)? == Some(true) => Ok(Some(why)),
        _ => Ok(None),
    }
}

/// Whether the current role may call `CHECKING_FUNCTION`; `None` if the extension is not installed.
fn may_check_expressions(database: &dyn Database) -> Result<Option<bool>> {
    let records = database.records(
        "SELECT pg_catalog.has_schema_privilege(n.oid, 'USAGE') AND pg_catalog.has_function_privilege(p.oid, 'EXECUTE')
         FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_namespace n ON n.oid OPERATOR(pg_catalog.=) p.pronamespace
         WHERE n.nspname OPERATOR(pg_catalog.=) 'monom_internal'
           AND p.proname OPERATOR(pg_catalog.=) 'canonical_expression'",
    )?;
    Ok(first_value(&records).map(|may| may == "t"))
}
