//! A query as plain data: its tables, equi-joins and filter. Names and values are text, not SQL.

use super::operand;
use crate::database::{identifier, literal};

/// What `SELECT COUNT(*) FROM tables WHERE joins AND filter` counts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Statement {
    pub tables: Vec<TableRef>,
    pub joins: Vec<(ColumnRef, ColumnRef)>,
    /// All of these must be true.
    pub filter: Vec<Condition>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableRef {
    pub schema: Option<String>,
    pub name: String,
    /// The table's own name when the query gives it no other.
    pub alias: String,
}

/// A column, or an expression over the columns of one table.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ColumnRef {
    /// The alias of its table, when the query names it.
    pub table: Option<String>,
    /// For an expression, its SQL without table qualifiers.
    pub name: String,
    pub is_expression: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Lt,
    Le,
    Eq,
    Ne,
    Ge,
    Gt,
}

/// A condition with SQL's three-valued meaning. An empty `And` is true and an empty `Or` false.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    Compare {
        column: ColumnRef,
        op: Op,
        value: String,
    },
    IsNull {
        column: ColumnRef,
    },
    NotDistinct {
        column: ColumnRef,
        value: String,
    },
    Prefix {
        column: ColumnRef,
        prefix: String,
    },
    And(Vec<Condition>),
    Or(Vec<Condition>),
    Not(Box<Condition>),
}

impl Op {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Lt => "<",
            Self::Le => "<=",
            Self::Eq => "=",
            Self::Ne => "<>",
            Self::Ge => ">=",
            Self::Gt => ">",
        }
    }

    /// The operator that means the same with its sides swapped.
    pub fn mirrored(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Ge => Self::Le,
            Self::Gt => Self::Lt,
            Self::Eq | Self::Ne => self,
        }
    }
}

impl Statement {
    /// One `SELECT COUNT(*)` line, without a semicolon, in which every name and value is quoted.
    /// An expression is SQL by nature and stays so: run only those whose source you trust.
    pub fn to_sql(&self) -> String {
        format!("SELECT COUNT(*) {}", self.clauses())
    }

    /// The FROM and WHERE clauses of `to_sql`.
    pub fn clauses(&self) -> String {
        let tables: Vec<String> = self.tables.iter().map(TableRef::to_sql).collect();
        let joins = self
            .joins
            .iter()
            .map(|(a, b)| format!("{} = {}", self.column(a), self.column(b)));
        let terms: Vec<String> = joins
            .chain(self.filter.iter().map(|term| self.condition(term)))
            .collect();
        let keyword = if terms.is_empty() { "" } else { " WHERE " };
        format!("FROM {}{keyword}{}", tables.join(", "), terms.join(" AND "))
    }

    /// Every mention of a column, in joins and then in the filter.
    pub fn columns(&self) -> Vec<&ColumnRef> {
        let mut columns: Vec<&ColumnRef> = self.joins.iter().flat_map(|(a, b)| [a, b]).collect();
        let mut pending: Vec<&Condition> = self.filter.iter().rev().collect();
        while let Some(condition) = pending.pop() {
            match condition {
                Condition::Compare { column, .. }
                | Condition::IsNull { column }
                | Condition::NotDistinct { column, .. }
                | Condition::Prefix { column, .. } => columns.push(column),
                Condition::And(terms) | Condition::Or(terms) => pending.extend(terms.iter().rev()),
                Condition::Not(term) => pending.push(term),
            }
        }
        columns
    }

    fn column(&self, column: &ColumnRef) -> String {
        match (&column.table, column.is_expression) {
            (Some(table), false) => format!("{}.{}", quote_name(table), quote_name(&column.name)),
            (None, false) => quote_name(&column.name),
            (Some(table), true) if self.tables.len() > 1 => {
                match operand::qualify(&column.name, table) {
                    Some(expression) => format!("({expression})"),
                    // The server can scope an expression that our parser cannot read.
                    None => format!(
                        "(SELECT {} FROM (SELECT {1}.*) AS {1})",
                        column.name,
                        quote_name(table)
                    ),
                }
            }
            (_, true) => format!("({})", column.name),
        }
    }

    fn condition(&self, condition: &Condition) -> String {
        let list = |terms: &[Condition], word: &str| {
            format!(
                "({})",
                terms
                    .iter()
                    .map(|term| self.condition(term))
                    .collect::<Vec<_>>()
                    .join(word)
            )
        };
        match condition {
            Condition::Compare { column, op, value } => {
                format!(
                    "{} {} {}",
                    self.column(column),
                    op.symbol(),
                    quote_value(value)
                )
            }
            Condition::IsNull { column } => format!("{} IS NULL", self.column(column)),
            Condition::NotDistinct { column, value } => {
                format!(
                    "{} IS NOT DISTINCT FROM {}",
                    self.column(column),
                    quote_value(value)
                )
            }
            Condition::Prefix { column, prefix } => {
                let escaped = prefix
                    .replace('\\', "\\\\")
                    .replace('%', "\\%")
                    .replace('_', "\\_");
                format!(
                    "{} LIKE {}",
                    self.column(column),
                    quote_value(&format!("{escaped}%"))
                )
            }
            Condition::And(terms) if terms.is_empty() => "TRUE".to_owned(),
            Condition::Or(terms) if terms.is_empty() => "FALSE".to_owned(),
            Condition::And(terms) => list(terms, " AND "),
            Condition::Or(terms) => self.in_list(terms).unwrap_or_else(|| list(terms, " OR ")),
            Condition::Not(term) => format!("NOT ({})", self.condition(term)),
        }
    }

    /// `column IN (...)`, when the alternatives are all equalities on one column.
    fn in_list(&self, alternatives: &[Condition]) -> Option<String> {
        let Condition::Compare { column: first, .. } = alternatives.first()? else {
            return None;
        };
        let values = alternatives.iter().map(|alternative| match alternative {
            Condition::Compare {
                column,
                op: Op::Eq,
                value,
            } if column == first => Some(quote_value(value)),
            _ => None,
        });
        Some(format!(
            "{} IN ({})",
            self.column(first),
            values.collect::<Option<Vec<_>>>()?.join(", ")
        ))
    }
}

impl TableRef {
    fn to_sql(&self) -> String {
        let schema = self
            .schema
            .as_ref()
            .map(|schema| quote_name(schema) + ".")
            .unwrap_or_default();
        let alias = if self.alias == self.name {
            String::new()
        } else {
            format!(" AS {}", quote_name(&self.alias))
        };
        format!("{schema}{}{alias}", quote_name(&self.name))
    }
}

/// Line breaks are escaped in values and names, so that a statement is always one line.
pub(super) fn quote_value(value: &str) -> String {
    if !value.contains(['\n', '\r']) {
        return literal(value);
    }
    let escaped = value.replace('\\', "\\\\").replace('\'', "''");
    format!("E'{}'", escaped.replace('\n', "\\n").replace('\r', "\\r"))
}

fn quote_name(name: &str) -> String {
    if !name.contains(['\n', '\r']) {
        return identifier(name);
    }
    format!(
        "U&{}",
        identifier(
            &name
                .replace('\\', "\\\\")
                .replace('\n', "\\000A")
                .replace('\r', "\\000D")
        )
    )
}
