//! Reading a query's [`Outline`] before it is planned. Nothing is evaluated.

use monom_pipeline::database::literal;

use super::summary::{Equality, Filter, QuerySummary, TableUse};
use crate::pg::nodes::{Binary, Expr, ExprKind, Params, params, tree};
use crate::pg::statement::{InSubquery, Query, QueryScope, TableColumn, TableRef, query};

/// Past these a statement is outlined in part.
const MOST_LEVELS: usize = 256;
const MOST_CLAUSES: usize = 1024;
const MOST_TABLES: usize = 128;
const MOST_FILTERS: usize = 16;
const MOST_LISTED: usize = 16;
const MOST_EXPRESSIONS: usize = 3;
const MOST_EXPRESSION_NODES: usize = 24;
const COMPARISONS: [&str; 6] = ["=", "<>", "<", "<=", ">", ">="];

struct Outliner<'p> {
    arguments: Params<'p>,
    /// In the order of the outline's tables.
    mentions: Vec<TableRef>,
    outline: QuerySummary,
    clauses_left: usize,
}

/// A condition, or a part of one.
#[derive(Clone, Copy)]
struct Part<'p> {
    expression: Expr<'p>,
    /// The subquery whose IN it is the test of.
    subquery: Option<Query<'p>>,
    /// Every row must meet it, since only ANDs lie above it.
    is_required: bool,
}

pub fn summarise(statement: Query, arguments: Params) -> QuerySummary {
    let mut outliner = Outliner {
        arguments,
        mentions: Vec::new(),
        outline: QuerySummary::default(),
        clauses_left: MOST_CLAUSES,
    };
    for scope in QueryScope::all(statement).take(MOST_LEVELS) {
        outliner.add_level(&scope);
    }
    outliner.outline
}

impl<'p> Outliner<'p> {
    fn add_level(&mut self, scope: &QueryScope<'p>) {
        let level = scope.level();
        for mention in level.tables() {
            self.place(mention);
        }
        self.outline.may_stop_early |= level.may_stop_early();
        for key in level.grouping_keys() {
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
                && !table.sort_columns.contains(&column.attnum)
            {
                table.sort_columns.push(column.attnum);
            }
        }
        let whole = |expression: Expr<'p>| Part {
            expression,
            subquery: None,
            is_required: true,
        };
        let mut pending: Vec<_> = level.quals().into_iter().map(whole).collect();
        while let Some(part) = pending.pop().filter(|_| self.clauses_left > 0) {
            self.clauses_left -= 1;
            let beneath = |is_required: bool| {
                move |expression: Expr<'p>| Part {
                    expression,
                    is_required,
                    ..part
                }
            };
            match (
                query::as_in_subquery(part.expression),
                ExprKind::of(part.expression),
            ) {
                (Some(InSubquery { test, subquery }), _) => pending.push(Part {
                    expression: test,
                    subquery: Some(subquery),
                    is_required: false,
                }),
                (_, ExprKind::And(all)) => {
                    pending.extend(all.into_iter().rev().map(beneath(part.is_required)))
                }
                (_, ExprKind::Or(any)) => pending.extend(any.into_iter().map(beneath(false))),
                (_, ExprKind::Not(negated)) => pending.push(beneath(false)(negated)),
                (_, ExprKind::Binary(binary)) if self.add_join(scope, part, binary) => {}
                _ => self.add_filter(scope, part),
            }
        }
    }

    /// Gives whether it equates columns of two mentions.
    fn add_join(&mut self, scope: &QueryScope, part: Part, binary: Binary) -> bool {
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
                columns: pair.map(|column| column.attnum),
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
    fn add_filter(&mut self, scope: &QueryScope, part: Part) {
        let vars = tree::descendants(part.expression)
            .into_iter()
            .filter(|node| node.is_var());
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
                table.pinned.push(column.attnum);
            }
            let test = comparison.and_then(|comparison| comparison.test.clone());
            if let Some(test) = test.filter(|_| table.filters.len() < MOST_FILTERS) {
                let column = column.attnum;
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
    fn compared(&self, clause: Expr<'p>) -> (Expr<'p>, Option<Comparison>) {
        let is_value = |side: Expr| !tree::descendants(side).into_iter().any(Expr::is_var);
        let of_one_column = |test: &str| Comparison {
            is_equality: false,
            test: Some(test.to_owned()),
        };
        match ExprKind::of(clause) {
            ExprKind::IsNull {
                operand,
                is_negated,
            } => {
                let test = if is_negated { "IS NOT NULL" } else { "IS NULL" };
                (operand, Some(of_one_column(test)))
            }
            ExprKind::Var(_) => (clause, Some(of_one_column("IS TRUE"))),
            ExprKind::Binary(binary) => {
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
            ExprKind::Quantified {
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
        let value = match ExprKind::of(value) {
            ExprKind::Widening { operand, .. } => operand,
            _ => value,
        };
        Some(literal(&params::print_value(
            self.arguments.value_of(value)?,
        )?))
    }

    /// The test of `= ANY` with this array.
    fn list(&self, array: Expr) -> Option<String> {
        if let Some(array) = self.value(array) {
            return Some(format!("= ANY ({array})"));
        }
        let listed = array
            .array_expr_length()
            .filter(|&count| count <= MOST_LISTED as f64);
        let values = listed
            .map(|_| tree::children(array))?
            .into_iter()
            .map(|value| self.value(value));
        let values: Vec<_> = values.collect::<Option<_>>()?;
        (!values.is_empty()).then(|| format!("IN ({})", values.join(", ")))
    }

    fn add_column(&mut self, column: TableColumn) {
        if let Some(table) = self.table(column.table)
            && !table.columns.contains(&column.attnum)
        {
            table.columns.push(column.attnum);
        }
    }

    fn table(&mut self, mention: TableRef) -> Option<&mut TableUse> {
        self.place(mention).map(|at| &mut self.outline.tables[at])
    }

    /// Adds the mention if it is new, and there is room.
    fn place(&mut self, mention: TableRef) -> Option<usize> {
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
fn stored(scope: &QueryScope, expression: Expr) -> Option<String> {
    let nodes = tree::descendants(expression);
    (nodes.len() <= MOST_EXPRESSION_NODES
        && nodes.into_iter().all(query::depends_only_on_children))
    .then_some(())?;
    (expression.is_immutable() && tree::has_printable_constants(expression)).then_some(())?;
    let number = |var: Expr| Some(scope.columns(var, None).first()?.attnum);
    tree::copy_for_one_table(expression, number)?
        .serialise()
        .into_string()
        .ok()
}
