//! A column or expression that can be learned, and the SQL to read and compare it.

use monom_models::query::Op;
use monom_models::table::Column;

use super::types::SortableType;
use crate::database::{identifier, literal};
use crate::workload::ColumnRef;

/// A column, or an immutable expression over a table's columns, whose type is sortable.
#[derive(Clone, Debug)]
pub struct Operand {
    /// A column's name, or an expression's SQL.
    pub name: String,
    pub is_expression: bool,
    pub base_type: SortableType,
    /// Whether the declared type is a domain over `base_type`.
    pub(super) is_domain: bool,
    /// The operand's `COLLATE` clause; empty if its type is not collatable.
    pub(super) collate: String,
}

impl Operand {
    /// Returns the operand's description as a model stores it.
    pub fn column(&self) -> Column {
        Column {
            name: self.name.clone(),
            is_expression: self.is_expression,
            type_name: self.base_type.name.clone(),
        }
    }

    /// Returns a reference to the operand for use in a `Statement`.
    pub fn reference(&self, alias: Option<&str>) -> ColumnRef {
        ColumnRef {
            table: alias.map(str::to_owned),
            name: self.name.clone(),
            is_expression: self.is_expression,
        }
    }

    /// Returns the SQL that reads the operand as its base type. `alias` qualifies only a plain column, so an expression
    /// needs a query on its table alone.
    pub fn sql(&self, alias: Option<&str>) -> String {
        let bare = match alias {
            _ if self.is_expression => format!("({})", self.name),
            Some(alias) => format!("{alias}.{}", identifier(&self.name)),
            None => identifier(&self.name),
        };
        if self.is_domain {
            format!("{bare}::{}", self.base_type.name)
        } else {
            bare
        }
    }

    /// Returns the type to cast `values` to: the column's own, or `numeric` if one does not fit an integer column.
    pub fn constant_type<'a>(&self, values: impl IntoIterator<Item = &'a str>) -> &str {
        let bits = match self.base_type.name.as_str() {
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
            &self.base_type.name
        } else {
            "numeric"
        }
    }

    /// Returns SQL for `left op value`, using the type's default btree operator whatever the search path.
    pub fn compare(&self, left: &str, op: Op, value: &str) -> String {
        if op == Op::Ne {
            return format!("NOT ({})", self.compare(left, Op::Eq, value));
        }
        format!(
            "{left} {} {}::{}",
            self.base_type.operator(op),
            literal(value),
            self.constant_type([value])
        )
    }

    pub fn collate(&self) -> &str {
        &self.collate
    }
}

/// Returns SQL that tests for NULL. Unlike `IS NULL`, it does not look into the fields of a composite value.
pub fn is_null_sql(operand: &str) -> String {
    format!("{operand} IS NOT DISTINCT FROM NULL")
}
