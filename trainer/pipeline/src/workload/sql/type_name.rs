//! Parses the type name in a cast, without looking it up in the catalog.

use sqlparser::ast::{ArrayElemTypeDef, DataType};

use super::dialect::fold_case;
use crate::database::identifier;
use crate::workload::lexer::{self, Kind};

/// The types whose casts run no user code and look nothing up. Each entry has the name that `format_type` returns,
/// followed by its aliases.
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
/// The most digits in a type modifier. A larger length would let a short literal fill memory with padding.
const MAX_MODIFIER_DIGITS: usize = 4;

#[derive(Clone, Debug)]
pub enum TypeName {
    BuiltIn {
        name: &'static str,
        /// The type modifier as SQL, such as `(10,2)` or an interval's ` DAY`; may be empty.
        modifiers: String,
    },
    /// Any other type, by its quoted SQL name.
    Other(String),
    Array(Box<TypeName>),
}

impl TypeName {
    /// Converts a parsed type. Returns `None` for an unsupported form, such as a length on a type that is not built in.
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
                let parts = name.0.iter().map(|part| part.as_ident().map(fold_case));
                let mut parts: Vec<String> = parts.collect::<Option<_>>()?;
                if parts.len() == 2 && parts[0] == "pg_catalog" {
                    parts.remove(0);
                }
                // Quoted, as the server prints them, "char" and "bit" differ from SQL's types of those names.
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

    /// Looks up a lower-case type name, with any modifiers, in `BUILT_IN`.
    fn built_in(sql: &str) -> Option<Self> {
        let (words, modifiers) = match sql.split_once('(') {
            None => (sql.to_owned(), String::new()),
            Some((before, rest)) => {
                let (numbers, after) = rest.split_once(')')?;
                let is_short = |digits: &str| {
                    digits.len() <= MAX_MODIFIER_DIGITS
                        && digits.bytes().all(|byte| byte.is_ascii_digit())
                };
                if !numbers.split(',').all(is_short) {
                    return None;
                }
                (format!("{before}{after}"), format!("({numbers})"))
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

    /// Returns the type's name if it is built in and has no type modifier.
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

/// Whether two SQL type names name the same type. Either may omit the schema.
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
