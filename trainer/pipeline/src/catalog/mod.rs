//! What the catalog says of a table: its columns, their types' order, and which of them to learn.

mod choose;
mod table;
mod types;

pub use choose::{Chosen, choose, resolve_columns};
use monom_models::query::Op;
pub use table::{Attribute, Table};
pub use types::{SortableType, Types};

use crate::database::{identifier, literal};

/// A column or expression that can be learned, with the SQL to read and compare it.
#[derive(Clone, Debug)]
pub struct Operand {
    /// A column's name, or an expression's SQL.
    pub name: String,
    pub is_expression: bool,
    pub kind: SortableType,
    /// Whether the declared type is a domain over `kind`.
    is_domain: bool,
    /// `COLLATE ...`, or nothing.
    collate: String,
}

impl Operand {
    pub fn column(&self) -> monom_models::table::Column {
        let (name, type_name): (String, String) = (self.name.clone(), self.kind.name.clone());
        monom_models::table::Column {
            name,
            is_expression: self.is_expression,
            type_name,
        }
    }

    /// An expression's columns cannot be qualified, so it needs a query on its table alone.
    pub fn sql(&self, alias: Option<&str>) -> String {
        let bare: String = match alias {
            _ if self.is_expression => format!("({})", self.name),
            Some(alias) => format!("{alias}.{}", identifier(&self.name)),
            None => identifier(&self.name),
        };
        if self.is_domain {
            format!("{bare}::{}", self.kind.name)
        } else {
            bare
        }
    }

    /// The type to read `values` as: the column's, unless fractions are compared with integers.
    pub fn constant_type<'a>(&self, values: impl IntoIterator<Item = &'a str>) -> &str {
        let bits: u32 = match self.kind.name.as_str() {
            "smallint" => 16,
            "integer" => 32,
            "bigint" => 64,
            name => return name,
        };
        let fits = |value: &str| {
            value
                .parse::<i64>()
                .is_ok_and(|value| matches!(value >> (bits - 1), 0 | -1))
        };
        if values.into_iter().all(fits) {
            &self.kind.name
        } else {
            "numeric"
        }
    }

    /// `left op value`, by the operator of the type's own order whatever the search path.
    pub fn compare(&self, left: &str, op: Op, value: &str) -> String {
        if op == Op::Ne {
            return format!("NOT ({})", self.compare(left, Op::Eq, value));
        }
        format!(
            "{left} {} {}::{}",
            self.kind.operator(op),
            literal(value),
            self.constant_type([value])
        )
    }

    pub fn collate(&self) -> &str {
        &self.collate
    }
}

/// Unlike `IS NULL`, this does not look into the fields of a composite value.
pub fn is_null(operand: &str) -> String {
    format!("{operand} IS NOT DISTINCT FROM NULL")
}
