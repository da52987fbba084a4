//! How long a value can become once it is computed with or printed.
//!
//! A `numeric` stores a run of zeros in no space, so a few bytes can stand for 131,072 digits.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::JsonbIteratorToken::{WJB_DONE, WJB_ELEM, WJB_VALUE};
use pgrx::pg_sys::{Datum, Oid, jbvType};

use super::types;
use super::value::Value;
use crate::pg::backend::session;
use crate::pg::base::{memory, varlena};

/// A value that is stored in more bytes than this is too long for any use, so its digits are not counted.
const MAX_INSPECTED_BYTES: usize = 64 << 10;

/// Returns the length of a value's data without inspecting it, which is zero for a type of fixed length.
pub fn stored_bytes(value: Value) -> usize {
    // SAFETY: the lookup takes any type, and a length of -1 means that the value is a varlena.
    unsafe {
        match pg_sys::get_typlen(value.type_oid()) {
            -1 => varlena::length(value.datum()),
            _ => 0,
        }
    }
}

/// Whether the type is `numeric`, `numrange` or `jsonb`, or an array of one of them.
pub fn holds_numerics(type_oid: Oid) -> bool {
    let type_oid = types::element_type(type_oid).unwrap_or(type_oid);
    [pg_sys::NUMERICOID, pg_sys::NUMRANGEOID, pg_sys::JSONBOID].contains(&type_oid)
}

/// Returns the bytes that a value can take in a computation: its detoasted length, and one more for each digit of its
/// numerics. A value that is too long to inspect is not fetched.
pub fn max_bytes(value: Value) -> usize {
    // SAFETY: `typlen` says whether the datum is a varlena or a C string.
    let stored = unsafe {
        match pg_sys::get_typlen(value.type_oid()) {
            typlen @ 0.. => typlen as usize,
            -1 => pg_sys::toast_raw_datum_size(value.datum()) - pg_sys::VARHDRSZ,
            _ => CStr::from_ptr(value.datum().cast_mut_ptr()).count_bytes(),
        }
    };
    match stored <= MAX_INSPECTED_BYTES && holds_numerics(value.type_oid()) {
        true => stored + digits(value),
        false => stored,
    }
}

/// Counts the digits of all the numerics in a value whose type [`holds_numerics`].
pub(in crate::pg) fn digits(value: Value) -> usize {
    match value.type_oid() {
        // SAFETY: the value is a `numeric`.
        pg_sys::NUMERICOID => unsafe { numeric_digits(value.datum()) },
        // SAFETY: the value is a `jsonb`.
        pg_sys::JSONBOID => unsafe { jsonb_digits(value.datum()) },
        pg_sys::NUMRANGEOID => {
            session::check_for_interrupts();
            // SAFETY: the value is a range.
            unsafe { value.print_with(pg_sys::F_RANGE_OUT) }.count_bytes()
        }
        _ => memory::with_current(|memory| {
            let elements = value.elements(usize::MAX, memory).unwrap_or_default();
            elements.into_iter().flatten().map(digits).sum()
        }),
    }
}

/// Counts a number's digits from its binary format, which starts with four 16-bit fields. The second is the weight of
/// the first group of four digits, and the fourth is the number of digits after the point.
///
/// # Safety
/// `numeric` must be a `numeric`.
unsafe fn numeric_digits(numeric: Datum) -> usize {
    let send = pg_sys::F_NUMERIC_SEND.into();
    // SAFETY: `numeric_send` returns a bytea, which is read at once.
    let sent = unsafe { varlena::bytes(pg_sys::OidSendFunctionCall(send, numeric).into()) };
    let field = |index: usize| i16::from_be_bytes([sent[2 * index], sent[2 * index + 1]]).max(0);
    4 * (field(1) as usize + 1) + field(3) as usize
}

/// # Safety
/// `jsonb` must be a `jsonb`.
unsafe fn jsonb_digits(jsonb: Datum) -> usize {
    let (mut value, mut digits) = (pg_sys::JsonbValue::default(), 0);
    // SAFETY: the iterator gets a detoasted document, and a value's union is read by its tag.
    unsafe {
        let jsonb = pg_sys::pg_detoast_datum(jsonb.cast_mut_ptr()).cast::<pg_sys::Jsonb>();
        let mut iterator = pg_sys::JsonbIteratorInit(&raw mut (*jsonb).root);
        loop {
            match pg_sys::JsonbIteratorNext(&mut iterator, &mut value, false) {
                WJB_DONE => return digits,
                WJB_VALUE | WJB_ELEM if value.type_ == jbvType::jbvNumeric => {
                    digits += numeric_digits(value.val.numeric.into());
                }
                _ => {}
            }
        }
    }
}
