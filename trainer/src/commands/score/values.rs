//! Locates constants in a model file's dictionaries. They are compared here, since there may be no server.

use std::cmp::Ordering;
use std::collections::HashMap;

use monom_models::query::DictionaryPosition;
use monom_pipeline::database::{Database, literal};
use monom_pipeline::error::Result;
use monom_pipeline::queries::LearnedColumn;
use monom_pipeline::scan::LocatedValue;

const TIME_TYPES: [&str; 3] = [
    "date",
    "timestamp without time zone",
    "timestamp with time zone",
];

/// A value in a form that sorts as its type does.
#[derive(PartialEq, PartialOrd)]
enum SortKey {
    /// A number, and its exact value if it is an integer, which may have more digits than a double.
    Number(f64, i128),
    /// The year, month, day, hour and minute, and the seconds.
    Time([u32; 5], f64),
    Text(String),
}

/// Locates the values that can be read as the column's type. Of a type other than a number, date, time, boolean or
/// text, those are only the dictionary's own. A server, if there is one, reads the times that are not in ISO 8601's form.
pub fn locate<'a>(
    database: &dyn Database,
    learned: &LearnedColumn,
    values: &[&'a str],
) -> Result<HashMap<&'a str, LocatedValue>> {
    let type_name = learned.column.type_name.as_str();
    let mut spellings = Vec::new();
    for &value in values {
        let needs_server =
            TIME_TYPES.contains(&type_name) && sort_key(type_name, value, true).is_none();
        let sql = || format!("SELECT {}::{type_name}", literal(value));
        let printed = needs_server.then(|| database.attempt(&sql())).transpose()?;
        let printed = printed.and_then(|records| records.ok()?.concat().pop()?);
        spellings.push(printed.unwrap_or_else(|| value.to_owned()));
    }
    let located = locate_spelled(learned, &spellings);
    let with_position =
        |(&value, spelling): (&&'a str, &String)| Some((value, *located.get(spelling.as_str())?));
    Ok(values
        .iter()
        .zip(&spellings)
        .filter_map(with_position)
        .collect())
}

