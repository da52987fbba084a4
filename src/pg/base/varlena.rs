//! Varlena values, whose length varies: texts, byte strings and arrays.

use std::borrow::Cow;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, Oid, deconstruct_array};

/// Whether a value can be read in place, being neither compressed nor stored out of line.
///
/// # Safety
/// `value` must be a varlena.
unsafe fn is_plain(value: Datum) -> bool {
    let header = value.cast_mut_ptr();
    // SAFETY: each test reads the first byte, which every varlena has.
    unsafe {
        pgrx::varatt_is_4b_u(header) || pgrx::varatt_is_1b(header) && !pgrx::varatt_is_1b_e(header)
    }
}

/// Returns a value's bytes, without the header. A toasted value is detoasted into the current memory context.
///
/// # Safety
/// `value` must be a varlena, and it and the current memory context must outlive `'a`.
pub unsafe fn bytes<'a>(value: Datum) -> &'a [u8] {
    let mut stored = value.cast_mut_ptr();
    // SAFETY: the slice is of a plain value, the caller's or its detoasted copy, and both outlive `'a`.
    unsafe {
        if !is_plain(value) {
            stored = pg_sys::pg_detoast_datum_packed(stored);
        }
        pgrx::varlena_to_byte_slice(stored)
    }
}

/// Returns the same bytes as [`bytes()`], in a form that does not depend on the current memory context.
///
/// # Safety
/// `value` must be a varlena, and must outlive `'a`.
pub unsafe fn detoasted<'a>(value: Datum) -> Cow<'a, [u8]> {
    // SAFETY: a plain value is borrowed in place, and a detoasted one is copied at once.
    unsafe {
        match is_plain(value) {
            true => Cow::Borrowed(pgrx::varlena_to_byte_slice(value.cast_mut_ptr())),
            false => Cow::Owned(bytes(value).to_vec()),
        }
    }
}

/// Returns a value's size with its header, or `usize::MAX` if it is compressed or stored out of line.
///
/// # Safety
/// `value` must be a varlena.
pub unsafe fn length(value: Datum) -> usize {
    // SAFETY: reads only the varlena's header.
    let size = unsafe { is_plain(value).then(|| pgrx::varsize_any(value.cast_mut_ptr())) };
    size.unwrap_or(usize::MAX)
}

/// Makes a text or a bytea in the current memory context.
pub fn new(bytes: &[u8]) -> Datum {
    // SAFETY: copies the slice behind a new header, without interpreting it.
    unsafe { pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as i32) }.into()
}

pub struct Array {
    pub element_type: Oid,
    /// The elements in storage order, with `None` for NULL.
    pub elements: Vec<Option<Datum>>,
}

/// Deconstructs an array. Elements passed by reference point into it, or into the current memory context.
///
/// # Safety
/// `array` must be an array.
pub unsafe fn array(array: Datum) -> Array {
    let (mut typlen, mut byval, mut align) = (0, false, 0);
    let (mut values, mut nulls, mut count) = (null_mut(), null_mut(), 0);
    // SAFETY: the element type is the array's own, and `deconstruct_array` fills in `count` values and null flags.
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let elemtype = (*array).elemtype;
        pg_sys::get_typlenbyvalalign(elemtype, &mut typlen, &mut byval, &mut align);
        let (typlen, values, nulls, count) = (typlen.into(), &mut values, &mut nulls, &mut count);
        deconstruct_array(array, elemtype, typlen, byval, align, values, nulls, count);
        let element = |index| (!*nulls.add(index)).then(|| *values.add(index));
        Array {
            element_type: elemtype,
            elements: (0..*count as usize).map(element).collect(),
        }
    }
}
