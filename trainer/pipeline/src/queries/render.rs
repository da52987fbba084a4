//! Converts queries over ranks back into a `Statement` for workload files, or into SQL that the trainer runs.
//!
//! The SQL that the trainer runs differs from `Statement::to_sql`: it names each type's btree operators and casts each
//! constant, so that it compares values in the order that their ranks have.

use monom_models::query::{self, Filter, NULL_RANK, Rank, is_gap};
use monom_models::table::TableName;

use super::select::{Scan, Select};
use crate::catalog::is_null_sql;
use crate::database::literal;
use crate::scan::Source;
use crate::scope::Scope;
use crate::workload::{ColumnRef, Condition, Constant, Op, Statement, TableRef};

impl Scope {
    /// Converts a query into a `Statement`, to be written to a workload file.
    pub fn to_statement(&self, select: &Select) -> Statement {
        let mut statement = Statement::default();
        for (index, scan) in select.scans.iter().enumerate() {
            let source = &self.tables[scan.table];
            let TableName { schema, name } = source.table.name.clone();
            let is_taken = statement.tables.iter().any(|table| table.alias == name);
            let alias = if is_taken {
                format!("{name}_{index}")
            } else {
                name.clone()
            };
            let mut filter = conditions(source, scan);
            for column in filter.iter_mut().flat_map(Condition::columns_mut) {
                column.table = Some(alias.clone());
            }
            statement.filter.extend(filter);
            statement.tables.push(TableRef {
                schema: Some(schema),
                name,
                alias,
            });
        }
        for ends in self.keys.equalities(&select.classes) {
            let [left, right] =
                ends.map(|(scan, key)| key.reference(Some(&statement.tables[scan].alias)));
            statement.joins.push((left, right));
        }
        statement
    }

    /// Returns the query's FROM and WHERE clauses as SQL, to be run under `READ_SETTINGS`.
    pub fn clauses_sql(&self, select: &Select) -> String {
        let scan_sql = |scan: &Scan| {
            format!(
                "FROM {} WHERE {}",
                self.tables[scan.table].table.sql(),
                self.filter_sql(scan)
            )
        };
        if let [only] = select.scans.as_slice() {
            return scan_sql(only);
        }
        let scans = select.scans.iter().enumerate();
        let tables: Vec<String> = scans
            .map(|(index, scan)| format!("(SELECT * {}) t{index}", scan_sql(scan)))
            .collect();
        format!(
            "FROM {} WHERE {}",
            tables.join(", "),
            self.keys.join_sql(&select.classes)
        )
    }

    /// Returns one scan's WHERE condition as SQL.
    pub fn filter_sql(&self, scan: &Scan) -> String {
        let source = &self.tables[scan.table];
        condition_sql(source, &Condition::And(conditions(source, scan)))
    }
}

/// Returns a scan's conditions, with unqualified columns: the user's own if it has them, else derived from its ranks.
fn conditions(source: &Source, scan: &Scan) -> Vec<Condition> {
    let filters = scan.query.filters.iter();
    let from_ranks = filters.flat_map(|filter| filter_conditions(source, filter));
    scan.user_conditions
        .clone()
        .unwrap_or_else(|| from_ranks.collect())
}

/// Returns conditions whose conjunction selects exactly the filter's ranks.
fn filter_conditions(source: &Source, filter: &Filter) -> Vec<Condition> {
    let dictionary = &source.dictionaries[filter.column];
    let ranks = source.marginals[filter.column].ranks();
    let column = source.operands[filter.column].reference(None);
    let null = Condition::IsNull {
        column: column.clone(),
    };
    let compare = |op: Op, rank: Rank| {
        let value = dictionary.get(usize::from(rank / 2) - 1);
        Condition::compare(column.clone(), op, Constant::untyped(value))
    };
    // A gap has no value of its own, so it is bounded by its neighbour's.
    let from = |rank: Rank| match is_gap(rank) {
        true => compare(Op::Gt, rank - 1),
        false => compare(Op::Ge, rank),
    };
    let up_to = |rank: Rank| match is_gap(rank) {
        true => compare(Op::Lt, rank + 1),
        false => compare(Op::Le, rank),
    };
    let mut arms: Vec<Vec<Condition>> = Vec::new();
    for span in filter.selection.spans() {
        if span.start == NULL_RANK {
            arms.push(vec![null.clone()]);
        }
        let (first, last) = (span.start.max(NULL_RANK + 1), span.end - 1);
        if first > last {
            continue;
        }
        arms.push(match (first > NULL_RANK + 1, span.end < ranks) {
            _ if first == last && !is_gap(first) => vec![compare(Op::Eq, first)],
            (true, true) => vec![from(first), up_to(last)],
            (true, false) => vec![from(first)],
            (false, true) => vec![up_to(last)],
            (false, false) => vec![Condition::Not(Box::new(null.clone()))],
        });
    }
    let all_of = |mut ends: Vec<Condition>| {
        if ends.len() == 1 {
            ends.swap_remove(0)
        } else {
            Condition::And(ends)
        }
    };
    match arms.len() {
        0 => {
            let middle = query::value_rank(dictionary.len() / 2);
            vec![compare(Op::Gt, middle), compare(Op::Lt, middle)]
        }
        1 => arms.swap_remove(0),
        _ => vec![Condition::Or(arms.into_iter().map(all_of).collect())],
    }
}

/// Deparses a condition whose columns have their operands' exact names. Constants are always quoted.
fn condition_sql(source: &Source, condition: &Condition) -> String {
    let operand = |column: &ColumnRef| {
        let found = source.operands.iter().find(|each| each.name == column.name);
        found.expect("columns are named before they are deparsed")
    };
    let compare = |column: &ColumnRef, op: Op, value: &Constant| {
        operand(column).compare(&operand(column).sql(None), op, &value.text)
    };
    let list = |parts: &[Condition], word: &str| {
        let parts: Vec<String> = parts
            .iter()
            .map(|part| condition_sql(source, part))
            .collect();
        format!("({})", parts.join(word))
    };
    match condition {
        Condition::Compare { column, op, value } => compare(column, *op, value),
        Condition::IsNull { column } => format!("({})", is_null_sql(&operand(column).sql(None))),
        Condition::NotDistinct { column, value } => {
            format!("(({}) IS TRUE)", compare(column, Op::Eq, value))
        }
        Condition::Prefix { column, prefix } => {
            format!(
                "starts_with({}, {})",
                operand(column).sql(None),
                literal(prefix)
            )
        }
        Condition::And(parts) if parts.is_empty() => "true".to_owned(),
        Condition::Or(parts) if parts.is_empty() => "false".to_owned(),
        Condition::And(parts) => list(parts, " AND "),
        Condition::Or(parts) => list(parts, " OR "),
        Condition::Not(inner) => format!("(NOT {})", condition_sql(source, inner)),
    }
}
