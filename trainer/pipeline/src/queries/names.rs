//! Matches the names in a user's statement to the scope's tables, learned columns and keys.

use std::collections::BTreeSet;

use monom_models::limits;
use monom_models::query::Query;

use super::select::{Scan, Select};
use crate::catalog::{Operand, Table};
use crate::scope::Scope;
use crate::workload::operand::outward_form;
use crate::workload::reason::{Usable, excerpt, refuse};
use crate::workload::{ColumnRef, Condition, Statement, TableRef};

/// A statement whose tables are all in the scope.
pub struct Names<'a> {
    scope: &'a Scope,
    statement: &'a Statement,
    /// The scope's table for each of the statement's.
    tables: Vec<usize>,
}

/// An operand of one of the statement's tables.
struct Found<'a> {
    scan: usize,
    operand: &'a Operand,
}

impl<'a> Names<'a> {
    pub fn new(scope: &'a Scope, statement: &'a Statement) -> Usable<Self> {
        if !(1..=limits::JOINED_TABLES).contains(&statement.tables.len()) {
            return refuse("it reads no table, or too many");
        }
        let tables = statement
            .tables
            .iter()
            .map(|written| find_table(scope, written));
        Ok(Self {
            scope,
            statement,
            tables: tables.collect::<Usable<_>>()?,
        })
    }

    /// The name of a learned column's or key's type.
    pub fn type_of(&self, column: &ColumnRef) -> Usable<String> {
        let found = self
            .learned(column)
            .or_else(|reason| self.key(column).map_err(|_| reason))?;
        Ok(found.operand.kind.name.clone())
    }

    /// The statement's scans and joins. Each scan has its conditions, under the exact names of their
    /// operands, and as yet no query in ranks.
    pub fn select(&self) -> Usable<Select> {
        let mut filters: Vec<Vec<Condition>> = vec![Vec::new(); self.tables.len()];
        for mut condition in self.statement.filter.iter().cloned() {
            let mut scans = BTreeSet::new();
            for column in condition.columns_mut() {
                let Found { scan, operand } = self.learned(column)?;
                scans.insert(scan);
                *column = operand.reference(None);
            }
            if scans.len() > 1 {
                return refuse("a condition reads more than one table");
            }
            filters[scans.pop_first().unwrap_or(0)].push(condition);
        }
        let end = |column: &ColumnRef| {
            self.key(column)
                .map(|found| (found.scan, found.operand.name.clone()))
        };
        let equalities = self
            .statement
            .joins
            .iter()
            .map(|(left, right)| Ok([end(left)?, end(right)?]));
        let classes = self
            .scope
            .keys
            .classes(&self.tables, &equalities.collect::<Usable<Vec<_>>>()?)?;
        let scan = |(&table, filter)| Scan {
            table,
            query: Query::default(),
            written: Some(filter),
        };
        Ok(Select {
            scans: self.tables.iter().zip(filters).map(scan).collect(),
            classes,
        })
    }

    fn learned(&self, column: &ColumnRef) -> Usable<Found<'a>> {
        self.find(column, |table| {
            self.scope.tables[table].operands.iter().collect()
        })
        .ok_or_else(|| format!("\"{}\" is not a learned column", excerpt(&column.name)))
    }

    fn key(&self, column: &ColumnRef) -> Usable<Found<'a>> {
        let key_columns = |table: usize| {
            let keys = self.scope.keys.keys.iter().filter(|key| key.table == table);
            keys.flat_map(|key| &key.columns).collect()
        };
        self.find(column, key_columns)
            .ok_or_else(|| format!("\"{}\" is not a learned key", excerpt(&column.name)))
    }

    /// In the table that the column names, or else in the first that has it.
    fn find(
        &self,
        column: &ColumnRef,
        operands_of: impl Fn(usize) -> Vec<&'a Operand>,
    ) -> Option<Found<'a>> {
        let is_meant = |&scan: &usize| {
            column
                .table
                .as_ref()
                .is_none_or(|alias| self.statement.tables[scan].alias == *alias)
        };
        (0..self.tables.len()).filter(is_meant).find_map(|scan| {
            let table = self.tables[scan];
            let operand =
                find_operand(&self.scope.tables[table].table, &operands_of(table), column)?;
            Some(Found { scan, operand })
        })
    }
}

/// By exact name, or else in another letter case.
fn find_table(scope: &Scope, written: &TableRef) -> Usable<usize> {
    let position = |is_same: fn(&str, &str) -> bool| {
        scope
            .tables
            .iter()
            .map(|source| &source.table.name)
            .position(|table| {
                is_same(&table.name, &written.name)
                    && written
                        .schema
                        .as_ref()
                        .is_none_or(|schema| is_same(&table.schema, schema))
            })
    };
    position(|left, right| left == right)
        .or_else(|| position(str::eq_ignore_ascii_case))
        .ok_or_else(|| format!("\"{}\" is not among the tables", excerpt(&written.name)))
}

/// By exact name, or else as people write it.
fn find_operand<'a>(
    table: &Table,
    operands: &[&'a Operand],
    column: &ColumnRef,
) -> Option<&'a Operand> {
    let mut candidates = operands
        .iter()
        .copied()
        .filter(|operand| operand.is_expression == column.is_expression);
    if let Some(exact) = candidates
        .clone()
        .find(|operand| operand.name == column.name)
    {
        return Some(exact);
    }
    if !column.is_expression {
        return candidates.find(|operand| operand.name.eq_ignore_ascii_case(&column.name));
    }
    let is_text = |name: &str| {
        table
            .attribute(name)
            .is_ok_and(|attribute| attribute.is_text)
    };
    let wanted = outward_form(&column.name, &is_text)?;
    candidates.find(|operand| outward_form(&operand.name, &is_text).as_ref() == Some(&wanted))
}
