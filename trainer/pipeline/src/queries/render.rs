//! Queries as statements and as SQL.

use monom_models::query::{self, Filter, NULL_RANK, Rank, is_gap};

use super::{Scan, Select};
use crate::catalog::{Operand, is_null};
use crate::database::literal;
use crate::scan::Source;
use crate::scope::Scope;
use crate::workload::{ColumnRef, Condition, Op, Statement, TableRef};

impl Scope {
    /// The query as people and other tools read it.
    pub fn statement(&self, select: &Select) -> Statement {
        let mut statement: Statement = Statement::default();
        for (at, scan) in select.scans.iter().enumerate() {
            let source: &Source = &self.tables[scan.table];
            let name: String = source.table.name.name.clone();
            let is_taken: bool = statement.tables.iter().any(|table| table.alias == name);
            let alias: String = if is_taken {
                format!("{name}_{at}")
            } else {
                name.clone()
            };
            statement
                .filter
                .extend(conditions(source, scan, Some(&alias)));
            statement.tables.push(TableRef {
                schema: Some(source.table.name.schema.clone()),
                name,
                alias,
            });
        }
        for [(left, left_column), (right, right_column)] in self.keys.equalities(&select.classes) {
            let column = |member: usize, own: &Operand| {
                reference(own, Some(&statement.tables[member].alias))
            };
            statement
                .joins
                .push((column(left, left_column), column(right, right_column)));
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
        let tables = select
            .scans
            .iter()
            .enumerate()
            .map(|(at, scan)| format!("(SELECT * {}) t{at}", of_scan(scan)));
        let tables: Vec<String> = tables.collect();
        format!(
            "FROM {} WHERE {}",
            tables.join(", "),
            self.keys.join_sql(&select.classes)
        )
    }

    /// One scan's WHERE condition.
    pub fn filter(&self, scan: &Scan) -> String {
        let source: &Source = &self.tables[scan.table];
        sql(source, &Condition::And(conditions(source, scan, None)))
    }
}

pub(super) fn reference(operand: &Operand, alias: Option<&str>) -> ColumnRef {
    ColumnRef {
        table: alias.map(str::to_owned),
        name: operand.name.clone(),
        is_expression: operand.is_expression,
    }
}

pub(super) fn model_op(op: Op) -> query::Op {
    match op {
        Op::Lt => query::Op::Lt,
        Op::Le => query::Op::Le,
        Op::Eq => query::Op::Eq,
        Op::Ne => query::Op::Ne,
        Op::Ge => query::Op::Ge,
        Op::Gt => query::Op::Gt,
    }
}

fn conditions(source: &Source, scan: &Scan, alias: Option<&str>) -> Vec<Condition> {
    match &scan.written {
        Some(written) => written
            .iter()
            .map(|condition| {
                super::bind::renamed(condition, &|own| ColumnRef {
                    table: alias.map(str::to_owned),
                    ..own.clone()
                })
            })
            .collect(),
        None => scan
            .query
            .filters
            .iter()
            .flat_map(|filter| of_filter(source, filter, alias))
            .collect(),
    }
}

/// Conditions that together select exactly the filter's ranks.
fn of_filter(source: &Source, filter: &Filter, alias: Option<&str>) -> Vec<Condition> {
    let (dictionary, ranks) = (
        &source.dictionaries[filter.column],
        source.marginals[filter.column].ranks(),
    );
    let column: ColumnRef = reference(&source.operands[filter.column], alias);
    let null: Condition = Condition::IsNull {
        column: column.clone(),
    };
    let compare = |op: Op, rank: Rank| Condition::Compare {
        column: column.clone(),
        op,
        value: dictionary.get(usize::from(rank / 2) - 1).to_owned(),
    };
    let mut arms: Vec<Vec<Condition>> = Vec::new();
    for span in filter.selection.spans() {
        if span.start == NULL_RANK {
            arms.push(vec![null.clone()]);
        }
        let (first, last): (Rank, Rank) = (span.start.max(NULL_RANK + 1), span.end - 1);
        if first == last && !is_gap(first) {
            arms.push(vec![compare(Op::Eq, first)]);
        } else if first <= last {
            let from = (first > 1).then(|| {
                if is_gap(first) {
                    compare(Op::Gt, first - 1)
                } else {
                    compare(Op::Ge, first)
                }
            });
            let to = (span.end < ranks).then(|| {
                if is_gap(last) {
                    compare(Op::Lt, last + 1)
                } else {
                    compare(Op::Le, last)
                }
            });
            let ends: Vec<Condition> = from.into_iter().chain(to).collect();
            arms.push(if ends.is_empty() {
                vec![Condition::Not(Box::new(null.clone()))]
            } else {
                ends
            });
        }
    }
    match arms.len() {
        0 => {
            let middle: Rank = query::value_rank(dictionary.len() / 2);
            vec![compare(Op::Gt, middle), compare(Op::Lt, middle)]
        }
        1 => arms.swap_remove(0),
        _ => {
            let arm = |mut ends: Vec<Condition>| {
                if ends.len() == 1 {
                    ends.swap_remove(0)
                } else {
                    Condition::And(ends)
                }
            };
            vec![Condition::Or(arms.into_iter().map(arm).collect())]
        }
    }
}

/// Every column of `condition` must be named as the source names it.
fn sql(source: &Source, condition: &Condition) -> String {
    let operand = |column: &ColumnRef| {
        source
            .operands
            .iter()
            .find(|own| own.name == column.name)
            .expect("conditions are bound before they are run")
    };
    let compare = |column: &ColumnRef, op: Op, value: &str| {
        operand(column).compare(&operand(column).sql(None), model_op(op), value)
    };
    let list = |parts: &[Condition], word: &str, empty: &str| match parts {
        [] => empty.to_owned(),
        parts => format!(
            "({})",
            parts
                .iter()
                .map(|part| sql(source, part))
                .collect::<Vec<_>>()
                .join(word)
        ),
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
        Condition::And(parts) => list(parts, " AND ", "true"),
        Condition::Or(parts) => list(parts, " OR ", "false"),
        Condition::Not(inner) => format!("(NOT {})", sql(source, inner)),
    }
}
