//! Values as floating-point numbers, which are quick to search and say how far apart two values are.
//! PostgreSQL's `convert_to_scalar` does the same in order to interpolate within a histogram's bucket.

use std::cmp::Ordering;

use pgrx::pg_sys;
use pgrx::pg_sys::{
    DATEOID, FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, INTERVALOID, MONEYOID, NUMERICOID,
    OIDOID, Oid, TIMEOID, TIMESTAMPOID, TIMESTAMPTZOID, UUIDOID,
};

use super::comparator::with_comparator;
use super::value::Value;
use crate::pg::base::memory;
use crate::pg::base::memory::MemoryContext;

const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;

/// A group of types whose measures can be compared with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    Number,
    LocalTime,
    ZonedTime,
    OfType(Oid),
}

/// A value as a number. A greater value never gets a smaller number, though it may get the same.
#[derive(Clone, Copy)]
pub struct Measure {
    pub scale: Scale,
    pub number: f64,
}

/// Measures a value, or returns `None` if its type has no numeric form. NaN sorts last, and so counts as infinity.
pub fn of(value: Value) -> Option<Measure> {
    let word = value.datum().value() as u64;
    let mut number = match value.type_oid() {
        INT2OID => f64::from(word as i16),
        INT4OID => f64::from(word as i32),
        INT8OID | TIMEOID | MONEYOID => word as i64 as f64,
        OIDOID => f64::from(word as u32),
        FLOAT4OID => f64::from(f32::from_bits(word as u32)),
        FLOAT8OID => f64::from_bits(word),
        NUMERICOID => {
            // SAFETY: the value is a `numeric`, and its text is read at once.
            let printed = unsafe { value.print_with(pg_sys::F_NUMERIC_OUT) };
            printed.to_str().ok()?.parse().ok()?
        }
        DATEOID => match word as i32 {
            day @ (i32::MAX | i32::MIN) => f64::from(day) * f64::INFINITY,
            day => f64::from(day) * MICROSECONDS_PER_DAY as f64,
        },
        TIMESTAMPOID | TIMESTAMPTZOID => match word as i64 {
            time @ (i64::MAX | i64::MIN) => time as f64 * f64::INFINITY,
            time => time as f64,
        },
        INTERVALOID => {
            // SAFETY: an interval's datum points to this struct.
            let span = unsafe { &*value.datum().cast_mut_ptr::<pg_sys::Interval>() };
            let days = i128::from(span.month) * 30 + i128::from(span.day);
            (days * i128::from(MICROSECONDS_PER_DAY) + i128::from(span.time)) as f64
        }
        // SAFETY: a UUID's datum points to 16 bytes, of which this reads the first eight.
        UUIDOID => u64::from_be_bytes(unsafe { *value.datum().cast_mut_ptr() }) as f64,
        _ => return None,
    };
    let scale = match value.type_oid() {
        INT2OID | INT4OID | INT8OID | FLOAT4OID | FLOAT8OID | NUMERICOID => Scale::Number,
        DATEOID | TIMESTAMPOID => Scale::LocalTime,
        TIMESTAMPTZOID => Scale::ZonedTime,
        type_oid => Scale::OfType(type_oid),
    };
    if number.is_nan() {
        number = f64::INFINITY;
    }
    Some(Measure { scale, number })
}

/// Whether `number`, the measure of `value`, was not rounded, so that two such values are equal if their measures are.
pub fn is_exact(value: Value, number: f64) -> bool {
    let type_oid = value.type_oid();
    let is_binary = matches!(
        type_oid,
        INT2OID | INT4OID | INT8OID | FLOAT4OID | FLOAT8OID
    );
    let is_time = matches!(type_oid, DATEOID | TIMESTAMPOID | TIMESTAMPTZOID);
    (is_binary || is_time) && number.abs() < (1u64 << f64::MANTISSA_DIGITS) as f64
}

/// Orders two numbers that have the same measure: as `numeric` if both have exact types, and otherwise with NaN last.
pub fn break_tie(left: Value, right: Value) -> Ordering {
    memory::with_current(|memory| {
        let Some((left, right)) = as_numeric(left, memory).zip(as_numeric(right, memory)) else {
            return is_nan(left).cmp(&is_nan(right));
        };
        let numeric_cmp = pg_sys::F_NUMERIC_CMP.into();
        with_comparator(numeric_cmp, Oid::INVALID, |compare| compare(left, right))
    })
}

/// Converts an integer or a `numeric` to `numeric`.
fn as_numeric<'a>(value: Value<'a>, memory: MemoryContext<'a>) -> Option<Value<'a>> {
    let integer = match value.type_oid() {
        NUMERICOID => return Some(value),
        INT8OID => value.datum().value() as i64,
        INT2OID | INT4OID => of(value)?.number as i64,
        _ => return None,
    };
    // SAFETY: the new `numeric` is in `memory`.
    let numeric = || unsafe { Value::new(pg_sys::int64_to_numeric(integer).into(), NUMERICOID) };
    Some(memory.enter(numeric))
}

fn is_nan(value: Value) -> bool {
    match value.type_oid() {
        // SAFETY: the value is a `numeric`, and is detoasted first.
        NUMERICOID => unsafe {
            pg_sys::numeric_is_nan(pg_sys::pg_detoast_datum(value.datum().cast_mut_ptr()).cast())
        },
        FLOAT4OID => f32::from_bits(value.datum().value() as u32).is_nan(),
        FLOAT8OID => f64::from_bits(value.datum().value() as u64).is_nan(),
        _ => false,
    }
}
