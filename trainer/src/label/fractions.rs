//! Lets `age < 3.5` be counted on an integer column, as generated workloads often have it.

use std::collections::HashMap;

use anyhow::Result;
use monom_pipeline::database::{Database, identifier};
use monom_pipeline::workload::{ColumnRef, Condition, Op, Statement, TableRef};

/// Values are sent as text and read as the column's type, which for an integer refuses a fraction.
pub struct Widener<'a> {
    database: &'a dyn Database,
    is_integer: HashMap<(Vec<TableRef>, ColumnRef), bool>,
}

impl<'a> Widener<'a> {
    pub fn new(database: &'a dyn Database) -> Self {
        Self {
            database,
            is_integer: HashMap::new(),
        }
    }

    /// The statement with each such column cast to numeric, as the server itself would cast it.
    pub fn widen(&mut self, statement: &Statement) -> Result<Statement> {
        let mut widened = statement.clone();
        let mut pending: Vec<&mut Condition> = widened.filter.iter_mut().collect();
        while let Some(condition) = pending.pop() {
            match condition {
                Condition::Compare { column, value, .. }
                | Condition::NotDistinct { column, value } => {
                    let is_fraction = value.parse::<f64>().is_ok() && value.parse::<i64>().is_err();
                    if is_fraction && self.is_integer(&statement.tables, column)? {
                        let sql = if column.is_expression {
                            column.name.clone()
                        } else {
                            identifier(&column.name)
                        };
                        (column.name, column.is_expression) = (format!("({sql})::numeric"), true);
                    }
                }
                Condition::And(parts) | Condition::Or(parts) => pending.extend(parts),
                Condition::Not(inner) => pending.push(inner),
                Condition::IsNull { .. } | Condition::Prefix { .. } => {}
            }
        }
        Ok(widened)
    }

    fn is_integer(&mut self, tables: &[TableRef], column: &ColumnRef) -> Result<bool> {
        let key = (tables.to_vec(), column.clone());
        if let Some(known) = self.is_integer.get(&key) {
            return Ok(*known);
        }
        let accepts = |value: &str| -> Result<bool> {
            let filter = vec![Condition::Compare {
                column: column.clone(),
                op: Op::Eq,
                value: value.to_owned(),
            }];
            let probe = Statement {
                tables: tables.to_vec(),
                joins: Vec::new(),
                filter,
            };
            Ok(self
                .database
                .attempt(&format!("SELECT {} LIMIT 0", probe.clauses()))?
                .is_ok())
        };
        let is_integer = !accepts("2.5")? && accepts("2")?;
        Ok(*self.is_integer.entry(key).or_insert(is_integer))
    }
}
