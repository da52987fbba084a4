//! Collects the columns, expressions and joins that the misestimated statements use and no model has learned.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use monom_pipeline::joins::Join;

use super::addition::Addition;
use super::statements::{Estimates, Statement};
use super::tables::{TableCache, Trainable, column_names};
use super::{joins, key_lookups};
use crate::pg::backend::session;
use crate::pg::catalog::self_and_ancestors;
use crate::watch::summary::{QuerySummary, TableUse};

/// The indexes of the statements that a piece of advice would help.
pub type Helped = BTreeSet<usize>;

/// What one table's model should learn.
pub struct TableNeed {
    pub table: Rc<Trainable>,
    pub addition: Addition,
    pub helped: Helped,
}

#[derive(Default)]
pub struct Needs {
    /// The joins that statements use, whether or not they are learned.
    pub joins: Vec<(Join, Helped)>,
    tables: BTreeMap<u32, TableNeed>,
    cache: TableCache,
}

impl Needs {
    pub fn of(statements: &[Statement]) -> Self {
        let mut needs = Self::default();
        for (index, statement) in statements.iter().enumerate() {
            session::check_for_interrupts();
            if !matches!(statement.estimates, Estimates::Good) {
                needs.add(index, statement);
            }
        }
        needs.merge_partitions();
        needs
    }

    /// Adds the key columns of a new join's tables that have no model, since a join needs a model of each.
    pub fn add_join_keys(&mut self, Join(sides): &Join) {
        for side in sides {
            let table = self.cache.trainable(side.table);
            if let Some(table) = table.filter(|table| table.status.is_none()) {
                self.entry(table).addition.add_columns(side.columns.clone());
            }
        }
    }

    /// Returns the tables that have something to learn. A first model will also serve the statements that are
    /// estimated well so far, so it learns their columns too.
    pub fn into_tables(self, statements: &[Statement]) -> Vec<TableNeed> {
        let mut needs = Vec::from_iter(self.tables.into_values());
        needs.retain_mut(
            |TableNeed {
                 table, addition, ..
             }| {
                for statement in statements.iter().filter(|_| table.status.is_none()) {
                    addition.add_columns(used_columns(&statement.summary, table));
                }
                addition.keep_learnable(table);
                !addition.is_empty()
            },
        );
        needs
    }

    /// Adds a statement's filtered tables and its joins, unless it only looks rows up by key.
    fn add(&mut self, index: usize, statement: &Statement) {
        let summary = &statement.summary;
        let is_lookup = key_lookups::find(summary, |relation, attnums| {
            let table = self.cache.trainable(relation);
            table.is_some_and(|table| table.has_unique_key_among(relation, attnums))
        });
        if !is_lookup.contains(&false) {
            return;
        }
        let has_run = !matches!(statement.estimates, Estimates::Unknown);
        for (table_use, is_lookup) in summary.tables.iter().zip(is_lookup) {
            if !is_lookup
                && !table_use.columns.is_empty()
                && let Some(table) = self.cache.trainable(table_use.relation)
                && (has_run || !filters_only_a_key(table_use, &table))
            {
                let addition = Addition::for_statement(statement, table_use, &table);
                let need = self.entry(table);
                need.helped.insert(index);
                need.addition.add(addition);
            }
        }
        for join in joins::for_statement(&mut self.cache, summary) {
            match self.joins.iter_mut().find(|(known, _)| *known == join) {
                Some((_, helped)) => _ = helped.insert(index),
                None => self.joins.push((join, Helped::from([index]))),
            }
        }
    }

    /// Moves each untrained partition's needs to its topmost ancestor that has needs too, whose model the partition's
    /// own would hide.
    fn merge_partitions(&mut self) {
        for table in Vec::from_iter(self.tables.keys().copied()) {
            let ancestors = self_and_ancestors(table.into())
                .skip(1)
                .map(|oid| oid.to_u32());
            let top = ancestors.filter(|oid| self.tables.contains_key(oid)).last();
            if let Some(top) = top.filter(|_| self.tables[&table].table.status.is_none())
                && let Some(partition) = self.tables.remove(&table)
                && let Some(parent) = self.tables.get_mut(&top)
            {
                parent.helped.extend(partition.helped);
                parent.addition.add(partition.addition);
            }
        }
    }

    fn entry(&mut self, table: Rc<Trainable>) -> &mut TableNeed {
        let entry = self.tables.entry(table.relation.to_u32());
        entry.or_insert(TableNeed {
            table,
            addition: Addition::default(),
            helped: Helped::new(),
        })
    }
}

/// Whether the only filters are plain comparisons on one unique column, which PostgreSQL estimates well enough.
fn filters_only_a_key(table_use: &TableUse, table: &Trainable) -> bool {
    !table_use.has_complex_clause
        && table_use.columns.len() == 1
        && table.has_unique_key_among(table_use.relation, &table_use.columns)
}

/// Returns the columns on which a statement filters, groups, sorts or joins the table or its partitions, except where
/// it equates a unique key with values.
fn used_columns(summary: &QuerySummary, table: &Trainable) -> Vec<String> {
    let mut names = Vec::new();
    for (index, used) in summary.tables.iter().enumerate() {
        if self_and_ancestors(used.relation.into()).any(|oid| oid == table.relation)
            && !table.has_unique_key_among(used.relation, &used.equated_columns)
        {
            let mut attnums = [&used.columns[..], &used.sort_columns].concat();
            for equality in &summary.equalities {
                let side = equality.tables.iter().position(|&joined| joined == index);
                attnums.extend(side.map(|side| equality.columns[side]));
            }
            names.extend(column_names(used.relation, &attnums));
        }
    }
    names
}
