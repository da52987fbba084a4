//! When a comparison between two types can be made in the column's type alone, and how.
//!
//! Types are named as `format_type` names them. What is not listed here is refused.

use std::cmp::Ordering;

use super::statement::{ColumnRef, Condition, Constant, Form, Op};

const INTEGERS: &[&str] = &["smallint", "integer", "bigint"];
const FLOATS: &[&str] = &["real", "double precision"];
const TEXTS: &[&str] = &["text", "character varying"];
const PADDED: &str = "bpchar";
const ZONED: &str = "timestamp with time zone";
const MOMENTS: &[&str] = &["date", "timestamp without time zone", ZONED];
/// Below this, double precision tells all integers apart.
const EXACT_IN_DOUBLE: f64 = (1_u64 << 53) as f64;

/// The type of a column, and the one that the query casts it to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ColumnType {
    pub name: String,
    /// Always a widening one.
    pub cast: Option<&'static str>,
}

/// A constant as the server printed it.
pub struct Evaluated {
    pub text: String,
    pub type_name: String,
}

/// How a value of some type is brought to the column's.
pub enum Conversion {
    /// This text means the same in the column's type.
    Same(String),
    /// A cast gives the value itself or its neighbour on one side, and the server must say which.
    Rounded,
    Impossible,
}

/// A value of the column's type, with no other between it and a constant.
#[derive(Clone, Debug)]
pub struct Nearest {
    pub text: String,
    /// How it compares with the constant.
    pub side: Ordering,
}

fn is_exact_number(name: &str) -> bool {
    INTEGERS.contains(&name) || name == "numeric"
}

fn is_number(name: &str) -> bool {
    is_exact_number(name) || FLOATS.contains(&name)
}

pub fn is_text(name: &str) -> bool {
    TEXTS.contains(&name)
}

/// Whether a cast keeps all values apart and in order. Between timestamps it does so in UTC.
pub fn is_widening(from: &str, to: &str) -> bool {
    match (from, to) {
        _ if from == to => true,
        ("smallint", "integer") | ("smallint" | "integer", "bigint") => true,
        ("smallint" | "integer" | "real", "double precision") => true,
        (_, "numeric") => INTEGERS.contains(&from),
        (_, "text" | "character varying") => is_text(from) || from == PADDED,
        _ => MOMENTS.contains(&from) && MOMENTS[1..].contains(&to),
    }
}

/// Whether two keys match the same rows with their casts as without.
pub fn joins_alike(left: &ColumnType, right: &ColumnType) -> bool {
    let names = [
        &left.name,
        left.compared_as(),
        &right.name,
        right.compared_as(),
    ];
    names.iter().all(|name| is_text(name)) || names.iter().all(|name| is_exact_number(name))
}

impl ColumnType {
    pub fn compared_as(&self) -> &str {
        self.cast.unwrap_or(&self.name)
    }

    /// Whether a literal's text means the same in the column's own type, so that no server need be asked.
    pub fn takes_literal(&self, form: &Form) -> bool {
        let is_uncast = self.compared_as() == self.name;
        let is_kept = is_uncast || is_text(&self.name) || is_exact_number(self.compared_as());
        match form {
            Form::Untyped => is_kept,
            Form::Number => is_kept && self.name != "real",
            _ => false,
        }
    }

    pub fn conversion(&self, value: &Evaluated) -> Conversion {
        let (column, compared, given) = (
            self.name.as_str(),
            self.compared_as(),
            value.type_name.as_str(),
        );
        let same_if = |is_same: bool| match is_same {
            true => Conversion::Same(value.text.clone()),
            false => Conversion::Impossible,
        };
        let is_string = is_text(given) || given == PADDED;
        match column {
            _ if column == given && compared == given => same_if(true),
            // Padding counts for nothing in the column, and so must be absent from the constant.
            PADDED => same_if(is_string && !value.text.ends_with(' ')),
            _ if is_text(column) && given == PADDED && compared == "text" => {
                Conversion::Same(value.text.trim_end_matches(' ').to_owned())
            }
            _ if is_text(column) => same_if(is_text(given)),
            _ if is_exact_number(compared) && is_exact_number(given) => same_if(true),
            // The server would round these columns, so that several of their values equal the constant.
            "numeric" => Conversion::Impossible,
            "bigint"
                if !value
                    .text
                    .parse()
                    .is_ok_and(|number: f64| number.abs() < EXACT_IN_DOUBLE) =>
            {
                Conversion::Impossible
            }
            _ if is_number(column) && is_number(given) => Conversion::Rounded,
            _ if MOMENTS.contains(&column) && MOMENTS.contains(&given) => Conversion::Rounded,
            _ => Conversion::Impossible,
        }
    }

    /// Whether the comparison is sure to mean the same at any time, in any time zone and date style.
    pub fn is_fixed(&self, constant: &Constant) -> bool {
        let is_expression = matches!(constant.form, Form::Expression | Form::Listed);
        let text = constant.text.as_str();
        if !MOMENTS.contains(&self.name.as_str()) {
            return !(is_expression
                && ["date", "time", "now"]
                    .iter()
                    .any(|word| text.contains(word)));
        }
        let (literal, given) = match text
            .strip_prefix('\'')
            .and_then(|rest| rest.split_once("'::"))
        {
            Some(parts) => parts,
            None if is_expression => return false,
            None => (text, self.compared_as()),
        };
        let starts_with_year = literal.bytes().take_while(u8::is_ascii_digit).count() >= 4;
        let has_zone = literal
            .split_once(':')
            .is_some_and(|(_, time)| time.contains(['+', '-', 'Z']));
        let types = [self.name.as_str(), self.compared_as(), given];
        let is_zoneless = types.iter().all(|name| MOMENTS[..2].contains(name));
        starts_with_year && (is_zoneless || (types == [ZONED; 3] && has_zone))
    }
}

impl Nearest {
    pub fn exactly(text: String) -> Self {
        Self {
            text,
            side: Ordering::Equal,
        }
    }

    /// What `column op constant` says in terms of this value. It is still NULL for a NULL.
    pub fn compare(&self, column: &ColumnRef, op: Op) -> Condition {
        let with = |op: Op| Condition::Compare {
            column: column.clone(),
            op,
            value: Constant::untyped(&self.text),
        };
        let (below, above) = match self.side {
            Ordering::Equal => return with(op),
            Ordering::Less => (with(Op::Le), with(Op::Gt)),
            Ordering::Greater => (with(Op::Lt), with(Op::Ge)),
        };
        match op {
            Op::Lt | Op::Le => below,
            Op::Ge | Op::Gt => above,
            Op::Eq => Condition::And(vec![below, above]),
            Op::Ne => Condition::Or(vec![below, above]),
        }
    }

    pub fn not_distinct(&self, column: &ColumnRef) -> Condition {
        match self.side {
            Ordering::Equal => Condition::NotDistinct {
                column: column.clone(),
                value: Constant::untyped(&self.text),
            },
            _ => Condition::FALSE,
        }
    }
}
