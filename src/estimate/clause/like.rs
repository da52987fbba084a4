//! `LIKE` and `starts_with` as conditions.

use monom_models::query::{Condition, Op};
use pgrx::pg_sys;

use super::constants::{Constants, SetConstant};
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::value::is_text;
use crate::pg::catalog::{Value, types};
use crate::pg::nodes::Binary;
use crate::store::model::dictionary::Constant;

const TEXT_NOT_LIKE_OPERATOR: u32 = 1210;
const BPCHAR_NOT_LIKE_OPERATOR: u32 = 1212;
const TEXT_STARTS_WITH_OPERATOR: u32 = 3877;
/// After a prefix, this sorts above every text that starts with it.
const PAST_ANY_TEXT: [u8; 8] = [0xFF; 8];

#[derive(Clone, Copy, PartialEq)]
pub enum TextTest {
    StartsWith,
    Like,
    NotLike,
}

impl TextTest {
    pub fn of(binary: Binary) -> Option<Self> {
        match binary.operator.to_u32() {
            TEXT_STARTS_WITH_OPERATOR => Some(Self::StartsWith),
            pg_sys::OID_TEXT_LIKE_OP | pg_sys::OID_BPCHAR_LIKE_OP => Some(Self::Like),
            TEXT_NOT_LIKE_OPERATOR | BPCHAR_NOT_LIKE_OPERATOR => Some(Self::NotLike),
            _ => (binary.function.to_u32() == pg_sys::F_STARTS_WITH).then_some(Self::StartsWith),
        }
    }

    /// A prefix is a range where text sorts by bytes. Elsewhere it is tried on the column's values,
    /// if the model keeps them all.
    pub fn condition(
        self,
        serving: &ServingModel,
        constants: &mut Constants,
        column: usize,
        pattern: Option<Value>,
    ) -> Result<Condition, Fallback> {
        let learned = serving.bound.column(column);
        if !is_text(learned.type_oid) || !types::is_deterministic(learned.collation) {
            return Err(Fallback::NotAComparison);
        }
        let Some(pattern) = pattern else {
            return Ok(Condition::Unknown);
        };
        let pattern = pattern.text_bytes().ok_or(Fallback::NotAComparison)?;
        let (text, is_whole) = match self {
            Self::StartsWith => (pattern.to_vec(), false),
            Self::Like | Self::NotLike => fixed_start(&pattern).ok_or(Fallback::NotAComparison)?,
        };
        let matches = if serving.dictionary(column).is_bytewise {
            let end = [&text[..], if is_whole { &[] } else { &PAST_ANY_TEXT }].concat();
            Condition::And(vec![
                constants.compare(column, Op::Ge, Constant::Bytes(text))?,
                constants.compare(column, Op::Le, Constant::Bytes(end))?,
            ])
        } else if serving.value_counts(column).is_exact() {
            constants.within(column, SetConstant::Prefix { text, is_whole })
        } else {
            return Err(Fallback::NotAComparison);
        };
        Ok(if self == Self::NotLike {
            matches.negated()
        } else {
            matches
        })
    }
}

/// The text of a LIKE pattern whose only wildcards are trailing `%`s, and whether it has none.
fn fixed_start(pattern: &[u8]) -> Option<(Vec<u8>, bool)> {
    let mut text = Vec::new();
    let mut bytes = pattern.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b'%' => return bytes.all(|rest| rest == b'%').then_some((text, false)),
            b'_' => return None,
            b'\\' => text.push(bytes.next()?),
            _ => text.push(byte),
        }
    }
    Some((text, true))
}
