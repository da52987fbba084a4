//! Reading a query's [`Outline`] before it is planned. Nothing is evaluated.

use monom_pipeline::database::literal;

use super::summary::{Equality, Filter, Outline, TableUse};
use crate::pg::nodes::expr::{Binary, Expr, Shape};
use crate::pg::nodes::params::Arguments;
use crate::pg::statement::query::{InSubquery, Mention, Query, Scope, TableColumn};

/// Past these a statement is outlined in part.
const MOST_LEVELS: usize = 256;
const MOST_CLAUSES: usize = 1024;
const MOST_TABLES: usize = 128;
const MOST_FILTERS: usize = 16;
const MOST_LISTED: usize = 16;
const MOST_EXPRESSIONS: usize = 3;
const MOST_EXPRESSION_NODES: usize = 24;
const COMPARISONS: [&str; 6] = ["=", "<>", "<", "<=", ">", ">="];

struct Outliner {
    arguments: Arguments,
    /// In the order of the outline's tables.
    mentions: Vec<Mention>,
    outline: Outline,
    clauses_left: usize,
}

/// A condition, or a part of one.
#[derive(Clone, Copy)]
struct Part {
    expression: Expr,
    /// The subquery whose IN it is the test of.
    subquery: Option<Query>,
    /// Every row must meet it, since only ANDs lie above it.
    is_required: bool,
}

pub fn outline(statement: Query, arguments: Arguments) -> Outline {
    let mut outliner = Outliner {
        arguments,
        mentions: Vec::new(),
        outline: Outline::default(),
        clauses_left: MOST_CLAUSES,
    };
    for scope in Scope::all(statement).take(MOST_LEVELS) {
        outliner.add_level(&scope);
    }
    outliner.outline
}

impl Outliner {
    fn add_level(&mut self, scope: &Scope) {
        let level = scope.level();
        for mention in level.tables() {
            self.place(mention);
        }
        self.outline.may_stop_early |= level.may_stop_early();
        for key in level.keys() {
            for column in scope.columns(key, None) {
                self.add_column(column);
            }
        }
        for column in level
            .sort_keys()
            .into_iter()
            .flat_map(|key| scope.columns(key, None))
        {
            if let Some(table) = self.table(column.table)
                && !table.sort_columns.contains(&column.number)
            {
                table.sort_columns.push(column.number);
            }
        }
        let whole = |expression: Expr| Part {
            expression,
            subquery: None,
            is_required: true,
        };
        let mut pending: Vec<_> = level.conditions().into_iter().map(whole).collect();
        while let Some(part) = pending.pop().filter(|_| self.clauses_left > 0) {
            self.clauses_left -= 1;
            let beneath = |is_required: bool| {
                move |expression: Expr| Part {
                    expression,
                    is_required,
                    ..part
                }
            };
            match (part.expression.in_subquery(), part.expression.shape()) {
                (Some(InSubquery { test, subquery }), _) => pending.push(Part {
                    expression: test,
                    subquery: Some(subquery),
                    is_required: false,
                }),
                (_, Shape::And(all)) => {
                    pending.extend(all.into_iter().rev().map(beneath(part.is_required)))
                }
                (_, Shape::Or(any)) => pending.extend(any.into_iter().map(beneath(false))),
                (_, Shape::Not(negated)) => pending.push(beneath(false)(negated)),
                (_, Shape::Binary(binary)) if self.add_join(scope, part, binary) => {}
                _ => self.add_filter(scope, part),
            }
        }
    }

    /// Gives whether it equates columns of two mentions.
    fn add_join(&mut self, scope: &Scope, part: Part, binary: Binary) -> bool {
        let [lefts, rights] =
            [binary.left, binary.right].map(|side| scope.columns(side, part.subquery));
        let pairs = lefts
            .iter()
            .flat_map(|&left| rights.iter().map(move |&right| [left, right]));
        let mut is_join = false;
        for mut pair in pairs.filter(|[left, right]| left.table != right.table) {
            let places = pair.map(|column| self.place(column.table));
            let ([Some(left), Some(right)], true) = (places, binary.is_equality()) else {
                continue;
            };
            if left > right {
                pair.reverse();
            }
            let equality = Equality {
                tables: [left.min(right), left.max(right)],
                columns: pair.map(|column| column.number),
                is_merged: pair.iter().any(|column| column.is_merged),
            };
            let known = &mut self.outline.equalities;
            if known.len() < MOST_CLAUSES && !known.contains(&equality) {
                known.push(equality);
            }
            is_join = true;
        }
        is_join
    }

