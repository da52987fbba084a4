//! Bounds the work and the result of one call, given bounds on the lengths of its arguments.

use super::regex;
use crate::pg::backend::fallible;
use crate::pg::catalog::value::is_text;
use crate::pg::catalog::{Value, types};
use crate::pg::nodes::{Expr, operation};

/// The longest printed form assumed for a value of a fixed-length type.
pub const FIXED_LENGTH_BYTES: f64 = 32.0;
/// Quoting, escaping and formatting make a text at most about this many times longer.
const EXPANSION: f64 = 12.0;
/// `numeric` multiplies and divides four digits at a time on each side.
const DIGIT_PAIRS_PER_STEP: f64 = 16.0;
/// How many regular expressions PostgreSQL keeps compiled. More would be compiled again for each value.
const MAX_PATTERNS: usize = 16;

/// How a call's work and result grow with the lengths of its arguments.
#[derive(Clone, Copy)]
pub enum Cost {
    /// Reads each argument about once, and returns no more than their total length.
    Linear,
    /// Does linear work, but may return several times its arguments' length.
    Expanding,
    /// May compare each part of the first argument with each part of the others.
    Quadratic,
    /// Long multiplication or division.
    Arithmetic,
    /// May insert a copy of the other arguments at each position in the first.
    Substituting,
    /// Pads to the length or scale in its second argument, which must be a constant.
    Padding,
    /// Allowed only on fixed-length types. On `numeric`, no argument's length bounds the work.
    OnlyFixedLength,
    /// Matches its first argument against a regular expression, if its second is a text.
    RegexMatch,
    /// Matches a regular expression, and also finds where the match lies.
    RegexExtract,
    /// Replaces each match of a regular expression with its third argument.
    RegexReplace,
    /// Parses a text with a text search configuration.
    TextSearch,
    /// `@@`, which first parses any argument that is a plain text.
    TextSearchMatch,
}

/// The most bytes that a call can return, and the most steps that it can take.
#[derive(Clone, Copy)]
pub struct WorstCase {
    pub bytes: f64,
    pub steps: f64,
}

impl Cost {
    /// Returns about how many nanoseconds a call takes for each byte of ordinary input.
    pub fn usual_work_per_byte(self) -> f64 {
        match self {
            Self::Linear | Self::Padding | Self::OnlyFixedLength => 1.0,
            Self::Quadratic | Self::Arithmetic | Self::Substituting | Self::TextSearchMatch => 4.0,
            Self::Expanding | Self::RegexMatch => 10.0,
            Self::RegexExtract | Self::RegexReplace => 30.0,
            Self::TextSearch => 80.0,
        }
    }

    /// Bounds a call whose `arguments` have at most these `bytes`. Returns `None` if no bound is known for them.
    pub fn worst_case(self, arguments: &[Expr], bytes: &[f64]) -> Option<WorstCase> {
        let all: f64 = bytes.iter().sum();
        let first = bytes.first().copied().unwrap_or(0.0);
        let pairs = (first + 1.0) * (all - first + 1.0);
        let worst = |bytes: f64, steps: f64| Some(WorstCase { bytes, steps });
        let pattern = arguments.get(1).filter(|second| {
            let type_oid = second.type_oid();
            is_text(types::element_type(type_oid).unwrap_or(type_oid))
        });
        match (self, pattern) {
            (Self::Linear, _) | (Self::RegexMatch | Self::RegexExtract, None) => worst(all, all),
            (Self::Expanding, _) => worst(EXPANSION * all, EXPANSION * all),
            (Self::Quadratic, _) => worst(all, pairs),
            (Self::Arithmetic, _) => worst(all, all + pairs / DIGIT_PAIRS_PER_STEP),
            (Self::Substituting, _) => worst(pairs, pairs),
            (Self::Padding, _) => {
                let length = match arguments.get(1) {
                    Some(length) => f64::from(length.constant()??.as_integer()?).abs(),
                    None => 0.0,
                };
                worst(all + length, all + length)
            }
            (Self::OnlyFixedLength, _) => {
                let is_fixed = |argument: &Expr| types::has_fixed_length(argument.type_oid());
                worst(all, all).filter(|_| arguments.iter().all(is_fixed))
            }
            (Self::RegexMatch, Some(&pattern)) => worst(all, first * states(pattern, usize::MAX)?),
            // Finding where a match lies tries each start, and then each split for each group.
            (Self::RegexExtract, Some(&pattern)) => {
                worst(all, first * (first + states(pattern, 1)?))
            }
            (Self::RegexReplace, pattern) => {
                let replacement = bytes.get(2)? + 1.0;
                worst(first * replacement, first * (first + states(*pattern?, 1)?))
            }
            (Self::TextSearch, _) => {
                worst(EXPANSION * all, all * all).filter(|_| has_stock_configuration(arguments))
            }
            (Self::TextSearchMatch, _) => {
                let parses_text = arguments.iter().any(|arg| is_text(arg.type_oid()));
                worst(all, pairs).filter(|_| !parses_text || has_stock_configuration(arguments))
            }
        }
    }
}

/// Bounds the automaton states of a constant pattern, or their sum over a constant array of patterns.
fn states(patterns: Expr, max_groups: usize) -> Option<f64> {
    let Some(constant) = patterns.constant()? else {
        return Some(0.0);
    };
    let patterns = match is_text(constant.type_oid()) {
        true => vec![Some(constant)],
        false => constant.elements(MAX_PATTERNS, patterns.memory())?,
    };
    let states = |pattern: Value| regex::states(&pattern.text_bytes()?, max_groups);
    patterns.into_iter().flatten().map(states).sum()
}

/// Whether a call's text search configuration runs only PostgreSQL's own code. A call can name one only as a constant
/// first argument, since `regconfig` is not an allowed type.
fn has_stock_configuration(arguments: &[Expr]) -> bool {
    let first = || arguments.first()?.constant()?;
    let named = || first()?.as_text_search_configuration();
    fallible::ignoring_errors(|| operation::is_stock_text_search(named())) == Some(true)
}
