//! Values of variable length: texts, byte strings and arrays.

use std::borrow::Cow;

use pgrx::pg_sys;
use pgrx::pg_sys::{Datum, Oid};

/// # Safety
/// `value` must have variable length, and it and the current memory context must outlive `'a`.
pub(in crate::pg) unsafe fn bytes<'a>(value: Datum) -> &'a [u8] {
    // SAFETY: the caller's promise.
    unsafe {
        let mut stored = value.cast_mut_ptr::<pg_sys::varlena>();
        let is_plain = pgrx::varatt_is_1b(stored) || pgrx::varatt_is_4b_u(stored);
        if pgrx::varatt_is_1b_e(stored) || !is_plain {
            stored = pg_sys::pg_detoast_datum_packed(stored);
        }
        pgrx::varlena_to_byte_slice(stored)
    }
}

/// Returns the same bytes as [`bytes`], in a form that does not depend on the current memory context.
///
/// # Safety
/// `value` must have variable length, and must outlive `'a`.
pub(in crate::pg) unsafe fn detoasted<'a>(value: Datum) -> Cow<'a, [u8]> {
    // SAFETY: the caller's promise. The bytes of a value that had to be detoasted are copied at once.
    unsafe {
        match length(value) {
            usize::MAX => Cow::Owned(bytes(value).to_vec()),
            _ => Cow::Borrowed(pgrx::varlena_to_byte_slice(value.cast_mut_ptr())),
        }
    }
}

/// With its header. The most there is for one that is compressed or kept elsewhere.
///
/// # Safety
/// `value` must have variable length.
pub(in crate::pg) unsafe fn length(value: Datum) -> usize {
    let stored = value.cast_mut_ptr::<pg_sys::varlena>();
    // SAFETY: the caller's promise.
    unsafe {
        let is_plain = pgrx::varatt_is_1b(stored) || pgrx::varatt_is_4b_u(stored);
        if is_plain && !pgrx::varatt_is_1b_e(stored) {
            pgrx::varsize_any(stored)
        } else {
            usize::MAX
        }
    }
}

/// A text or a bytea in the current memory context.
pub(in crate::pg) fn new(bytes: &[u8]) -> Datum {
    // SAFETY: copies that many bytes behind a new header, whatever they are.
    unsafe { pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as i32) }.into()
}

pub(in crate::pg) struct Array {
    pub element_type: Oid,
    /// `None` is NULL.
    pub elements: Vec<Option<Datum>>,
}

/// # Safety
/// `array` must be an array.
pub(in crate::pg) unsafe fn array(array: Datum) -> Array {
    // SAFETY: `deconstruct_array` fills `count` values and flags.
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast::<pg_sys::ArrayType>();
        let element_type = (*array).elemtype;
        let (mut length, mut by_value, mut align) = (0, false, 0);
        pg_sys::get_typlenbyvalalign(element_type, &mut length, &mut by_value, &mut align);
        let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        pg_sys::deconstruct_array(
            array,
            element_type,
            length.into(),
            by_value,
            align,
            &mut values,
            &mut nulls,
            &mut count,
        );
        let elements = (0..count as usize)
            .map(|at| (!*nulls.add(at)).then(|| *values.add(at)))
            .collect();
        Array {
            element_type,
            elements,
        }
    }
}
