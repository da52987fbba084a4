//! Deparses a `Statement` into SQL that parses back with the same meaning.

use super::{ColumnRef, Condition, Constant, ConstantForm, Op, Statement, TableRef};
use crate::database::{identifier, literal};
use crate::workload::sql::operand;

impl Statement {
    /// Returns the statement as a `SELECT COUNT(*)` without a semicolon, with every name and value quoted. Expressions
    /// over columns are copied as SQL, so run the result only if you trust their source.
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
        let tables: Vec<_> = self.tables.iter().map(table_sql).collect();
        tables.join(", ")
    }

    /// Returns the SQL for a column or expression, qualified by its table's alias where that is needed.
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
        let compare = |column: &ColumnRef, operator: &str, value: &Constant| {
            let column = self.column_sql(column);
            format!("{column} {operator} {}", constant_sql(value))
        };
        let like = |column: &ColumnRef, text: &str, wildcard: &str| {
            let escaped = text
                .replace('\\', "\\\\")
                .replace('%', "\\%")
                .replace('_', "\\_");
            compare(column, "LIKE", &Constant::untyped(escaped + wildcard))
        };
        match condition {
            Condition::Compare { column, value, .. } if value.form == ConstantForm::Pattern => {
                like(column, &value.text, "")
            }
            Condition::Compare { column, op, value } => compare(column, op_symbol(*op), value),
            Condition::IsNull { column } => format!("{} IS NULL", self.column_sql(column)),
            Condition::NotDistinct { column, value } => {
                compare(column, "IS NOT DISTINCT FROM", value)
            }
            Condition::Prefix { column, prefix } => like(column, prefix, "%"),
            Condition::And(terms) if terms.is_empty() => "TRUE".to_owned(),
            Condition::Or(terms) if terms.is_empty() => "FALSE".to_owned(),
            Condition::And(terms) => list(terms, " AND "),
            Condition::Or(terms) => self.in_list(terms).unwrap_or_else(|| list(terms, " OR ")),
            Condition::Not(term) => format!("NOT ({})", self.condition_sql(term)),
        }
    }

    /// Returns `column IN (...)` if the ORed conditions are equalities on one column that mean the same in a list.
    fn in_list(&self, alternatives: &[Condition]) -> Option<String> {
        let (subject, first) = alternatives.first()?.comparison()?;
        let is_listable = matches!(first.form, ConstantForm::Untyped | ConstantForm::Listed);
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
    let mut sql = quote_name(&table.name);
    if let Some(schema) = &table.schema {
        sql = format!("{}.{sql}", quote_name(schema));
    }
    if table.alias != table.name {
        sql = format!("{sql} AS {}", quote_name(&table.alias));
    }
    sql
}

pub fn op_symbol(op: Op) -> &'static str {
    match op {
        Op::Lt => "<",
        Op::Le => "<=",
        Op::Eq => "=",
        Op::Ne => "<>",
        Op::Ge => ">=",
        Op::Gt => ">",
    }
}

pub fn constant_sql(constant: &Constant) -> String {
    match &constant.form {
        ConstantForm::Untyped | ConstantForm::Pattern => quote_value(&constant.text),
        ConstantForm::OfType(name) => format!("{}::{name}", quote_value(&constant.text)),
        ConstantForm::Number | ConstantForm::Expression | ConstantForm::Listed => {
            constant.text.clone()
        }
    }
}

/// Quotes a string literal, escaping line breaks so that a statement always fits on one line.
pub fn quote_value(value: &str) -> String {
    if !value.contains(['\n', '\r']) {
        return literal(value);
    }
    let escaped = value.replace('\\', "\\\\").replace('\'', "''");
    format!("E'{}'", escaped.replace('\n', "\\n").replace('\r', "\\r"))
}

/// Quotes an identifier, escaping line breaks as `quote_value` does.
fn quote_name(name: &str) -> String {
    if !name.contains(['\n', '\r']) {
        return identifier(name);
    }
    let escaped = name
        .replace('\\', "\\\\")
        .replace('\n', "\\000A")
        .replace('\r', "\\000D");
    format!("U&{}", identifier(&escaped))
}
