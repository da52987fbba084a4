//! Values as numbers, which are quick to search and say how far apart two values are.
//!
//! SAFETY, for this whole file: each datum is read as the type that its value has.

use std::cmp::Ordering;
use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::value::{Comparator, Value};
use crate::pg::base::memory;
use crate::pg::base::memory::MemoryContext;

const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;

/// Measures can be compared among types of the same scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    Number,
    LocalTime,
    ZonedTime,
    OfType(Oid),
}

/// A greater value never gets a smaller number, though it may get the same.
#[derive(Clone, Copy)]
pub struct Measure {
    pub scale: Scale,
    pub number: f64,
}

/// `None` for a type that has no natural number.
pub fn of(value: Value) -> Option<Measure> {
    let word = value.datum().value() as u64;
    let nan_last = |number: f64| {
        if number.is_nan() {
            f64::INFINITY
        } else {
            number
        }
    };
    let time = |time: i64| match time {
        i64::MAX | i64::MIN => time as f64 * f64::INFINITY,
        _ => time as f64,
    };
    let number = match value.type_oid() {
        pg_sys::INT2OID => f64::from(word as i16),
        pg_sys::INT4OID => f64::from(word as i32),
        pg_sys::INT8OID | pg_sys::TIMEOID | pg_sys::MONEYOID => word as i64 as f64,
        pg_sys::OIDOID => f64::from(word as u32),
        pg_sys::FLOAT4OID => nan_last(f64::from(f32::from_bits(word as u32))),
        pg_sys::FLOAT8OID => nan_last(f64::from_bits(word)),
        pg_sys::NUMERICOID => nan_last(unsafe {
            let digits = pg_sys::OidFunctionCall1Coll(
                pg_sys::F_NUMERIC_OUT.into(),
                Oid::INVALID,
                value.datum(),
            );
            CStr::from_ptr(digits.cast_mut_ptr())
                .to_str()
                .ok()?
                .parse()
                .ok()?
        }),
        pg_sys::DATEOID => match word as i32 {
            day @ (i32::MAX | i32::MIN) => f64::from(day) * f64::INFINITY,
            day => f64::from(day) * MICROSECONDS_PER_DAY as f64,
        },
        pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => time(word as i64),
        pg_sys::INTERVALOID => {
            let span = unsafe { &*value.datum().cast_mut_ptr::<pg_sys::Interval>() };
            let days = i128::from(span.month) * 30 + i128::from(span.day);
            (days * i128::from(MICROSECONDS_PER_DAY) + i128::from(span.time)) as f64
        }
        pg_sys::UUIDOID => u64::from_be_bytes(unsafe { *value.datum().cast_mut_ptr() }) as f64,
        _ => return None,
    };
    let scale = match value.type_oid() {
        pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => Scale::Number,
        pg_sys::FLOAT4OID | pg_sys::FLOAT8OID | pg_sys::NUMERICOID => Scale::Number,
        pg_sys::DATEOID | pg_sys::TIMESTAMPOID => Scale::LocalTime,
        pg_sys::TIMESTAMPTZOID => Scale::ZonedTime,
        kind => Scale::OfType(kind),
    };
    Some(Measure { scale, number })
}

/// Whether two such values are equal whenever their measures are.
pub fn is_exact(value: Value, number: f64) -> bool {
    let is_plain = matches!(
        value.type_oid(),
        pg_sys::INT2OID
            | pg_sys::INT4OID
            | pg_sys::INT8OID
            | pg_sys::FLOAT4OID
            | pg_sys::FLOAT8OID
            | pg_sys::DATEOID
            | pg_sys::TIMESTAMPOID
            | pg_sys::TIMESTAMPTZOID
    );
    is_plain && number.abs() < (1u64 << f64::MANTISSA_DIGITS) as f64
}

/// The order of two numbers that have the same measure, in the wider of their types.
pub fn break_tie(value: Value, other: Value) -> Ordering {
    memory::with_current(
        |memory| match as_numeric(value, memory).zip(as_numeric(other, memory)) {
            Some((left, right)) => {
                Comparator::new(pg_sys::F_NUMERIC_CMP.into(), Oid::INVALID).compare(left, right)
            }
            None => is_nan(value).cmp(&is_nan(other)),
        },
    )
}

/// `None` unless the type is exact.
fn as_numeric<'a>(value: Value<'a>, memory: MemoryContext<'a>) -> Option<Value<'a>> {
    let whole = match value.type_oid() {
        pg_sys::NUMERICOID => return Some(value),
        pg_sys::INT8OID => value.datum().value() as i64,
        pg_sys::INT2OID | pg_sys::INT4OID => of(value)?.number as i64,
        _ => return None,
    };
    Some(unsafe {
        Value::new(
            memory.enter(|| pg_sys::int64_to_numeric(whole)).into(),
            pg_sys::NUMERICOID,
        )
    })
}

fn is_nan(value: Value) -> bool {
    match value.type_oid() {
        pg_sys::NUMERICOID => unsafe {
            pg_sys::numeric_is_nan(pg_sys::pg_detoast_datum(value.datum().cast_mut_ptr()).cast())
        },
        pg_sys::FLOAT4OID => f32::from_bits(value.datum().value() as u32).is_nan(),
        pg_sys::FLOAT8OID => f64::from_bits(value.datum().value() as u64).is_nan(),
        _ => false,
    }
}
