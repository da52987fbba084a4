//! Expression trees: reading, classifying and walking them, and parsing them from SQL. Start at [`Expr`].

pub mod expr;
pub mod expr_kind;
pub(in crate::pg) mod folding;
pub mod json;
pub mod name_ownership;
pub mod operation;
pub mod params;
pub mod parse;
pub(in crate::pg) mod row_comparison;
pub mod tree;

pub use self::expr::{Expr, Var};
pub use self::expr_kind::{Binary, ExprKind};
pub use self::json::{JsonPath, Keys};
pub use self::name_ownership::OtherRoles;
pub use self::operation::Operation;
pub use self::params::{Params, SourceText};
pub use self::parse::{Parsed, SqlSource};
