//! Asking the server where some values lie in a dictionary.

use monom_models::query::Place;
use monom_models::summary::Dictionary;

use crate::catalog::Operand;
use crate::database::{Database, literal, parse};
use crate::error::Result;

#[derive(Clone, Copy, Debug)]
pub struct Placed {
    pub place: Place,
    /// Equal for equal values, and greater for greater ones.
    pub order: u64,
}

/// Every value must be valid for the column's type.
pub fn place(
    database: &dyn Database,
    operand: &Operand,
    dictionary: &Dictionary,
    values: &[&str],
) -> Result<Vec<Placed>> {
    let all: Vec<String> = dictionary
        .iter()
        .chain(values.iter().copied())
        .map(literal)
        .collect();
    let sql = format!(
        "SELECT dense_rank() OVER (ORDER BY value::{} {})
         FROM unnest(ARRAY[{}]::text[]) WITH ORDINALITY AS listed (value, place) ORDER BY place",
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
    let placed = |(&order, value): (&u64, &&str)| {
        let place = match known.binary_search(&order) {
            Ok(index) => Place::Value(index),
            Err(index) => Place::Gap {
                index,
                along: along(dictionary, index, value).unwrap_or(0.5),
            },
        };
        Placed { place, order }
    };
    Ok(asked.iter().zip(values).map(placed).collect())
}

/// How far a number lies between its neighbours.
fn along(dictionary: &Dictionary, index: usize, value: &str) -> Option<f64> {
    let number = |index: usize| {
        (index < dictionary.len()).then(|| dictionary.get(index).parse::<f64>().ok())?
    };
    let (low, high) = (number(index.checked_sub(1)?)?, number(index)?);
    Some((value.parse::<f64>().ok()? - low) / (high - low))
}
