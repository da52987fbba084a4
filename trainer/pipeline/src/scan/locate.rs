//! Asking the server where some values lie in a dictionary.

use monom_models::query::DictionaryPosition;
use monom_models::summary::Dictionary;

use crate::catalog::Operand;
use crate::database::{Database, literal, parse};
use crate::error::Result;

/// A value's position in a dictionary.
#[derive(Clone, Copy, Debug)]
pub struct LocatedValue {
    pub position: DictionaryPosition,
    /// A sort key among the values located together: equal for equal values, and greater for greater ones.
    pub order: u64,
}

/// Locates each value in the dictionary, by having the server sort them together. Every value must be valid for the
/// column's type. A value in a gap is interpolated if it is a number, and otherwise is put in the middle.
pub fn locate_values(
    database: &dyn Database,
    operand: &Operand,
    dictionary: &Dictionary,
    values: &[&str],
) -> Result<Vec<LocatedValue>> {
    let all = dictionary.iter().chain(values.iter().copied());
    let all: Vec<_> = all.map(literal).collect();
    let sql = format!(
        "SELECT dense_rank() OVER (ORDER BY value::{} {})
         FROM unnest(ARRAY[{}]::text[]) WITH ORDINALITY AS listed (value, ordinal) ORDER BY ordinal",
        operand.constant_type(values.iter().copied()),
        operand.collate(),
        all.join(", ")
    );
    let mut orders = Vec::with_capacity(all.len());
    database.stream(&sql, &mut |row| {
        orders.push(parse(row.text(0))?);
        Ok(())
    })?;
    let (known, asked) = orders.split_at(dictionary.len());
    let locate = |(&order, value): (&u64, &&str)| {
        let position = match known.binary_search(&order) {
            Ok(index) => DictionaryPosition::Value(index),
            Err(index) => DictionaryPosition::Gap {
                index,
                fraction: interpolate(dictionary, index, value).unwrap_or(0.5),
            },
        };
        LocatedValue { position, order }
    };
    Ok(asked.iter().zip(values).map(locate).collect())
}

/// Returns how far a number lies between the two values around gap `index`, from 0 to 1. Returns `None` for the first
/// and last gaps, and for values that are not numbers.
fn interpolate(dictionary: &Dictionary, index: usize, value: &str) -> Option<f64> {
    let number = |index: usize| {
        (index < dictionary.len()).then(|| dictionary.get(index).parse::<f64>().ok())?
    };
    let (low, high) = (number(index.checked_sub(1)?)?, number(index)?);
    Some((value.parse::<f64>().ok()? - low) / (high - low))
}
