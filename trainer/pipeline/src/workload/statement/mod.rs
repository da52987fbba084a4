//! A query as plain data: its tables, equi-joins and filter conditions.

mod deparse;

pub(super) use deparse::{constant_sql, op_symbol, quote_value};
pub use monom_models::query::Op;

/// A query of the form `SELECT COUNT(*) FROM tables WHERE joins AND filter`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Statement {
    pub tables: Vec<TableRef>,
    pub joins: Vec<(ColumnRef, ColumnRef)>,
    /// The filter's conditions, implicitly ANDed.
    pub filter: Vec<Condition>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TableRef {
    pub schema: Option<String>,
    pub name: String,
    /// The table's alias, or its name if the query gives it no alias.
    pub alias: String,
}

/// A column, or an expression over the columns of one table.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ColumnRef {
    /// The alias of the column's table, if the query qualifies the column.
    pub table: Option<String>,
    /// The column's name, or the expression's SQL without table qualifiers.
    pub name: String,
    pub is_expression: bool,
}

/// The value that a column is compared with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Constant {
    pub text: String,
    pub form: ConstantForm,
}

/// How to interpret a constant's text.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum ConstantForm {
    /// A literal of the column's own type. `evaluate` converts every other form to this one.
    Untyped,
    /// An unquoted number. PostgreSQL compares it with a `real` column in double precision.
    Number,
    /// A LIKE pattern with no wildcard, which acts as equality on text that is not blank-padded.
    Pattern,
    /// A literal of the type with this SQL name, which must be the column's type. The name is never looked up.
    OfType(String),
    /// SQL that monom generated, which holds only literals and allowed built-in casts, operators and functions.
    Expression,
    /// An `Expression` in an IN list or array, whose items the server would coerce to a common type.
    Listed,
}

/// A condition with SQL's three-valued meaning. An empty `And` is true and an empty `Or` false.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    Compare {
        column: ColumnRef,
        op: Op,
        value: Constant,
    },
    IsNull {
        column: ColumnRef,
    },
    NotDistinct {
        column: ColumnRef,
        value: Constant,
    },
    Prefix {
        column: ColumnRef,
        prefix: String,
    },
    And(Vec<Condition>),
    Or(Vec<Condition>),
    Not(Box<Condition>),
}

impl ColumnRef {
    pub fn column(table: Option<String>, name: String) -> Self {
        Self {
            table,
            name,
            is_expression: false,
        }
    }
}

impl Constant {
    pub fn new(text: impl Into<String>, form: ConstantForm) -> Self {
        Self {
            text: text.into(),
            form,
        }
    }

    pub fn untyped(text: impl Into<String>) -> Self {
        Self::new(text, ConstantForm::Untyped)
    }
}

impl Condition {
    pub const TRUE: Self = Self::And(Vec::new());
    pub const FALSE: Self = Self::Or(Vec::new());

    pub fn compare(column: ColumnRef, op: Op, value: Constant) -> Self {
        Self::Compare { column, op, value }
    }

    /// Returns the condition's leaves, each a test of one column, from left to right.
    pub fn leaves(&self) -> Vec<&Self> {
        match self {
            Self::And(terms) | Self::Or(terms) => terms.iter().flat_map(Self::leaves).collect(),
            Self::Not(term) => term.leaves(),
            test => vec![test],
        }
    }

    pub fn leaves_mut(&mut self) -> Vec<&mut Self> {
        match self {
            Self::And(terms) | Self::Or(terms) => {
                terms.iter_mut().flat_map(Self::leaves_mut).collect()
            }
            Self::Not(term) => term.leaves_mut(),
            test => vec![test],
        }
    }

    /// Returns the tested column, or `None` for AND, OR and NOT.
    pub fn column_mut(&mut self) -> Option<&mut ColumnRef> {
        match self {
            Self::Compare { column, .. }
            | Self::IsNull { column }
            | Self::NotDistinct { column, .. }
            | Self::Prefix { column, .. } => Some(column),
            Self::And(_) | Self::Or(_) | Self::Not(_) => None,
        }
    }

    pub fn columns_mut(&mut self) -> impl Iterator<Item = &mut ColumnRef> {
        self.leaves_mut().into_iter().filter_map(Self::column_mut)
    }

    /// Iterates over every column reference in the condition.
    pub fn columns(&self) -> impl Iterator<Item = &ColumnRef> {
        self.leaves().into_iter().filter_map(|test| match test {
            Self::IsNull { column } | Self::Prefix { column, .. } => Some(column),
            other => other.comparison().map(|(column, _)| column),
        })
    }

    /// Returns the column and the constant if the condition is a comparison.
    pub fn comparison(&self) -> Option<(&ColumnRef, &Constant)> {
        match self {
            Self::Compare { column, value, .. } | Self::NotDistinct { column, value } => {
                Some((column, value))
            }
            _ => None,
        }
    }

    pub fn comparisons(&self) -> impl Iterator<Item = (&ColumnRef, &Constant)> {
        self.leaves().into_iter().filter_map(Self::comparison)
    }
}

impl Statement {
    /// Iterates over every column reference, first in the joins and then in the filter.
    pub fn columns(&self) -> impl Iterator<Item = &ColumnRef> {
        let joined = self.joins.iter().flat_map(|(left, right)| [left, right]);
        joined.chain(self.filter.iter().flat_map(Condition::columns))
    }
}
