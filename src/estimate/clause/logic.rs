//! Builds conditions that follow SQL's three-valued logic. Nothing here reads PostgreSQL's nodes.

use monom_models::query::{Condition, Op};

use super::constants::Constants;
use crate::estimate::fallback::Result;
use crate::store::model::dictionary::Constant;

/// The condition that every row passes.
pub const TRUE: Condition = Condition::And(Vec::new());

pub fn negated_if(is_negated: bool, condition: Condition) -> Condition {
    match is_negated {
        true => condition.negated(),
        false => condition,
    }
}

/// Returns `condition IS TRUE`.
pub fn is_true(condition: Condition) -> Condition {
    Condition::IsTrue(Box::new(condition))
}

/// Returns `condition IS TRUE` or `IS FALSE`, or for `None` `IS UNKNOWN`.
pub fn has_truth_value(condition: Condition, value: Option<bool>) -> Condition {
    let Some(value) = value else {
        let is_false = is_true(condition.clone().negated());
        return Condition::Or(vec![is_true(condition), is_false]).negated();
    };
    is_true(negated_if(!value, condition))
}

/// Returns `column op ANY (array)`, or with `is_all` `op ALL`, given the array's non-NULL `elements`. As in SQL, that
/// is the OR or AND of the comparisons, of which one with a NULL element is unknown.
pub fn quantified<'a>(
    constants: &mut Constants<'a>,
    column: usize,
    op: Op,
    is_all: bool,
    elements: impl Iterator<Item = Constant<'a>>,
    has_null: bool,
) -> Result<Condition> {
    let mut elements = elements.peekable();
    let is_in_list = matches!((op, is_all), (Op::Eq, false) | (Op::Ne, true));
    let mut arms = if is_in_list && elements.peek().is_some() {
        vec![negated_if(is_all, constants.any_of(column, elements)?)]
    } else {
        let compare = |element| constants.compare(column, op, element);
        elements.map(compare).collect::<Result<_>>()?
    };
    arms.extend(has_null.then_some(Condition::Unknown));
    Ok(match is_all {
        true => Condition::And(arms),
        false => Condition::Or(arms),
    })
}

/// Rewrites `time::date op day` as a range of times. `compare` builds a comparison of `time` with a day's start.
pub fn day_range<D>(
    op: Op,
    day: D,
    next_day: D,
    mut compare: impl FnMut(Op, D) -> Result<Condition>,
) -> Result<Condition> {
    Ok(match op {
        Op::Lt | Op::Ge => compare(op, day)?,
        Op::Le => compare(Op::Lt, next_day)?,
        Op::Gt => compare(Op::Ge, next_day)?,
        Op::Eq => Condition::And(vec![compare(Op::Ge, day)?, compare(Op::Lt, next_day)?]),
        Op::Ne => Condition::Or(vec![compare(Op::Lt, day)?, compare(Op::Ge, next_day)?]),
    })
}

#[cfg(test)]
pub mod tests;
