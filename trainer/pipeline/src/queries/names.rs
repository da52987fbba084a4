//! Resolves the names in a user's statement to a schema's tables, learned columns and join keys.

use std::collections::BTreeSet;

use monom_models::limits;
use monom_models::query::Query;
use monom_models::table::Column;

use super::schema::{LearnedSchema, LearnedTable};
use super::select::{Scan, Select};
use crate::workload::reason::{Usable, excerpt, refuse};
use crate::workload::sql::operand::matching_key;
use crate::workload::{ColumnRef, Condition, Statement, TableRef};

/// Resolves column references for a statement whose tables are all in the schema.
pub struct NameResolver<'a> {
    schema: &'a LearnedSchema,
    statement: &'a Statement,
    /// For each of the statement's tables, its index in the schema.
    tables: Vec<usize>,
}

/// A resolved column reference: a learned column or a key's, and the index of its table in the statement.
struct ResolvedColumn<'a> {
    scan: usize,
    column: &'a Column,
}

impl<'a> NameResolver<'a> {
    pub fn new(schema: &'a LearnedSchema, statement: &'a Statement) -> Usable<Self> {
        if !(1..=limits::JOINED_TABLES).contains(&statement.tables.len()) {
            return refuse("it reads no table, or too many");
        }
        let tables = statement
            .tables
            .iter()
            .map(|written| find_table(schema, written));
        Ok(Self {
            schema,
            statement,
            tables: tables.collect::<Usable<_>>()?,
        })
    }

    /// Returns the type name of a learned column or join key.
    pub fn type_of(&self, column: &ColumnRef) -> Usable<String> {
        let found = self
            .learned_column(column)
            .or_else(|reason| self.join_key(column).map_err(|_| reason))?;
        Ok(found.column.type_name.clone())
    }

    /// Builds the statement's scans and joins. Each scan gets its conditions, with columns given their exact
    /// names; its query over ranks is left empty.
    pub fn select(&self) -> Usable<Select> {
        let mut filters: Vec<Vec<Condition>> = vec![Vec::new(); self.tables.len()];
        for mut condition in self.statement.filter.iter().cloned() {
            let mut scans = BTreeSet::new();
            for column in condition.columns_mut() {
                let found = self.learned_column(column)?;
                scans.insert(found.scan);
                (column.table, column.name) = (None, found.column.name.clone());
            }
            if scans.len() > 1 {
                return refuse("a condition reads more than one table");
            }
            filters[scans.pop_first().unwrap_or(0)].push(condition);
        }
        let end = |column: &ColumnRef| {
            self.join_key(column)
                .map(|found| (found.scan, found.column.name.clone()))
        };
        let joins = self.statement.joins.iter();
        let equalities = joins.map(|(left, right)| Ok([end(left)?, end(right)?]));
        let equalities = equalities.collect::<Usable<Vec<_>>>()?;
        let classes = self.schema.equivalence_classes(&self.tables, &equalities)?;
        let scan = |(&table, filter)| Scan {
            table,
            query: Query::default(),
            user_conditions: Some(filter),
            has_constant_in_gap: false,
        };
        Ok(Select {
            scans: self.tables.iter().zip(filters).map(scan).collect(),
            classes,
        })
    }

    fn learned_column(&self, column: &ColumnRef) -> Usable<ResolvedColumn<'a>> {
        self.find(column, |table| {
            let learned = &self.schema.tables[table].columns;
            learned.iter().map(|learned| &learned.column).collect()
        })
        .ok_or_else(|| format!("\"{}\" is not a learned column", excerpt(&column.name)))
    }

    fn join_key(&self, column: &ColumnRef) -> Usable<ResolvedColumn<'a>> {
        let key_columns = |table: usize| {
            let keys = self
                .schema
                .keys
                .iter()
                .filter(|key| key.table == Some(table));
            keys.flat_map(|key| &key.columns).collect()
        };
        self.find(column, key_columns)
            .ok_or_else(|| format!("\"{}\" is not a learned key", excerpt(&column.name)))
    }

    /// Looks a column up in the table that qualifies it, or else in the first table that has it.
    fn find(
        &self,
        column: &ColumnRef,
        columns_of: impl Fn(usize) -> Vec<&'a Column>,
    ) -> Option<ResolvedColumn<'a>> {
        let qualifier = column.table.as_ref();
        let matches_qualifier = |&scan: &usize| {
            qualifier.is_none_or(|alias| self.statement.tables[scan].alias == *alias)
        };
        (0..self.tables.len())
            .filter(matches_qualifier)
            .find_map(|scan| {
                let table = self.tables[scan];
                let column = find_column(&self.schema.tables[table], &columns_of(table), column)?;
                Some(ResolvedColumn { scan, column })
            })
    }
}

/// Returns a table's index in the schema, matching by exact name, or else ignoring case.
fn find_table(learned: &LearnedSchema, written: &TableRef) -> Usable<usize> {
    let position = |is_same: fn(&str, &str) -> bool| {
        let mut names = learned.tables.iter().map(|table| &table.name);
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

/// Finds the one of `columns` that `written` names: by exact name, or else ignoring case and, for an expression, spelling.
fn find_column<'a>(
    table: &LearnedTable,
    columns: &[&'a Column],
    written: &ColumnRef,
) -> Option<&'a Column> {
    let mut candidates = columns
        .iter()
        .copied()
        .filter(|column| column.is_expression == written.is_expression);
    if let Some(exact) = candidates
        .clone()
        .find(|column| column.name == written.name)
    {
        return Some(exact);
    }
    if !written.is_expression {
        return candidates.find(|column| column.name.eq_ignore_ascii_case(&written.name));
    }
    let is_text = |name: &str| table.text_columns.iter().any(|text| text == name);
    let wanted = matching_key(&written.name, &is_text)?;
    candidates.find(|column| matching_key(&column.name, &is_text).as_ref() == Some(&wanted))
}
