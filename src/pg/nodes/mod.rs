pub mod expr;
pub mod expr_kind;
pub mod json;
pub mod name_ownership;
pub mod operation;
pub mod params;
pub mod parse;
pub(in crate::pg) mod row_comparison;
pub mod tree;
