//! Reduces `LIKE 'prefix%'` and `starts_with` to conditions.

use monom_models::query::{Condition, Op};
use pgrx::pg_sys;

use super::constants::{Constants, SetConstant};
use super::logic::negated_if;
use crate::estimate::fallback::{Fallback, Result};
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::value::is_text;
use crate::pg::catalog::{Value, types};
use crate::pg::nodes::Binary;
use crate::store::model::dictionary::Constant;

const TEXT_NOT_LIKE_OPERATOR: u32 = 1210;
const BPCHAR_NOT_LIKE_OPERATOR: u32 = 1212;
const TEXT_STARTS_WITH_OPERATOR: u32 = 3877;
/// A prefix followed by these bytes sorts above every text that starts with the prefix.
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

    /// Returns the condition that a column matches `pattern`; `None` is NULL. A prefix is a range if the column sorts
    /// by bytes. Otherwise it is matched against the column's dictionary, provided that this holds every value.
    pub fn condition(
        self,
        serving: &ServingModel,
        constants: &mut Constants,
        column: usize,
        pattern: Option<Value>,
    ) -> Result<Condition> {
        let learned = serving.bound.column(column);
        if !is_text(learned.type_oid) || !types::is_deterministic(learned.collation) {
            return Err(Fallback::NotAComparison);
        }
        let Some(pattern) = pattern else {
            return Ok(Condition::Unknown);
        };
        let pattern = pattern.text_bytes().ok_or(Fallback::NotAComparison)?;
        let (text, is_exact_match) = match self {
            Self::StartsWith => (pattern.to_vec(), false),
            Self::Like | Self::NotLike => {
                literal_prefix(&pattern).ok_or(Fallback::NotAComparison)?
            }
        };
        let matches = if serving.dictionary(column).is_bytewise {
            let end = [&text[..], if is_exact_match { &[] } else { &PAST_ANY_TEXT }].concat();
            Condition::And(vec![
                constants.compare(column, Op::Ge, Constant::Bytes(text))?,
                constants.compare(column, Op::Le, Constant::Bytes(end))?,
            ])
        } else if serving.value_counts(column).is_exact() {
            constants.in_set(
                column,
                SetConstant::Prefix {
                    text,
                    is_exact_match,
                },
            )
        } else {
            return Err(Fallback::NotAComparison);
        };
        Ok(negated_if(self == Self::NotLike, matches))
    }
}

/// Returns the unescaped text of a LIKE pattern whose only wildcards are trailing `%`s, and whether it has none.
fn literal_prefix(pattern: &[u8]) -> Option<(Vec<u8>, bool)> {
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

#[cfg(test)]
mod tests {
    use super::*;

    /// SQL's LIKE, by backtracking.
    fn like(text: &[u8], pattern: &[u8]) -> bool {
        match pattern {
            [] => text.is_empty(),
            [b'%', rest @ ..] => (0..=text.len()).any(|skipped| like(&text[skipped..], rest)),
            [b'_', rest @ ..] => !text.is_empty() && like(&text[1..], rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                text.first() == Some(byte) && like(&text[1..], rest)
            }
        }
    }

    fn all_strings(max_length: usize) -> Vec<Vec<u8>> {
        let mut strings = vec![Vec::new()];
        if max_length > 0 {
            for tail in all_strings(max_length - 1) {
                strings.extend(b"ab%_\\".map(|head| [&[head], &tail[..]].concat()));
            }
        }
        strings
    }

    #[test]
    fn a_prefix_matches_what_its_pattern_does() {
        let strings = all_strings(4);
        for pattern in &strings {
            let Some((prefix, is_exact_match)) = literal_prefix(pattern) else {
                continue;
            };
            let end = [
                &prefix[..],
                if is_exact_match { &[] } else { &PAST_ANY_TEXT },
            ]
            .concat();
            for text in &strings {
                let is_in_range = (&prefix..=&end).contains(&text);
                assert_eq!(
                    is_in_range,
                    like(text, pattern),
                    "{text:?} LIKE {pattern:?}"
                );
            }
        }
    }

    #[test]
    fn only_trailing_percent_signs_make_a_prefix() {
        assert_eq!(literal_prefix(b"ab%%"), Some((b"ab".to_vec(), false)));
        assert_eq!(literal_prefix(br"a\_\%"), Some((b"a_%".to_vec(), true)));
        for pattern in ["%a", "a%b", "a_", "a%_", "a\\"] {
            assert_eq!(literal_prefix(pattern.as_bytes()), None, "{pattern}");
        }
    }
}
