//! How long a value can become once it is computed with or printed.
//!
//! A `numeric` stores a run of zeros in no space, so a few bytes can stand for 131,072 digits.
//!
//! SAFETY, for this whole file: each value is read as the type that it has.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::{Datum, JsonbIteratorToken, Oid, jbvType};

use super::types;
use super::value::Value;
use crate::pg::backend::session;
use crate::pg::base::{memory, varlena};

/// A value that is stored in more bytes than this is too long for any use, and is not looked into.
const MAX_INSPECTED_BYTES: usize = 64 << 10;

pub fn holds_numerics(kind: Oid) -> bool {
    let kind = types::element_type(kind).unwrap_or(kind);
    [pg_sys::NUMERICOID, pg_sys::NUMRANGEOID, pg_sys::JSONBOID].contains(&kind)
}

/// Counts the digits by the binary format, which starts with four 16-bit fields. The second is the weight
/// of the first group of four digits, and the fourth is the number of digits after the point.
unsafe fn numeric_digits(numeric: Datum) -> usize {
    let sent = unsafe {
        varlena::bytes(pg_sys::OidSendFunctionCall(pg_sys::F_NUMERIC_SEND.into(), numeric).into())
    };
    let field = |at: usize| i16::from_be_bytes([sent[2 * at], sent[2 * at + 1]]).max(0) as usize;
    4 * (field(1) + 1) + field(3)
}

unsafe fn jsonb_digits(jsonb: Datum) -> usize {
    unsafe {
        let jsonb = pg_sys::pg_detoast_datum(jsonb.cast_mut_ptr()).cast::<pg_sys::Jsonb>();
        let mut iterator = pg_sys::JsonbIteratorInit(&raw mut (*jsonb).root);
        let (mut value, mut digits) = (pg_sys::JsonbValue::default(), 0);
        loop {
            match pg_sys::JsonbIteratorNext(&mut iterator, &mut value, false) {
                JsonbIteratorToken::WJB_DONE => return digits,
                JsonbIteratorToken::WJB_VALUE | JsonbIteratorToken::WJB_ELEM
                    if value.type_ == jbvType::jbvNumeric =>
                {
                    digits += numeric_digits(value.val.numeric.into());
                }
                _ => {}
            }
        }
    }
}

/// The bytes that it can take in a computation: its length once it is fetched and decompressed, and one
/// more for each digit of its numerics.
pub fn max_bytes(value: Value) -> usize {
    let stored = unsafe {
        match pg_sys::get_typlen(value.type_oid()) {
            length @ 0.. => length as usize,
            -1 => pg_sys::toast_raw_datum_size(value.datum()) - pg_sys::VARHDRSZ,
            _ => CStr::from_ptr(value.datum().cast_mut_ptr()).count_bytes(),
        }
    };
    match stored <= MAX_INSPECTED_BYTES && holds_numerics(value.type_oid()) {
        true => stored + digits(value),
        false => stored,
    }
}

/// The digits of all the numerics in a value whose type [`holds_numerics`].
pub(in crate::pg) fn digits(value: Value) -> usize {
    match value.type_oid() {
        pg_sys::NUMERICOID => unsafe { numeric_digits(value.datum()) },
        pg_sys::JSONBOID => unsafe { jsonb_digits(value.datum()) },
        pg_sys::NUMRANGEOID => unsafe {
            session::check_for_interrupts();
            let printed = pg_sys::OidOutputFunctionCall(pg_sys::F_RANGE_OUT.into(), value.datum());
            CStr::from_ptr(printed).count_bytes()
        },
        _ => memory::with_current(|memory| {
            let elements = value
                .elements(usize::MAX, memory)
                .into_iter()
                .flatten()
                .flatten();
            elements.map(digits).sum()
        }),
    }
}
