//! Allowances for the SQL functions of release 0.1.0, which its dumps name and a database may still have.

use monom_pipeline::error::Result;

use crate::pg::fmgr::{Call, Reply, grant};
use crate::store::persist::tables;

/// `monom_internal.accept_old_signatures()`, which runs before a `GRANT` or `REVOKE`. A dump of 0.1.0 names the
/// training functions without their last argument, `size text`, so this adds that to the statement.
pub fn accept_old_signatures(_: &Call) -> Result<Reply> {
    grant::for_each_function(|function| {
        let is_old = function.has_name_and_arity(c"monom_train", 16)
            || function.has_name_and_arity(c"monom_train_joins", 15);
        if is_old && !function.exists() {
            function.add_text_argument();
        }
    });
    Ok(Reply::Nothing)
}

/// Whether the database has `monom_internal.warn_if_published()`, which 0.1.0 lacks.
pub fn has_warn_if_published() -> Result<bool> {
    let sql = "SELECT WHERE to_regprocedure('monom_internal.warn_if_published()') IS NOT NULL";
    Ok(!tables::execute(sql, &[])?.is_empty())
}
