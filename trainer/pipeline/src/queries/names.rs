//! Resolves the names in a user's statement to the scope's tables, learned columns and join keys.

use std::collections::BTreeSet;

use monom_models::limits;
use monom_models::query::Query;

use super::select::{Scan, Select};
use crate::catalog::{Operand, Table};
use crate::scope::Scope;
use crate::workload::reason::{Usable, excerpt, refuse};
use crate::workload::sql::operand::matching_key;
use crate::workload::{ColumnRef, Condition, Statement, TableRef};

/// Resolves column references for a statement whose tables are all in the scope.
pub struct NameResolver<'a> {
    scope: &'a Scope,
    statement: &'a Statement,
    /// For each of the statement's tables, its index in the scope.
    tables: Vec<usize>,
}

/// A resolved column reference: an operand, and the index of its table in the statement.
struct ResolvedColumn<'a> {
    scan: usize,
    operand: &'a Operand,
}

impl<'a> NameResolver<'a> {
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

    /// Returns the type name of a learned column or join key.
    pub fn type_of(&self, column: &ColumnRef) -> Usable<String> {
        let found = self
            .learned_column(column)
            .or_else(|reason| self.join_key(column).map_err(|_| reason))?;
        Ok(found.operand.base_type.name.clone())
    }

    /// Builds the statement's scans and joins. Each scan gets its conditions, with columns renamed exactly as their
    /// operands are; its query over ranks is left empty.
    pub fn select(&self) -> Usable<Select> {
        let mut filters: Vec<Vec<Condition>> = vec![Vec::new(); self.tables.len()];
        for mut condition in self.statement.filter.iter().cloned() {
            let mut scans = BTreeSet::new();
            for column in condition.columns_mut() {
                let ResolvedColumn { scan, operand } = self.learned_column(column)?;
                scans.insert(scan);
                *column = operand.reference(None);
            }
            if scans.len() > 1 {
                return refuse("a condition reads more than one table");
            }
            filters[scans.pop_first().unwrap_or(0)].push(condition);
        }
        let end = |column: &ColumnRef| {
            self.join_key(column)
                .map(|found| (found.scan, found.operand.name.clone()))
        };
        let joins = self.statement.joins.iter();
        let equalities = joins.map(|(left, right)| Ok([end(left)?, end(right)?]));
        let equalities = equalities.collect::<Usable<Vec<_>>>()?;
        let classes = self
            .scope
            .keys
            .equivalence_classes(&self.tables, &equalities)?;
        let scan = |(&table, filter)| Scan {
            table,
            query: Query::default(),
            user_conditions: Some(filter),
        };
        Ok(Select {
            scans: self.tables.iter().zip(filters).map(scan).collect(),
            classes,
        })
    }

    fn learned_column(&self, column: &ColumnRef) -> Usable<ResolvedColumn<'a>> {
        self.find(column, |table| {
            self.scope.tables[table].operands.iter().collect()
        })
        .ok_or_else(|| format!("\"{}\" is not a learned column", excerpt(&column.name)))
    }

    fn join_key(&self, column: &ColumnRef) -> Usable<ResolvedColumn<'a>> {
        let key_columns = |table: usize| {
            let keys = self.scope.keys.keys.iter().filter(|key| key.table == table);
            keys.flat_map(|key| &key.columns).collect()
        };
        self.find(column, key_columns)
            .ok_or_else(|| format!("\"{}\" is not a learned key", excerpt(&column.name)))
    }

    /// Looks a column up in the table that qualifies it, or else in the first table that has it.
    fn find(
        &self,
        column: &ColumnRef,
        operands_of: impl Fn(usize) -> Vec<&'a Operand>,
    ) -> Option<ResolvedColumn<'a>> {
        let qualifier = column.table.as_ref();
        let matches_qualifier = |&scan: &usize| {
            qualifier.is_none_or(|alias| self.statement.tables[scan].alias == *alias)
        };
        (0..self.tables.len())
            .filter(matches_qualifier)
            .find_map(|scan| {
                let table = self.tables[scan];
                let operand =
                    find_operand(&self.scope.tables[table].table, &operands_of(table), column)?;
                Some(ResolvedColumn { scan, operand })
            })
    }
}

/// Returns a table's index in the scope, matching by exact name, or else ignoring case.
fn find_table(scope: &Scope, written: &TableRef) -> Usable<usize> {
    let position = |is_same: fn(&str, &str) -> bool| {
        let mut names = scope.tables.iter().map(|source| &source.table.name);
        let schema = written.schema.as_ref();
        names.position(|table| {
            is_same(&table.name, &written.name)
                && schema.is_none_or(|schema| is_same(&table.schema, schema))
        })
    };
    position(|left, right| left == right)
        .or_else(|| position(str::eq_ignore_ascii_case))
        .ok_or_else(|| format!("\"{}\" is not among the tables", excerpt(&written.name)))
}

/// Finds the operand that `column` names: by exact name, or else ignoring case and, for an expression, spelling.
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
    let wanted = matching_key(&column.name, &is_text)?;
    candidates.find(|operand| matching_key(&operand.name, &is_text).as_ref() == Some(&wanted))
}
