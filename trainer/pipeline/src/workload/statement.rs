//! A query as plain data: its tables, equi-joins and filter.

use monom_models::query;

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

/// What a column is compared with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Constant {
    pub text: String,
    pub form: Form,
}

/// How a constant's text is to be taken.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Form {
    /// As a value of the column's type. Evaluation brings every other form to this one.
    Untyped,
    /// As a number without quotes, which a `real` column is compared with in double precision.
    Number,
    /// As a pattern of LIKE that has no wildcard, and so equals only unpadded text.
    Pattern,
    /// As a value of the type with this SQL name, which must be the column's own. It is never looked up.
    OfType(String),
    /// As SQL that we wrote, which holds only literals and harmless built-in casts, operators and functions.
    Expression,
    /// As an `Expression` in a list, whose items the server would bring to a common type.
    Listed,
}

/// A condition with SQL's three-valued meaning. An empty `And` is true and an empty `Or` false.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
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

impl From<Op> for query::Op {
    fn from(op: Op) -> Self {
        match op {
            Op::Lt => Self::Lt,
            Op::Le => Self::Le,
            Op::Eq => Self::Eq,
            Op::Ne => Self::Ne,
            Op::Ge => Self::Ge,
            Op::Gt => Self::Gt,
        }
    }
}

impl Constant {
    pub fn new(text: impl Into<String>, form: Form) -> Self {
        Self {
            text: text.into(),
            form,
        }
    }

    pub fn untyped(text: impl Into<String>) -> Self {
        Self::new(text, Form::Untyped)
    }
}

impl Condition {
    pub const TRUE: Self = Self::And(Vec::new());
    pub const FALSE: Self = Self::Or(Vec::new());

    /// The tests of one column that it is made of, from left to right.
    pub fn tests(&self) -> Vec<&Self> {
        match self {
            Self::And(terms) | Self::Or(terms) => terms.iter().flat_map(Self::tests).collect(),
            Self::Not(term) => term.tests(),
            test => vec![test],
        }
    }

    pub fn tests_mut(&mut self) -> Vec<&mut Self> {
        match self {
            Self::And(terms) | Self::Or(terms) => {
                terms.iter_mut().flat_map(Self::tests_mut).collect()
            }
            Self::Not(term) => term.tests_mut(),
            test => vec![test],
        }
    }

    /// The column, if this is a test of one.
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
        self.tests_mut().into_iter().filter_map(Self::column_mut)
    }

    /// Every mention of a column.
    pub fn columns(&self) -> impl Iterator<Item = &ColumnRef> {
        self.tests().into_iter().filter_map(|test| match test {
            Self::IsNull { column } | Self::Prefix { column, .. } => Some(column),
            other => other.comparison().map(|(column, _)| column),
        })
    }

    /// The two sides, if this compares a column with a constant.
    pub fn comparison(&self) -> Option<(&ColumnRef, &Constant)> {
        match self {
            Self::Compare { column, value, .. } | Self::NotDistinct { column, value } => {
                Some((column, value))
            }
            _ => None,
        }
    }

    pub fn comparisons(&self) -> impl Iterator<Item = (&ColumnRef, &Constant)> {
        self.tests().into_iter().filter_map(Self::comparison)
    }
}

impl Statement {
    /// Every mention of a column, in joins and then in the filter.
    pub fn columns(&self) -> impl Iterator<Item = &ColumnRef> {
        let joined = self.joins.iter().flat_map(|(left, right)| [left, right]);
        joined.chain(self.filter.iter().flat_map(Condition::columns))
    }
}
