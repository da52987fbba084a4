//! Builds a statement's [`QuerySummary`] from its query tree, before planning. Nothing is evaluated.

use super::summary::{Equality, Filter, Operator, QuerySummary, TableUse};
use crate::pg::Oid;
use crate::pg::nodes::{Binary, Expr, ExprKind, Params, params, tree};
use crate::pg::statement::{Query, QueryScope, TableColumn, TableRef, query};

// Prospects on the work for one statement. What lies beyond them is omitted from the summary.
const MAX_QUERY_LEVELS: usize = 256;
const MAX_CLAUSES: usize = 1024;
const MAX_TABLES: usize = 128;
const MAX_VARS_PER_CLAUSE: usize = 16;
const MAX_FILTERS_PER_TABLE: usize = 16;
const MAX_LIST_ITEMS: usize = 16;
const MAX_EXPRESSIONS_PER_TABLE: usize = 3;
const MAX_EXPRESSION_NODES: usize = 24;

struct Summariser<'p> {
    params: Params<'p>,
    /// The reference that each of `summary.tables` describes.
    table_refs: Vec<TableRef>,
    summary: QuerySummary,
    clauses_left: usize,
}

/// A WHERE or ON condition, or one arm of an AND, OR or NOT in it.
#[derive(Clone, Copy)]
struct QualPart<'p> {
    expr: Expr<'p>,
    /// The subquery, if the clause is part of the test of `x IN (subquery)`.
    subquery: Option<Query<'p>>,
    /// Whether every row must pass the clause, since only ANDs enclose it.
    is_required: bool,
}

/// What a plain comparison does to its operand. `values` is `None` if one is unknown or cannot be printed.
struct Comparison {
    operator: Operator,
    values: Option<Vec<String>>,
}

/// Summarises every query level of a statement. `params` supplies the values of `$1` and so on.
pub fn summarise(statement: Query, params: Params) -> QuerySummary {
    let mut summariser = Summariser {
        params,
        table_refs: Vec::new(),
        summary: QuerySummary::default(),
        clauses_left: MAX_CLAUSES,
    };
    for scope in QueryScope::all(statement).take(MAX_QUERY_LEVELS) {
        summariser.add_level(&scope);
        summariser.add_quals(&scope);
    }
    summariser.summary
}

impl<'p> Summariser<'p> {
    /// Adds a query level's tables, and the columns that it groups and sorts on.
    fn add_level(&mut self, scope: &QueryScope<'p>) {
        let level = scope.level();
        for table in level.tables() {
            if let Some(used) = self.table_use(table) {
                used.view_owner = level.view_owner(table).map(Oid::to_u32);
            }
        }
        self.summary.may_stop_early |= level.may_stop_early();
        self.summary.has_barrier_view |= level.has_barrier_view();
        let columns = |key| scope.columns(key, None);
        for column in level.grouping_keys().into_iter().flat_map(columns) {
            self.add_column(column, |table| &mut table.columns);
        }
        for column in level.sort_keys().into_iter().flat_map(columns) {
            self.add_column(column, |table| &mut table.sort_columns);
        }
    }

    /// Walks the ANDs, ORs and NOTs of a query level's conditions, and adds each leaf as a join or a filter.
    fn add_quals(&mut self, scope: &QueryScope<'p>) {
        let new_clause = |expr, subquery, is_required| QualPart {
            expr,
            subquery,
            is_required,
        };
        let quals = scope.level().quals().into_iter();
        let mut pending: Vec<_> = quals.map(|qual| new_clause(qual, None, true)).collect();
        while let Some(clause) = pending.pop().filter(|_| self.clauses_left > 0) {
            self.clauses_left -= 1;
            if let Some(link) = query::as_in_subquery(clause.expr) {
                pending.push(new_clause(link.test, Some(link.subquery), false));
                continue;
            }
            let conjunct = |expr| QualPart { expr, ..clause };
            let optional = |expr| new_clause(expr, clause.subquery, false);
            match ExprKind::of(clause.expr) {
                ExprKind::And(arms) => pending.extend(arms.into_iter().rev().map(conjunct)),
                ExprKind::Or(arms) => pending.extend(arms.into_iter().map(optional)),
                ExprKind::Not(negated) => pending.push(optional(negated)),
                ExprKind::Binary(binary) if self.add_join(scope, clause, binary) => {}
                _ => self.add_filter(scope, clause),
            }
        }
    }

