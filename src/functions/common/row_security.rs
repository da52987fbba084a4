//! Finds the tables of a watched statement for which row security keeps models from serving.

use crate::pg::Oid;
use crate::pg::backend::privileges;
use crate::watch::statements::WatchedStatement;

/// Returns the tables whose policies apply to the statement, unless it last ran with `monom.row_security` on.
pub fn withheld_tables(statement: &WatchedStatement) -> Vec<Oid> {
    if statement.history.had_row_security_setting {
        return Vec::new();
    }
    let mut tables = Vec::new();
    for used in statement.summary().unwrap_or_default().tables {
        let (table, user) = (
            used.relation.into(),
            used.view_owner.map_or(statement.key.user(), Oid::from),
        );
        if !tables.contains(&table) && privileges::is_under_row_security(table, user) {
            tables.push(table);
        }
    }
    tables
}

/// Says why models are withheld, given a list of the tables' `names`.
pub fn withheld_reason(names: &str) -> String {
    format!(
        "models are withheld from {names}, since row security applies and monom.row_security is off"
    )
}
