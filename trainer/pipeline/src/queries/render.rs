//! Queries in ranks as statements for people and other tools, and as SQL for our own counts.

use monom_models::query::{self, Filter, NULL_RANK, Rank, is_gap};

use super::select::{Scan, Select};
use crate::catalog::{Operand, is_null};
use crate::database::literal;
use crate::scan::Source;
use crate::scope::Scope;
use crate::workload::{ColumnRef, Condition, Constant, Op, Statement, TableRef};

impl Scope {
    /// The query as people and other tools read it.
    pub fn statement(&self, select: &Select) -> Statement {
        let mut statement = Statement::default();
        for (at, scan) in select.scans.iter().enumerate() {
            let source = &self.tables[scan.table];
            let (schema, name) = (
                source.table.name.schema.clone(),
                source.table.name.name.clone(),
            );
            let is_taken = statement.tables.iter().any(|table| table.alias == name);
            let alias = if is_taken {
                format!("{name}_{at}")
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

    /// FROM and WHERE over the whole tables, to be run under the trainer's settings.
    pub fn clauses(&self, select: &Select) -> String {
        let of_scan = |scan: &Scan| {
            format!(
                "FROM {} WHERE {}",
                self.tables[scan.table].table.sql(),
                self.filter(scan)
            )
        };
        if let [only] = select.scans.as_slice() {
            return of_scan(only);
        }
        let scans = select.scans.iter().enumerate();
        let tables: Vec<String> = scans
            .map(|(at, scan)| format!("(SELECT * {}) t{at}", of_scan(scan)))
            .collect();
        format!(
            "FROM {} WHERE {}",
            tables.join(", "),
            self.keys.join_sql(&select.classes)
        )
    }

    /// One scan's WHERE condition.
    pub fn filter(&self, scan: &Scan) -> String {
        let source = &self.tables[scan.table];
        sql(source, &Condition::And(conditions(source, scan)))
    }
}

/// The user's own conditions, or else those of the ranks. Their columns name no table.
fn conditions(source: &Source, scan: &Scan) -> Vec<Condition> {
    let of_ranks = || {
        scan.query
            .filters
            .iter()
            .flat_map(|filter| of_filter(source, filter))
            .collect()
    };
    scan.written.clone().unwrap_or_else(of_ranks)
}

/// Conditions that together select exactly the filter's ranks.
fn of_filter(source: &Source, filter: &Filter) -> Vec<Condition> {
    let (dictionary, ranks) = (
        &source.dictionaries[filter.column],
        source.marginals[filter.column].ranks(),
    );
    let column = source.operands[filter.column].reference(None);
    let null = Condition::IsNull {
        column: column.clone(),
    };
    let compare = |op: Op, rank: Rank| Condition::Compare {
        column: column.clone(),
        op,
        value: Constant::untyped(dictionary.get(usize::from(rank / 2) - 1)),
    };
    // A gap has no value of its own, so it is bounded by its neighbour's.
    let from = |rank: Rank| {
        if is_gap(rank) {
            compare(Op::Gt, rank - 1)
        } else {
            compare(Op::Ge, rank)
        }
    };
    let up_to = |rank: Rank| {
        if is_gap(rank) {
            compare(Op::Lt, rank + 1)
        } else {
            compare(Op::Le, rank)
        }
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

/// Every column of `condition` must be named as the source names it. Constants are always quoted.
fn sql(source: &Source, condition: &Condition) -> String {
    let operand = |column: &ColumnRef| -> &Operand {
        let found = source
            .operands
            .iter()
            .find(|operand| operand.name == column.name);
        found.expect("conditions are bound before they are run")
    };
    let compare = |column: &ColumnRef, op: Op, value: &Constant| {
        operand(column).compare(&operand(column).sql(None), op.into(), &value.text)
    };
    let list = |parts: &[Condition], word: &str| {
        let parts: Vec<String> = parts.iter().map(|part| sql(source, part)).collect();
        format!("({})", parts.join(word))
    };
    match condition {
        Condition::Compare { column, op, value } => compare(column, *op, value),
        Condition::IsNull { column } => format!("({})", is_null(&operand(column).sql(None))),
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
        Condition::Not(inner) => format!("(NOT {})", sql(source, inner)),
    }
}
