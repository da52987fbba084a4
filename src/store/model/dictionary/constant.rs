//! A query's constant, prepared for finding its rank in a dictionary.

use std::borrow::Cow;

use crate::pg::catalog::{Measure, Value, measure};
use crate::store::model::column::CompareFunction;

/// A value to be located among a column's values.
pub enum Constant<'a> {
    Typed(TypedConstant<'a>),
    /// A bound, such as the end of a `LIKE` prefix's range, in a column that sorts by bytes.
    Bytes(Vec<u8>),
}

pub struct TypedConstant<'a> {
    pub(super) value: Value<'a>,
    /// The value as a number, if its type can be converted to one.
    pub(super) measure: Option<Measure>,
    /// Compares the column with the value. There is none if the query casts the column to another numeric type.
    pub(super) comparison: Option<CompareFunction>,
}

impl<'a> Constant<'a> {
    pub fn new(value: Value<'a>, comparison: Option<CompareFunction>) -> Self {
        Self::Typed(TypedConstant {
            value,
            measure: measure::of(value),
            comparison,
        })
    }

    pub(super) fn bytes(&self) -> Option<Cow<'_, [u8]>> {
        match self {
            Self::Typed(typed) => typed.value.text_bytes(),
            Self::Bytes(bytes) => Some(bytes.into()),
        }
    }
}
