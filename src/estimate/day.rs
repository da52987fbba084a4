//! A comparison of `timestamp::date` with a day, as the range of times that it is.

use monom_models::query::{Condition, Op};
use pgrx::pg_sys;

use super::constants::Constants;
use super::left_out::{self, LeftOut};
use super::serving::ServingModel;
use crate::pg::datum::Value;
use crate::store::column::CompareFunction;
use crate::store::dictionary::Constant;

/// `column::date op day`. The column's order compares a time with a day's start in the session's zone.
pub fn condition(
    serving: &ServingModel,
    column: usize,
    op: Op,
    day: Value,
    constants: &mut Constants,
) -> Result<Condition, LeftOut> {
    let order = serving.bound.column(column).order;
    let right = pg_sys::DATEOID;
    let function = order.function(order.input, right).ok_or(left_out::NO_SET)?;
    let next_day = day.next_day().ok_or(left_out::NO_SET)?;
    let mut compare = |op: Op, day: Value| {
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
