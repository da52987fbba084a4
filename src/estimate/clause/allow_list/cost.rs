//! The most that one call can cost, from the most that its arguments can hold.

use super::regex;
use crate::pg::backend::fallible;
use crate::pg::catalog::value::is_text;
use crate::pg::catalog::{Value, types};
use crate::pg::nodes::{Expr, operation};

/// What a value of a fixed-length type can take when it is printed.
pub const FIXED_LENGTH_BYTES: f64 = 32.0;
/// Quoting, escaping and formatting make a text at most about this many times longer.
const EXPANSION: f64 = 12.0;
/// `numeric` multiplies and divides four digits at a time on each side.
const DIGIT_PAIRS_PER_STEP: f64 = 16.0;
/// The regular expressions that PostgreSQL keeps compiled. More would be compiled again for each value.
const MAX_PATTERNS: usize = 16;

/// How a call's work and result grow with the lengths of its arguments.
#[derive(Clone, Copy)]
pub enum Cost {
    /// It reads each argument about once, and the result is no longer than all of them.
    Linear,
    /// It is linear, and the result may be several times longer.
    Expanding,
    /// It may compare each part of the first argument with each part of the others.
    Quadratic,
    /// Long multiplication or division.
    Arithmetic,
    /// It may put a copy of the other arguments at each place in the first.
    Substituting,
    /// A second argument, which must be a constant, gives a length or a scale.
    Padding,
    /// It is allowed only on types of fixed length. On `numeric`, no argument's length bounds its work.
    OnlyFixedLength,
    /// It tests its first argument by a regular expression, if its second is a text.
    RegexMatch,
    /// It also finds where the match lies.
    RegexExtract,
    /// It puts its third argument in the place of each match.
    RegexReplace,
    /// It parses a text by a text search configuration.
    TextSearch,
    /// `@@`, which first parses any argument that is a plain text.
    TextSearchMatch,
}

/// The most that a value can hold, and the most steps that computing it from its arguments can take.
#[derive(Clone, Copy)]
pub struct Worst {
    pub bytes: f64,
    pub steps: f64,
}

impl Cost {
    /// `bytes` has the most that each of the `arguments` can hold. `None` if there is no bound for these.
    pub fn worst(self, arguments: &[Expr], bytes: &[f64]) -> Option<Worst> {
        let all: f64 = bytes.iter().sum();
        let first = bytes.first().copied().unwrap_or(0.0);
        let pairs = (first + 1.0) * (all - first + 1.0);
        let worst = |bytes: f64, steps: f64| Some(Worst { bytes, steps });
        let pattern = arguments.get(1).filter(|second| {
            let kind = second.type_oid();
            is_text(types::element_type(kind).unwrap_or(kind))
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
                let parses_text = arguments
                    .iter()
                    .any(|argument| is_text(argument.type_oid()));
                worst(all, pairs).filter(|_| !parses_text || has_stock_configuration(arguments))
            }
        }
    }
}

/// The states of a constant pattern's automaton, or of those in a constant list of patterns.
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

/// A configuration can only be given as a constant first argument, since its type is not on the list.
fn has_stock_configuration(arguments: &[Expr]) -> bool {
    let named = || {
        arguments
            .first()?
            .constant()??
            .as_text_search_configuration()
    };
    fallible::ignoring_errors(|| operation::is_stock_text_search(named())) == Some(true)
}
