//! Writes a `Statement` as SQL that reads back with the same meaning.

use super::operand;
use super::statement::{ColumnRef, Condition, Constant, Form, Op, Statement, TableRef};
use crate::database::{identifier, literal};

impl Statement {
    /// One `SELECT COUNT(*)`, without a semicolon, in which every name and value is quoted.
    /// An expression over columns is SQL by nature and stays so: run only those whose source you trust.
    pub fn to_sql(&self) -> String {
        let joins = self
            .joins
            .iter()
            .map(|(left, right)| format!("{} = {}", self.column_sql(left), self.column_sql(right)));
        let terms: Vec<String> = joins
            .chain(self.filter.iter().map(|term| self.condition_sql(term)))
            .collect();
        let keyword = if terms.is_empty() { "" } else { " WHERE " };
        format!(
            "SELECT COUNT(*) FROM {}{keyword}{}",
            self.tables_sql(),
            terms.join(" AND ")
        )
    }

    pub fn tables_sql(&self) -> String {
        self.tables
            .iter()
            .map(table_sql)
            .collect::<Vec<_>>()
            .join(", ")
    }

    pub fn column_sql(&self, column: &ColumnRef) -> String {
        let name = &column.name;
        match (&column.table, column.is_expression) {
            (Some(table), false) => format!("{}.{}", quote_name(table), quote_name(name)),
            (None, false) => quote_name(name),
            (Some(table), true) if self.tables.len() > 1 => match operand::qualify(name, table) {
                Some(expression) => format!("({expression})"),
                // The server can scope an expression that our parser cannot read.
                None => format!(
                    "(SELECT {name} FROM (SELECT {0}.*) AS {0})",
                    quote_name(table)
                ),
            },
            (_, true) => format!("({name})"),
        }
    }

    fn condition_sql(&self, condition: &Condition) -> String {
        let list = |terms: &[Condition], word: &str| {
            let terms: Vec<String> = terms.iter().map(|term| self.condition_sql(term)).collect();
            format!("({})", terms.join(word))
        };
        let like = |column: &ColumnRef, text: &str, wildcard: &str| {
            let escaped = text
                .replace('\\', "\\\\")
                .replace('%', "\\%")
                .replace('_', "\\_");
            format!(
                "{} LIKE {}",
                self.column_sql(column),
                quote_value(&(escaped + wildcard))
            )
        };
        match condition {
            Condition::Compare { column, value, .. } if value.form == Form::Pattern => {
                like(column, &value.text, "")
            }
            Condition::Compare { column, op, value } => {
                format!(
                    "{} {} {}",
                    self.column_sql(column),
                    op.symbol(),
                    constant_sql(value)
                )
            }
            Condition::IsNull { column } => format!("{} IS NULL", self.column_sql(column)),
            Condition::NotDistinct { column, value } => {
                format!(
                    "{} IS NOT DISTINCT FROM {}",
                    self.column_sql(column),
                    constant_sql(value)
                )
            }
            Condition::Prefix { column, prefix } => like(column, prefix, "%"),
            Condition::And(terms) if terms.is_empty() => "TRUE".to_owned(),
            Condition::Or(terms) if terms.is_empty() => "FALSE".to_owned(),
            Condition::And(terms) => list(terms, " AND "),
            Condition::Or(terms) => self.in_list(terms).unwrap_or_else(|| list(terms, " OR ")),
            Condition::Not(term) => format!("NOT ({})", self.condition_sql(term)),
        }
    }

    /// `column IN (...)`, when the alternatives are equalities on one column that mean the same in a list.
    fn in_list(&self, alternatives: &[Condition]) -> Option<String> {
        let (subject, first) = alternatives.first()?.comparison()?;
        let is_listable = matches!(first.form, Form::Untyped | Form::Listed);
        let values = alternatives.iter().map(|alternative| match alternative {
            Condition::Compare {
                column,
                op: Op::Eq,
                value,
            } if is_listable && column == subject && value.form == first.form => {
                Some(constant_sql(value))
            }
            _ => None,
        });
        let values: Vec<String> = values.collect::<Option<_>>()?;
        Some(format!(
            "{} IN ({})",
            self.column_sql(subject),
            values.join(", ")
        ))
    }
}

fn table_sql(table: &TableRef) -> String {
    let schema = table
        .schema
        .as_ref()
        .map(|schema| quote_name(schema) + ".")
        .unwrap_or_default();
    let alias = if table.alias == table.name {
        String::new()
    } else {
        format!(" AS {}", quote_name(&table.alias))
    };
    format!("{schema}{}{alias}", quote_name(&table.name))
}

pub fn constant_sql(constant: &Constant) -> String {
    match &constant.form {
        Form::Untyped | Form::Pattern => quote_value(&constant.text),
        Form::OfType(name) => format!("{}::{name}", quote_value(&constant.text)),
        Form::Number | Form::Expression | Form::Listed => constant.text.clone(),
    }
}

/// Line breaks are escaped in values and names, so that a statement is always one line.
pub fn quote_value(value: &str) -> String {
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
