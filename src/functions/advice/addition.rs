//! [`Addition`]: the columns and expressions that a table's model should learn besides those that it has.
//!
//! A model holds the values of whatever it learns. So a table that is trained on advice learns only the columns that
//! statements filter, join, group or sort on.

use monom_models::limits;
use monom_pipeline::catalog::{Table, TypeCache, choose, choose_among};
use monom_pipeline::context::Context;
use monom_pipeline::error::Result;
use monom_pipeline::options::Options;

use super::expressions::{FilterExpression, TrustedExpression};
use super::statements::{Estimates, Statement};
use super::tables::{Trainable, column_names, try_reading};
use crate::functions::common::status::ModelStatus;
use crate::functions::common::table_reading::{read, readable_columns};
use crate::pg::{Oid, catalog};
use crate::watch::summary::TableUse;

#[derive(Default)]
pub struct Addition {
    pub columns: Vec<String>,
    pub expressions: Vec<TrustedExpression>,
}

impl Addition {
    /// Returns what a misestimated statement needs of one table: the columns that it filters, groups and sorts on, and
    /// its expressions unless the table's own scan was estimated well.
    pub fn for_statement(statement: &Statement, used: &TableUse, table: &Trainable) -> Self {
        let mut expressions = Vec::new();
        let was_scan_accurate =
            matches!(statement.estimates, Estimates::Bad(worst) if !worst.blames(table.relation));
        if !was_scan_accurate {
            let filtered = FilterExpression::of(statement, used);
            expressions.extend(filtered.filter_map(|found| found.trusted_by(table.relation)));
        }
        // A model can evaluate built-in expressions unaided, so they are added only once that has been seen to fail.
        let has_model_failed = statement.key.is_some() && table.status.is_some();
        expressions.retain(|found| has_model_failed || !found.is_built_in);
        let attnums = [&used.columns[..], &used.sort_columns].concat();
        Self {
            columns: column_names(used.relation, &attnums),
            expressions,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.columns.is_empty() && self.expressions.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = String> {
        let expressions = self.expressions.iter().map(|expression| &expression.sql);
        self.columns.iter().chain(expressions).cloned()
    }

    pub fn add_columns(&mut self, names: impl IntoIterator<Item = String>) {
        for name in names {
            if !self.columns.contains(&name) {
                self.columns.push(name);
            }
        }
    }

    pub fn add(&mut self, other: Self) {
        self.add_columns(other.columns);
        for new in other.expressions {
            if self.expressions.iter().all(|known| known.sql != new.sql) {
                self.expressions.push(new);
            }
        }
    }

    /// Removes what the table's model has already, what training would refuse, and what exceeds the limit on columns.
    pub fn keep_learnable(&mut self, table: &Trainable) {
        let (relation, status) = (table.relation, table.status.as_ref());
        let learned = status.map(ModelStatus::columns).unwrap_or_default();
        let is_sortable = |type_oid: Oid| {
            let find =
                |context: Context| TypeCache::new(context.database).sortable(type_oid.to_u32());
            try_reading(&[relation], find).flatten().is_some()
        };
        // A first training also learns the fields of JSON documents, which need not be sortable themselves.
        let has_fields = |name: &String| {
            let fields =
                |context: Context| default_choice(context, relation, std::slice::from_ref(name));
            status.is_none() && try_reading(&[relation], fields).is_some_and(|all| !all.is_empty())
        };
        self.columns.retain(|name| {
            let new = catalog::attribute_named(relation, name).filter(|_| !learned.contains(name));
            new.is_some_and(|attribute| is_sortable(attribute.type_oid) || has_fields(name))
        });
        self.expressions.retain(|expression| {
            !learned.contains(&expression.sql)
                && is_sortable(expression.type_oid)
                && (!expression.may_be_run || is_new_and_runs(relation, expression, &learned))
        });
        let available = limits::COLUMNS.saturating_sub(learned.len());
        self.columns.truncate(available);
        self.expressions.truncate(available - self.columns.len());
    }

    /// Returns the option `columns` that makes a locked table learn this addition and all that it has learned.
    pub fn columns_option(&self, relation: Oid) -> Result<Vec<String>> {
        let learned = ModelStatus::find(relation)
            .and_then(|status| readable_columns(relation, &status.columns()));
        let first_choice = |context: Context| default_choice(context, relation, &self.columns);
        let mut all = Self::default();
        all.add_columns(match learned {
            Some(learned) => [learned, self.columns.clone()].concat(),
            None => read(&[relation], 1, first_choice)?,
        });
        let expressions = self.expressions.iter();
        all.add_columns(expressions.filter_map(|expression| expression.canonical(relation)));
        // A first training skips wide columns, unless it has nothing else.
        if all.columns.is_empty() {
            all.add_columns(self.columns.clone());
        }
        all.columns.truncate(limits::COLUMNS);
        Ok(all.columns)
    }
}

/// Returns what training would choose by default if the table had only `columns`.
fn default_choice(context: Context<'_>, relation: Oid, columns: &[String]) -> Result<Vec<String>> {
    let table = Table::describe(context.database, relation.to_u32())?;
    choose_among(context.database, &table, columns)
}

/// Whether the expression's canonical form is not learned yet, and can be evaluated on every row without an error.
fn is_new_and_runs(relation: Oid, expression: &TrustedExpression, learned: &[String]) -> bool {
    let run = |context: Context<'_>| {
        let canonical = expression.canonical(relation);
        let Some(name) = canonical.filter(|name| !learned.contains(name)) else {
            return Ok(false);
        };
        let options = Options {
            columns: Some(vec![name]),
            ..Options::default()
        };
        let table = Table::describe(context.database, relation.to_u32())?;
        choose(context.database, &table, &options).map(|_| true)
    };
    try_reading(&[relation], run) == Some(true)
}
