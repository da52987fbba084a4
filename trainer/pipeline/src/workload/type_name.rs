//! The type that a cast names.

use sqlparser::ast::{ArrayElemTypeDef, DataType};

use super::dialect::fold;
use super::lexer::{self, Kind};
use crate::database::identifier;

/// The types whose casts run nobody's code and look nothing up: first as `format_type` names them,
/// then by their other names.
const BUILT_IN: &[&[&str]] = &[
    &["smallint", "int2"],
    &["integer", "int", "int4"],
    &["bigint", "int8"],
    &["numeric", "decimal", "dec"],
    &["real", "float4"],
    &["double precision", "float8"],
    &["boolean", "bool"],
    &["text"],
    &["character varying", "varchar", "char varying"],
    &["bpchar"],
    &["date"],
    &["time without time zone", "time"],
    &["time with time zone", "timetz"],
    &["timestamp without time zone", "timestamp"],
    &["timestamp with time zone", "timestamptz"],
    &["interval"],
    &["bit varying", "varbit"],
    &["uuid"],
    &["bytea"],
    &["inet"],
    &["jsonb"],
    &["money"],
    // These imply a length or a precision.
    &["character", "char"],
    &["bit"],
    &["float"],
];
/// A longer length would let a short text fill the memory with padding.
const MODIFIER_DIGITS: usize = 4;

#[derive(Clone, Debug)]
pub enum TypeName {
    BuiltIn {
        name: &'static str,
        /// Such as `(10,2)` or an interval's ` DAY`, or nothing.
        modifiers: String,
    },
    /// Its name as SQL.
    Other(String),
    Array(Box<TypeName>),
}

impl TypeName {
    /// `None` for a form that is not understood, such as a length on a type that is not built in.
    pub fn read(data_type: &DataType) -> Option<Self> {
        match data_type {
            DataType::Array(ArrayElemTypeDef::SquareBracket(element, _)) => {
                Some(Self::Array(Box::new(Self::read(element)?)))
            }
            DataType::Interval {
                fields: Some(fields),
                precision: None,
            } => Some(Self::BuiltIn {
                name: "interval",
                modifiers: format!(" {fields}"),
            }),
            DataType::Custom(name, modifiers) if modifiers.is_empty() => {
                let parts = name.0.iter().map(|part| part.as_ident().map(fold));
                let mut parts: Vec<String> = parts.collect::<Option<_>>()?;
                if parts.len() == 2 && parts[0] == "pg_catalog" {
                    parts.remove(0);
                }
                // In quotes, as the server prints them, these are other types than SQL's.
                let is_keyword = ["char", "bit"].contains(&parts.join(".").as_str());
                let quoted: Vec<String> = parts.iter().map(|part| identifier(part)).collect();
                let built_in = Self::built_in(&parts.join(".")).filter(|_| !is_keyword);
                Some(built_in.unwrap_or_else(|| Self::Other(quoted.join("."))))
            }
            other => {
                let sql = other.to_string().to_ascii_lowercase();
                let is_word = sql.bytes().all(|byte| byte.is_ascii_alphanumeric());
                Self::built_in(&sql).or(is_word.then(|| Self::Other(identifier(&sql))))
            }
        }
    }

    fn built_in(sql: &str) -> Option<Self> {
        let (words, modifiers) = match sql.split_once('(') {
            None => (sql.to_owned(), String::new()),
            Some((before, rest)) => {
                let (numbers, after) = rest.split_once(')')?;
                let is_short = |digits: &str| {
                    digits.len() <= MODIFIER_DIGITS
                        && digits.bytes().all(|byte| byte.is_ascii_digit())
                };
                let modifiers = numbers
                    .split(',')
                    .all(is_short)
                    .then(|| format!("({numbers})"))?;
                (format!("{before}{after}"), modifiers)
            }
        };
        let names = BUILT_IN
            .iter()
            .find(|names| names.contains(&words.as_str()))?;
        let name = if names[0] == "float" && modifiers.is_empty() {
            "double precision"
        } else {
            names[0]
        };
        Some(Self::BuiltIn { name, modifiers })
    }

    /// The name of a built-in type that is written with no length or precision.
    pub fn bare_built_in(&self) -> Option<&'static str> {
        match self {
            Self::BuiltIn { name, modifiers } if modifiers.is_empty() => Some(name),
            _ => None,
        }
    }

    pub fn to_sql(&self) -> String {
        match self {
            Self::BuiltIn { name, modifiers } => match name.split_once(" with") {
                Some((first, zone)) => format!("{first}{modifiers} with{zone}"),
                None => format!("{name}{modifiers}"),
            },
            Self::Other(name) => name.clone(),
            Self::Array(element) => element.to_sql() + "[]",
        }
    }
}

/// Whether two SQL names are those of one type. Either may leave out the schema.
pub fn is_same_type(left: &str, right: &str) -> bool {
    let words = |name: &str| -> Vec<String> {
        let unquoted = lexer::lexemes(name).map(|lexeme| match lexeme.kind {
            Kind::QuotedName => lexeme.text.trim_matches('"').to_owned(),
            _ => lexeme.text.to_owned(),
        });
        unquoted.collect()
    };
    let qualifies = |long: &[String], short: &[String]| matches!(long, [_, dot, name @ ..] if dot == "." && name == short);
    let (left, right) = (words(left), words(right));
    left == right || qualifies(&left, &right) || qualifies(&right, &left)
}
