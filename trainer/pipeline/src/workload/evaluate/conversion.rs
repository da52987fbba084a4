//! Decides when a cross-type comparison can be made in the column's own type, and how.
//!
//! Types are named as `format_type` names them. A combination that is not listed here is refused.

use std::cmp::Ordering;

use crate::workload::statement::{ColumnRef, Condition, Constant, ConstantForm, Op};

const INTEGERS: &[&str] = &["smallint", "integer", "bigint"];
const FLOATS: &[&str] = &["real", "double precision"];
const TEXTS: &[&str] = &["text", "character varying"];
const BPCHAR: &str = "bpchar";
const TIMESTAMPTZ: &str = "timestamp with time zone";
const DATETIMES: &[&str] = &["date", "timestamp without time zone", TIMESTAMPTZ];
/// Integers of smaller magnitude than this are exact in double precision.
const EXACT_IN_DOUBLE: f64 = (1_u64 << 53) as f64;

/// A column's type, with any cast that the query applies to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ColumnType {
    pub name: String,
    /// The type that the query casts the column to; see [`is_widening`].
    pub cast: Option<&'static str>,
}

/// A constant as the server printed it.
pub struct TypedValue {
    pub text: String,
    pub type_name: String,
}

/// How to convert a constant to the column's type.
pub enum Conversion {
    /// The constant converts exactly, to this text.
    Same(String),
    /// A cast gives the value itself or its neighbour on one side, and the server must say which.
    Rounded,
    Impossible,
}

/// A value of the column's type that equals a constant, or is adjacent to it with no other value in between.
#[derive(Clone, Debug)]
pub struct Nearest {
    pub text: String,
    /// How this value compares with the constant.
    pub side: Ordering,
}

fn is_exact_numeric_type(name: &str) -> bool {
    INTEGERS.contains(&name) || name == "numeric"
}

fn is_numeric_type(name: &str) -> bool {
    is_exact_numeric_type(name) || FLOATS.contains(&name)
}

pub fn is_text_type(name: &str) -> bool {
    TEXTS.contains(&name)
}

/// Whether a cast preserves the order and distinctness of all values. Casts between timestamps do so in UTC.
pub fn is_widening(from: &str, to: &str) -> bool {
    match (from, to) {
        _ if from == to => true,
        ("smallint", "integer") | ("smallint" | "integer", "bigint") => true,
        ("smallint" | "integer" | "real", "double precision") => true,
        (_, "numeric") => INTEGERS.contains(&from),
        (_, "text" | "character varying") => is_text_type(from) || from == BPCHAR,
        _ => DATETIMES.contains(&from) && DATETIMES[1..].contains(&to),
    }
}

/// Whether an equi-join of two columns matches the same rows with and without their casts.
pub fn is_join_unchanged_by_casts(left: &ColumnType, right: &ColumnType) -> bool {
    let names = [
        &left.name,
        left.compared_as(),
        &right.name,
        right.compared_as(),
    ];
    names.iter().all(|name| is_text_type(name))
        || names.iter().all(|name| is_exact_numeric_type(name))
}

impl ColumnType {
    pub fn compared_as(&self) -> &str {
        self.cast.unwrap_or(&self.name)
    }

    /// Whether a literal's text means the same in the column's own type, so that no server need be asked.
    pub fn needs_no_evaluation(&self, form: &ConstantForm) -> bool {
        let is_uncast = self.compared_as() == self.name;
        let is_kept =
            is_uncast || is_text_type(&self.name) || is_exact_numeric_type(self.compared_as());
        match form {
            ConstantForm::Untyped => is_kept,
            ConstantForm::Number => is_kept && self.name != "real",
            _ => false,
        }
    }

    /// Decides how to express `value` in the column's type without changing the comparison's result.
    pub fn conversion(&self, value: &TypedValue) -> Conversion {
        let (column, compared) = (self.name.as_str(), self.compared_as());
        let given = value.type_name.as_str();
        let is_exact_in_double = |number: f64| number.abs() < EXACT_IN_DOUBLE;
        let same_if = |is_same: bool| match is_same {
            true => Conversion::Same(value.text.clone()),
            false => Conversion::Impossible,
        };
        let is_string = is_text_type(given) || given == BPCHAR;
        match column {
            _ if column == given && compared == given => same_if(true),
            // `bpchar` ignores trailing spaces, so the constant must have none.
            BPCHAR => same_if(is_string && !value.text.ends_with(' ')),
            _ if is_text_type(column) && given == BPCHAR && compared == "text" => {
                Conversion::Same(value.text.trim_end_matches(' ').to_owned())
            }
            _ if is_text_type(column) => same_if(is_text_type(given)),
            _ if is_exact_numeric_type(compared) && is_exact_numeric_type(given) => same_if(true),
            // The server would round these columns, so that several of their values equal the constant.
            "numeric" => Conversion::Impossible,
            "bigint" if !value.text.parse().is_ok_and(is_exact_in_double) => Conversion::Impossible,
            _ if is_numeric_type(column) && is_numeric_type(given) => Conversion::Rounded,
            _ if DATETIMES.contains(&column) && DATETIMES.contains(&given) => Conversion::Rounded,
            _ => Conversion::Impossible,
        }
    }

    /// Whether a comparison with `constant` is sure to mean the same at any time, in any time zone and date style. The
    /// test is textual and conservative: a date must start with its year, and a `timestamptz` must state its zone.
    pub fn is_immutable(&self, constant: &Constant) -> bool {
        let is_expression = matches!(
            constant.form,
            ConstantForm::Expression | ConstantForm::Listed
        );
        let text = constant.text.as_str();
        if !DATETIMES.contains(&self.name.as_str()) {
            let mentions_time = ["date", "time", "now"]
                .iter()
                .any(|word| text.contains(word));
            return !(is_expression && mentions_time);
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
        let is_zoneless = types.iter().all(|name| DATETIMES[..2].contains(name));
        starts_with_year && (is_zoneless || (types == [TIMESTAMPTZ; 3] && has_zone))
    }
}

impl Nearest {
    pub fn exactly(text: String) -> Self {
        Self {
            text,
            side: Ordering::Equal,
        }
    }

    /// Rewrites `column op constant` in terms of this value: for an integer, `x < 2.5` becomes `x < 3`. The result is
    /// still NULL for a NULL column.
    pub fn compare(&self, column: &ColumnRef, op: Op) -> Condition {
        let compare =
            |op: Op| Condition::compare(column.clone(), op, Constant::untyped(&self.text));
        let (below, above) = match self.side {
            Ordering::Equal => return compare(op),
            Ordering::Less => (compare(Op::Le), compare(Op::Gt)),
            Ordering::Greater => (compare(Op::Lt), compare(Op::Ge)),
        };
        match op {
            Op::Lt | Op::Le => below,
            Op::Ge | Op::Gt => above,
            Op::Eq => Condition::And(vec![below, above]),
            Op::Ne => Condition::Or(vec![below, above]),
        }
    }

    /// Rewrites `column IS NOT DISTINCT FROM constant` in terms of this value.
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