    /// A clause whose columns are of several relations is no table's own.
    fn add_filter(&mut self, scope: &Scope, part: Part) {
        let vars = part
            .expression
            .nodes()
            .into_iter()
            .filter(|node| node.is_column());
        let read: Vec<_> = vars
            .take(MOST_FILTERS)
            .map(|var| scope.columns(var, None))
            .collect();
        let first_table = |columns: &Vec<TableColumn>| columns.first().map(|column| column.table);
        let Some(table) = read.first().and_then(first_table) else {
            return;
        };
        if !read
            .iter()
            .all(|columns| first_table(columns) == Some(table))
        {
            return;
        }
        for column in read.concat() {
            self.add_column(column);
        }
        let (operand, comparison) = self.compared(part.expression);
        let plain = scope.columns(operand, None);
        for &column in &plain {
            let Some(table) = self.table(column.table) else {
                continue;
            };
            let comparison = comparison.as_ref().filter(|_| part.is_required);
            table.has_odd_clause |= comparison.is_none();
            if comparison.is_some_and(|comparison| comparison.is_equality) {
                table.pinned.push(column.number);
            }
            let test = comparison.and_then(|comparison| comparison.test.clone());
            if let Some(test) = test.filter(|_| table.filters.len() < MOST_FILTERS) {
                let column = column.number;
                table.filters.push(Filter { column, test });
            }
        }
        if let Some(table) = self.table(table).filter(|_| plain.is_empty()) {
            table.has_odd_clause = true;
            let stored =
                (table.expressions.len() < MOST_EXPRESSIONS).then(|| stored(scope, operand));
            table.expressions.extend(stored.flatten());
        }
    }

    /// The side of a clause that reads columns, and what it is compared with. Otherwise the whole clause.
    fn compared(&self, clause: Expr) -> (Expr, Option<Comparison>) {
        let is_value = |side: Expr| !side.nodes().into_iter().any(Expr::is_column);
        let of_one_column = |test: &str| Comparison {
            is_equality: false,
            test: Some(test.to_owned()),
        };
        match clause.shape() {
            Shape::IsNull {
                operand,
                is_negated,
            } => {
                let test = if is_negated { "IS NOT NULL" } else { "IS NULL" };
                (operand, Some(of_one_column(test)))
            }
            Shape::Var(_) => (clause, Some(of_one_column("IS TRUE"))),
            Shape::Binary(binary) => {
                let sides = match (is_value(binary.left), is_value(binary.right)) {
                    (false, true) => Some((binary.left, binary.operator_name(), binary.right)),
                    (true, false) => Some((binary.right, binary.commutator_name(), binary.left)),
                    _ => None,
                };
                let Some((operand, Some(operator), value)) = sides else {
                    return (clause, None);
                };
                let comparison = COMPARISONS.contains(&&*operator).then(|| Comparison {
                    is_equality: operator == "=",
                    test: self.value(value).map(|value| format!("{operator} {value}")),
                });
                (operand, comparison)
            }
            Shape::Quantified {
                binary,
                is_all: false,
            } if is_value(binary.right) => {
                let comparison = binary.is_equality().then(|| Comparison {
                    is_equality: false,
                    test: self.list(binary.right),
                });
                (binary.left, comparison)
            }
            _ => (clause, None),
        }
    }

    /// As SQL.
    fn value(&self, value: Expr) -> Option<String> {
        let value = match value.shape() {
            Shape::Widening { operand, .. } => operand,
            _ => value,
        };
        Some(literal(&self.arguments.value_of(value)?.printed()?))
    }

    /// The test of `= ANY` with this array.
    fn list(&self, array: Expr) -> Option<String> {
        if let Some(array) = self.value(array) {
            return Some(format!("= ANY ({array})"));
        }
        let listed = array.listed().filter(|&count| count <= MOST_LISTED as f64);
        let values = listed
            .map(|_| array.parts())?
            .into_iter()
            .map(|value| self.value(value));
        let values: Vec<_> = values.collect::<Option<_>>()?;
        (!values.is_empty()).then(|| format!("IN ({})", values.join(", ")))
    }

    fn add_column(&mut self, column: TableColumn) {
        if let Some(table) = self.table(column.table)
            && !table.columns.contains(&column.number)
        {
            table.columns.push(column.number);
        }
    }

    fn table(&mut self, mention: Mention) -> Option<&mut TableUse> {
        self.place(mention).map(|at| &mut self.outline.tables[at])
    }

    /// Adds the mention if it is new, and there is room.
    fn place(&mut self, mention: Mention) -> Option<usize> {
        let known = self.mentions.iter().position(|&known| known == mention);
        known.or_else(|| {
            (self.mentions.len() < MOST_TABLES).then(|| {
                self.mentions.push(mention);
                self.outline.tables.push(TableUse {
                    relation: mention.relation.to_u32(),
                    ..TableUse::default()
                });
                self.mentions.len() - 1
            })
        })
    }
}

/// A plain one, with a value.
struct Comparison {
    is_equality: bool,
    /// See [`Filter::test`]. `None` if the value is not known, or cannot be printed.
    test: Option<String>,
}

/// The tree of an expression over one table, if a model could learn it and it can always be printed.
fn stored(scope: &Scope, expression: Expr) -> Option<String> {
    let nodes = expression.nodes();
    (nodes.len() <= MOST_EXPRESSION_NODES && nodes.into_iter().all(Expr::is_settled))
        .then_some(())?;
    (expression.is_immutable() && expression.has_lasting_constants()).then_some(())?;
    let number = |var: Expr| Some(scope.columns(var, None).first()?.number);
    expression
        .over_one_table(number)?
        .stored()
        .into_string()
        .ok()
}
