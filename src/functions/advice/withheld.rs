//! Advice that says where row security keeps models from serving.

use std::collections::{BTreeMap, BTreeSet};

use super::ranking::{Advice, Weight};
use super::statements::misestimate_worth_advice;
use super::{command, reasons};
use crate::functions::common::row_security::{withheld_reason, withheld_tables};
use crate::pg::backend::privileges;
use crate::pg::catalog;
use crate::store::access::is_owned;
use crate::watch::statements;

/// Returns a row for each login role whose misestimated statements read the user's tables under row security.
pub fn row_security() -> Vec<Advice> {
    let mut by_role = BTreeMap::<u32, (BTreeSet<String>, Vec<Weight>)>::new();
    for statement in statements::of_database() {
        let history = &statement.history;
        let is_wanted = statement.key.is_visible() && misestimate_worth_advice(history).is_some();
        let mut tables = if is_wanted {
            withheld_tables(&statement)
        } else {
            Vec::new()
        };
        tables.retain(|&table| is_owned(table));
        if !tables.is_empty() {
            let (names, weights) = by_role.entry(history.login_role).or_default();
            names.extend(tables.into_iter().map(catalog::relation_name));
            weights.push(Weight::of(history));
        }
    }
    let advice = |(role, (names, weights)): (u32, (BTreeSet<String>, Vec<Weight>))| {
        Some(Advice {
            command: command::commented_row_security(&privileges::role_name(role.into())?),
            reason: format!(
                "{}; a superuser can uncomment and run the command, after which estimates count the hidden rows too",
                withheld_reason(&reasons::list(names))
            ),
            weight: Weight::total(weights),
        })
    };
    by_role.into_iter().filter_map(advice).collect()
}