    /// Adds the clause if it equates columns of two different table references. Returns whether it does.
    fn add_join(&mut self, scope: &QueryScope, clause: QualPart, binary: Binary) -> bool {
        let lefts = scope.columns(binary.left, clause.subquery);
        let rights = scope.columns(binary.right, clause.subquery);
        let pairs_with = |&left| rights.iter().map(move |&right| [left, right]);
        let pairs = lefts.iter().flat_map(pairs_with);
        let mut is_join = false;
        for mut pair in pairs.filter(|[left, right]| left.table != right.table) {
            let indexes = pair.map(|column| self.index_of(column.table));
            let ([Some(left), Some(right)], true) = (indexes, binary.is_equality()) else {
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
            let known = &mut self.summary.equalities;
            if known.len() < MAX_CLAUSES && !known.contains(&equality) {
                known.push(equality);
            }
            is_join = true;
        }
        is_join
    }

    /// Adds a clause that reads one table: its columns, and its comparison or else the expression that it tests.
    /// Ignores a clause that reads several tables.
    fn add_filter(&mut self, scope: &QueryScope, clause: QualPart) {
        let mut vars = tree::descendants(clause.expr);
        vars.retain(|node| node.is_var());
        vars.truncate(MAX_VARS_PER_CLAUSE);
        let read: Vec<_> = vars.iter().map(|&var| scope.columns(var, None)).collect();
        let mut tables = read.iter().map(|columns| Some(columns.first()?.table));
        let first = tables.next().flatten();
        let Some(table_ref) = first.filter(|_| tables.all(|other| other == first)) else {
            return;
        };
        for column in read.concat() {
            self.add_column(column, |table| &mut table.columns);
        }

        let (operand, comparison) = self.split_comparison(clause.expr);
        let comparison = comparison.filter(|_| clause.is_required);
        let plain_columns = scope.columns(operand, None);
        for column in &plain_columns {
            if let Some(table) = self.table_use(column.table) {
                add_comparison(table, column.attnum, comparison.as_ref());
            }
        }
        if plain_columns.is_empty()
            && let Some(table) = self.table_use(table_ref)
        {
            table.has_complex_clause = true;
            if table.expressions.len() < MAX_EXPRESSIONS_PER_TABLE {
                table.expressions.extend(serialise(scope, operand));
            }
        }
    }

    /// Splits a clause into the operand that reads columns and the comparison made on it, if that is a plain one. A
    /// clause with no such operand is returned whole.
    fn split_comparison(&self, clause: Expr<'p>) -> (Expr<'p>, Option<Comparison>) {
        let is_value = |side: Expr| !tree::descendants(side).into_iter().any(Expr::is_var);
        let test = |operator, values| Comparison { operator, values };
        let unary = |operator| Some(test(operator, Some(Vec::new())));
        let one_value = |value| Some(vec![self.print(value)?]);
        match ExprKind::of(clause) {
            ExprKind::IsNull {
                operand,
                is_negated,
            } => match is_negated {
                true => (operand, unary(Operator::IsNotNull)),
                false => (operand, unary(Operator::IsNull)),
            },
            ExprKind::Var(_) => (clause, unary(Operator::IsTrue)),
            ExprKind::Binary(binary) => {
                let (operand, name, value) = match (is_value(binary.left), is_value(binary.right)) {
                    (false, true) => (binary.left, binary.operator_name(), binary.right),
                    (true, false) => (binary.right, binary.commutator_name(), binary.left),
                    _ => return (clause, None),
                };
                let Some(name) = name else {
                    return (clause, None);
                };
                let operator = Operator::comparison(&name);
                (operand, operator.map(|op| test(op, one_value(value))))
            }
            ExprKind::Quantified { binary, is_all } if !is_all && is_value(binary.right) => {
                let comparison = binary.is_equality().then(|| match one_value(binary.right) {
                    None => test(Operator::In, self.print_items(binary.right)),
                    array => test(Operator::Any, array),
                });
                (binary.left, comparison)
            }
            _ => (clause, None),
        }
    }

    /// Prints the value of a constant or a parameter, looking through a widening cast.
    fn print(&self, value: Expr) -> Option<String> {
        let value = match ExprKind::of(value) {
            ExprKind::Widening { operand, .. } => operand,
            _ => value,
        };
        params::print_value(self.params.value_of(value)?)
    }

    /// Prints the items of a short `ARRAY[...]`, which is what `IN (...)` is parsed into.
    fn print_items(&self, array: Expr) -> Option<Vec<String>> {
        if !(1.0..=MAX_LIST_ITEMS as f64).contains(&array.array_expr_length()?) {
            return None;
        }
        let items = tree::children(array).into_iter();
        items.map(|item| self.print(item)).collect()
    }

    /// Adds a column to one of its table's lists, unless it is there already.
    fn add_column(&mut self, column: TableColumn, list: fn(&mut TableUse) -> &mut Vec<i16>) {
        if let Some(attnums) = self.table_use(column.table).map(list)
            && !attnums.contains(&column.attnum)
        {
            attnums.push(column.attnum);
        }
    }

    fn table_use(&mut self, table: TableRef) -> Option<&mut TableUse> {
        let index = self.index_of(table)?;
        Some(&mut self.summary.tables[index])
    }

    /// Returns a table reference's index in the summary, adding it if it is new and the summary is not full.
    fn index_of(&mut self, table: TableRef) -> Option<usize> {
        let known = self.table_refs.iter().position(|&known| known == table);
        if known.is_some() || self.table_refs.len() == MAX_TABLES {
            return known;
        }
        self.table_refs.push(table);
        self.summary.tables.push(TableUse {
            relation: table.relation.to_u32(),
            ..TableUse::default()
        });
        Some(self.table_refs.len() - 1)
    }
}

/// Records a clause on a plain column. `comparison` is `None` unless it is a plain one that every row must pass.
fn add_comparison(table: &mut TableUse, column: i16, comparison: Option<&Comparison>) {
    let Some(Comparison { operator, values }) = comparison else {
        table.has_complex_clause = true;
        return;
    };
    if *operator == Operator::Eq {
        table.equated_columns.push(column);
    }
    if let Some(values) = values.clone()
        && table.filters.len() < MAX_FILTERS_PER_TABLE
    {
        table.filters.push(Filter {
            column,
            operator: *operator,
            values,
        });
    }
}

/// Serialises an expression over one table, if a model could learn it and it can always be deparsed.
fn serialise(scope: &QueryScope, expr: Expr) -> Option<String> {
    let nodes = tree::descendants(expr);
    let is_learnable = nodes.len() <= MAX_EXPRESSION_NODES
        && nodes.into_iter().all(query::depends_only_on_children)
        && expr.is_immutable();
    if !is_learnable || !tree::has_printable_constants(expr) {
        return None;
    }
    let attnum = |var: Expr| Some(scope.columns(var, None).first()?.attnum);
    let copy = tree::copy_for_one_table(expr, attnum)?;
    copy.serialise().into_string().ok()
}