fn locate_spelled<'a>(
    learned: &LearnedColumn,
    values: &'a [String],
) -> HashMap<&'a str, LocatedValue> {
    let (dictionary, type_name) = (&learned.dictionary, learned.column.type_name.as_str());
    let indexes: HashMap<&str, usize> = dictionary.iter().zip(0..).collect();
    // A model does not record its collation. Outside C, ignoring case and punctuation comes close to the usual ones.
    let is_bytewise = dictionary.iter().is_sorted();
    let key = |value: &str| sort_key(type_name, value, is_bytewise);
    let known = Vec::from_iter(dictionary.iter().map(key));

    let position = |value: &str| {
        if let Some(&index) = indexes.get(value) {
            return Some(DictionaryPosition::Value(index));
        }
        let own = key(value)?;
        let index = known.partition_point(|other| other.as_ref().is_some_and(|other| *other < own));
        let neighbour = |index: usize| known.get(index)?.as_ref();
        let fraction = match (
            index.checked_sub(1).and_then(neighbour),
            &own,
            neighbour(index),
        ) {
            (_, _, Some(above)) if *above == own => return Some(DictionaryPosition::Value(index)),
            (
                Some(SortKey::Number(low, _)),
                SortKey::Number(own, _),
                Some(SortKey::Number(high, _)),
            ) => (own - low) / (high - low),
            _ => 0.5,
        };
        Some(DictionaryPosition::Gap { index, fraction })
    };
    let mut located = Vec::from_iter(
        values
            .iter()
            .filter_map(|value| Some((value.as_str(), position(value)?, key(value)))),
    );
    located.sort_by(|(.., left), (.., right)| left.partial_cmp(right).unwrap_or(Ordering::Equal));
    let equal_values = located.chunk_by(|(.., left), (.., right)| left == right);
    let with_order = |(order, equal): (u64, &[(&'a str, DictionaryPosition, _)])| {
        Vec::from_iter(
            equal
                .iter()
                .map(|&(value, position, _)| (value, LocatedValue { position, order })),
        )
    };
    (0..).zip(equal_values).flat_map(with_order).collect()
}

fn sort_key(type_name: &str, value: &str, is_bytewise: bool) -> Option<SortKey> {
    match type_name {
        "smallint" | "integer" | "bigint" | "numeric" | "double precision" => {
            number(value.trim().parse().ok()?, value)
        }
        "real" => number(value.trim().parse::<f32>().ok()?.into(), ""),
        "boolean" => {
            let is_one_of = |words: [&str; 6]| {
                words
                    .iter()
                    .any(|word| value.trim().eq_ignore_ascii_case(word))
            };
            let is_true = is_one_of(["t", "true", "y", "yes", "on", "1"]);
            (is_true || is_one_of(["f", "false", "n", "no", "off", "0"]))
                .then_some(SortKey::Number(0.0, is_true.into()))
        }
        "date" => time(value.split([' ', 'T']).next()?),
        "timestamp without time zone" | "timestamp with time zone" => time(value),
        "time without time zone" => time(&format!("2000-01-01 {}", value.trim())),
        "bpchar" => sort_key("text", value.trim_end_matches(' '), is_bytewise),
        "text" | "character varying" if is_bytewise => Some(SortKey::Text(value.to_owned())),
        "text" | "character varying" => {
            let letters = value.chars().filter(|each| each.is_alphanumeric());
            Some(SortKey::Text(
                letters
                    .flat_map(char::to_lowercase)
                    .chain(['\0'])
                    .chain(value.chars())
                    .collect(),
            ))
        }
        _ => None,
    }
}

fn number(number: f64, text: &str) -> Option<SortKey> {
    let exact = text.trim().parse().unwrap_or(number as i128);
    (!number.is_nan()).then_some(SortKey::Number(number, exact))
}

/// Reads a date or a timestamp in ISO 8601's order. A time zone must be UTC, as a dictionary's is.
fn time(value: &str) -> Option<SortKey> {
    match value.trim() {
        "-infinity" => return Some(SortKey::Time([0; 5], 0.0)),
        "infinity" => return Some(SortKey::Time([u32::MAX; 5], 0.0)),
        _ => {}
    }
    let mut zones = ["+00:00", "+00", "Z"].into_iter();
    let value = zones
        .find_map(|zone| value.strip_suffix(zone))
        .unwrap_or(value);
    let (date, clock) = value
        .trim()
        .split_once([' ', 'T'])
        .unwrap_or((value, "0:0"));
    let date = <[&str; 3]>::try_from(Vec::from_iter(date.split('-')))
        .ok()
        .filter(|[year, ..]| year.len() >= 4)?;
    let mut clock = clock.splitn(3, ':');
    let [year, month, day] = date;
    let fields = [year, month, day, clock.next()?, clock.next()?].map(|field| field.parse().ok());
    let seconds = clock
        .next()
        .unwrap_or("0")
        .parse()
        .ok()
        .filter(|seconds| (0.0..=60.0).contains(seconds))?;
    Some(SortKey::Time(
        [fields[0]?, fields[1]?, fields[2]?, fields[3]?, fields[4]?],
        seconds,
    ))
}

#[cfg(test)]
mod tests {
    use super::sort_key;

    #[test]
    fn values_sort_as_their_types_do() {
        for (type_name, ascending) in [
            (
                "bigint",
                ["-5", "2.5", "9007199254740992", "9007199254740993"],
            ),
            (
                "date",
                ["-infinity", "2024-1-9", "2024-01-10 23:00", "2024-10-01"],
            ),
            (
                "timestamp with time zone",
                [
                    "2013-01-01",
                    "2013-01-01 00:00:00.5+00",
                    "2013-01-01T09:30Z",
                    "infinity",
                ],
            ),
            ("text", ["apple", "Banana", "b-c", "Cherry"]),
        ] {
            let keys = ascending.map(|value| sort_key(type_name, value, false).unwrap());
            assert!(keys.is_sorted_by(|left, right| left < right), "{type_name}");
        }
        let is_same = |type_name, left, right| {
            sort_key(type_name, left, true) == sort_key(type_name, right, true)
        };
        assert!(is_same("numeric", "7", "7.00") && is_same("boolean", "t", "TRUE"));
        assert!(
            is_same("bpchar", "ab  ", "ab")
                && is_same("time without time zone", "05:00:00", "5:00")
        );
    }

    #[test]
    fn what_only_a_server_can_read_has_no_key() {
        for (type_name, value) in [
            ("date", "04/03/2024"),
            ("date", "04-03-24"),
            ("timestamp with time zone", "2013-01-01 10:00:00-05"),
            ("integer", "NaN"),
            ("inet", "10.0.0.1"),
        ] {
            assert!(sort_key(type_name, value, true).is_none(), "{value}");
        }
    }
}
