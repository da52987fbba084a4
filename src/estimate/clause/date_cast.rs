//! A comparison of `timestamp::date` with a day, as the range of times that it is.

use monom_models::query::{Condition, Op};
use pgrx::pg_sys;

use super::constants::Constants;
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::Value;
use crate::store::model::column::CompareFunction;
use crate::store::model::dictionary::Constant;

/// `column::date op day`. The column's order compares a time with a day's start in the session's zone.
pub fn condition<'a>(
    serving: &ServingModel,
    column: usize,
    op: Op,
    day: Value<'a>,
    constants: &mut Constants<'a>,
) -> Result<Condition, Fallback> {
    let order = serving.bound.column(column).order;
    let right = pg_sys::DATEOID;
    let function = order
        .compare_function(order.input_type, right)
        .ok_or(Fallback::NotAComparison)?;
    let next_day = day.next_day().ok_or(Fallback::NotAComparison)?;
    let mut compare = |op: Op, day: Value<'a>| {
        let comparison = CompareFunction { function, right };
        constants.compare(column, op, Constant::new(day, Some(comparison)))
    };
    Ok(match op {
        Op::Lt | Op::Ge => compare(op, day)?,
        Op::Le => compare(Op::Lt, next_day)?,
        Op::Gt => compare(Op::Ge, next_day)?,
        Op::Eq => Condition::And(vec![compare(Op::Ge, day)?, compare(Op::Lt, next_day)?]),
        Op::Ne => Condition::Or(vec![compare(Op::Lt, day)?, compare(Op::Ge, next_day)?]),
    })
}
