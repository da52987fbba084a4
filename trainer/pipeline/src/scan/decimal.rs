//! Ranking integers and `numeric`s from their text as the server prints it, which spares the server a search per row.

use std::cmp::Ordering;

use monom_models::query::{Rank, gap_rank, value_rank};
use monom_models::summary::Dictionary;

/// The types that print as plain decimals.
pub const TYPES: [&str; 4] = ["smallint", "integer", "bigint", "numeric"];

/// A dictionary of decimals, with each value rounded to `f64` for a fast binary search.
pub struct Decimals<'a> {
    dictionary: &'a Dictionary,
    rounded: Vec<f64>,
}

impl<'a> Decimals<'a> {
    /// Rounds the dictionary's values. Returns `None` if one is not a number.
    pub fn new(dictionary: &'a Dictionary) -> Option<Self> {
        let rounded = dictionary.iter().map(round).collect::<Option<_>>()?;
        Some(Self {
            dictionary,
            rounded,
        })
    }

    /// Returns the rank of a number, or `None` for other text. Rounding keeps the order but can make values equal, so
    /// the digits settle each tie.
    pub fn rank(&self, text: &str) -> Option<Rank> {
        let rounded = round(text)?;
        let mut index = self.rounded.partition_point(|&known| known < rounded);
        while self.rounded.get(index) == Some(&rounded) {
            match compare(self.dictionary.get(index), text) {
                Ordering::Less => index += 1,
                Ordering::Equal => return Some(value_rank(index)),
                Ordering::Greater => break,
            }
        }
        Some(gap_rank(index))
    }
}

/// Parses a number as `f64`. NaN becomes infinity, since PostgreSQL sorts it above all other values.
fn round(text: &str) -> Option<f64> {
    let number: f64 = text.parse().ok()?;
    Some(if number.is_nan() {
        f64::INFINITY
    } else {
        number
    })
}

/// Compares two numbers exactly. It relies on the server printing no exponent, no negative zero, and no leading zero
/// but the one before a point.
fn compare(left: &str, right: &str) -> Ordering {
    match (left.strip_prefix('-'), right.strip_prefix('-')) {
        (None, None) => magnitude(left).cmp(&magnitude(right)),
        (Some(left), Some(right)) => magnitude(right).cmp(&magnitude(left)),
        (Some(_), None) => Ordering::Less,
        (None, Some(_)) => Ordering::Greater,
    }
}

/// Returns a sort key for an unsigned number: the length of its whole part, and then its digits.
fn magnitude(text: &str) -> (usize, &str, &str) {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let is_finite = !matches!(whole, "Infinity" | "NaN");
    let length = if is_finite { whole.len() } else { usize::MAX };
    (length, whole, fraction.trim_end_matches('0'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_that_round_alike_keep_their_order() {
        let (huge, tiny) = ("9".repeat(400), format!("0.{}1", "0".repeat(400)));
        let ascending = [
            "-Infinity",
            &format!("-{huge}"),
            "-9223372036854775808",
            "-9223372036854775807",
            "-10",
            "-9.5",
            &format!("-{tiny}"),
            "0",
            &tiny,
            "0.1",
            "0.10000000000000000001",
            "99999999999999999999.9",
            "100000000000000000000",
            &huge,
            "Infinity",
            "NaN",
        ];
        for first in [0, 1] {
            let dictionary: Dictionary = ascending.iter().skip(first).step_by(2).collect();
            let decimals = Decimals::new(&dictionary).unwrap();
            for (rank, value) in (value_rank(0) - first as Rank..).zip(ascending) {
                assert_eq!(decimals.rank(value), Some(rank), "{value}");
            }
        }
    }

    #[test]
    fn trailing_zeros_change_nothing() {
        let dictionary = Dictionary::from_iter(["-1.50", "0", "10.0"]);
        let decimals = Decimals::new(&dictionary).unwrap();
        for (index, value) in ["-1.5", "0.000", "10"].into_iter().enumerate() {
            assert_eq!(decimals.rank(value), Some(value_rank(index)));
        }
    }
}
