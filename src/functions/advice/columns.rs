//! The columns and expressions that a table's model is to gain.
//!
//! A model holds the values of whatever it learns. So a table that advice trains learns only the
//! columns that statements filter, join, group or sort on.

use monom_models::limits;
use monom_pipeline::catalog::{Table, TypeCache, choose, choose_among};
use monom_pipeline::context::Context;
use monom_pipeline::error::Result;
use monom_pipeline::options::Options;

use super::expressions::Trusted;
use super::statements::{Estimates, Statement};
use super::tables::Trainable;
use super::{expressions, tables};
use crate::functions::common::status::ModelStatus;
use crate::functions::common::table_reading::{read, readable_columns};
use crate::pg::{Oid, catalog};
use crate::watch::summary::QuerySummary;

#[derive(Clone, Default)]
pub struct Addition {
    pub columns: Vec<String>,
    pub expressions: Vec<Trusted>,
}

impl Addition {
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
        for expression in other.expressions {
            if self
                .expressions
                .iter()
                .all(|known| known.sql != expression.sql)
            {
                self.expressions.push(expression);
            }
        }
    }

    /// What a misestimated statement asks of the table that it mentions at this place.
    pub fn wanted(statement: &Statement, at: usize, table: &Trainable) -> Self {
        let table_use = &statement.summary.tables[at];
        let is_blamed =
            !matches!(statement.estimates, Estimates::Off(off) if !off.blames(table.relation));
        // A model evaluates PostgreSQL's own expressions by itself, so those wait until that is seen to fall short.
        let takes_built_in = statement.key.is_some() && table.status.is_some();
        let filtered = expressions::of(statement, table_use)
            .into_iter()
            .filter(|_| is_blamed);
        let trusted = filtered.filter_map(|filtered| filtered.trusted_by(table.relation));
        let numbers = table_use.columns.iter().chain(&table_use.sort_columns);
        Self {
            columns: names(table_use.relation, numbers.copied()),
            expressions: trusted
                .filter(|found| takes_built_in || !found.is_built_in)
                .collect(),
        }
    }

    /// Leaves out what the table's model has or has no room for, and what training would refuse.
    pub fn keep_learnable(&mut self, table: &Trainable) {
        let relation = table.relation;
        let learned = table
            .status
            .as_ref()
            .map(ModelStatus::columns)
            .unwrap_or_default();
        let is_sortable = |kind: Oid| {
            let sortable =
                |context: Context<'_>| TypeCache::new(context.database).sortable(kind.to_u32());
            tables::attempt(&[relation], sortable).flatten().is_some()
        };
        // A first training also learns the fields of documents, which need not be sortable themselves.
        let has_fields = |name: &String| {
            let fields =
                |context: Context<'_>| chosen_among(context, relation, std::slice::from_ref(name));
            table.status.is_none()
                && tables::attempt(&[relation], fields).is_some_and(|fields| !fields.is_empty())
        };
        self.columns.retain(|name| {
            let attribute =
                catalog::attribute_named(relation, name).filter(|_| !learned.contains(name));
            attribute.is_some_and(|attribute| is_sortable(attribute.type_oid) || has_fields(name))
        });
        self.expressions.retain(|expression| {
            !learned.contains(&expression.sql)
                && is_sortable(expression.kind)
                && (!expression.may_be_run || runs_on_every_row(relation, expression, &learned))
        });
        let room = limits::COLUMNS.saturating_sub(learned.len());
        self.columns.truncate(room);
        self.expressions.truncate(room - self.columns.len());
    }

    /// The option `columns` with which the table, which must be locked, learns this and all that it has.
    pub fn with_learned(&self, relation: Oid) -> Result<Vec<String>> {
        let learned = ModelStatus::find(relation)
            .and_then(|status| readable_columns(relation, &status.columns()));
        let mut all = Self::default();
        match learned {
            Some(learned) => all.add_columns(learned.into_iter().chain(self.columns.clone())),
            None => all.add_columns(read(&[relation], 1, |context| {
                chosen_among(context, relation, &self.columns)
            })?),
        }
        all.add_columns(
            self.expressions
                .iter()
                .filter_map(|expression| expression.canonical(relation)),
        );
        // A first training passes over wide columns, unless it has nothing else.
        if all.columns.is_empty() {
            all.add_columns(self.columns.clone());
        }
        all.columns.truncate(limits::COLUMNS);
        Ok(all.columns)
    }
}

/// The columns on which a statement filters, joins, groups or sorts the table that it mentions at this place.
pub fn used(outline: &QuerySummary, at: usize) -> Vec<String> {
    let table_use = &outline.tables[at];
    let sides = outline
        .equalities
        .iter()
        .flat_map(|equality| equality.tables.into_iter().zip(equality.columns));
    let joined = sides
        .filter(|&(table, _)| table == at)
        .map(|(_, number)| number);
    let own = table_use
        .columns
        .iter()
        .chain(&table_use.sort_columns)
        .copied();
    names(table_use.relation, own.chain(joined))
}

pub fn names(relation: u32, numbers: impl Iterator<Item = i16>) -> Vec<String> {
    let name = |number: i16| Some(catalog::attribute(relation.into(), number)?.name);
    numbers.filter_map(name).collect()
}

fn chosen_among(context: Context<'_>, relation: Oid, columns: &[String]) -> Result<Vec<String>> {
    let table = Table::describe(context.database, relation.to_u32())?;
    choose_among(context.database, &table, columns)
}

fn runs_on_every_row(relation: Oid, expression: &Trusted, learned: &[String]) -> bool {
    let run = |context: Context<'_>| {
        let Some(name) = expression
            .canonical(relation)
            .filter(|name| !learned.contains(name))
        else {
            return Ok(false);
        };
        let options = Options {
            columns: Some(vec![name]),
            ..Options::default()
        };
        let table = Table::describe(context.database, relation.to_u32())?;
        choose(context.database, &table, &options).map(|_| true)
    };
    tables::attempt(&[relation], run) == Some(true)
}
