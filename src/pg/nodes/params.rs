//! What a client sent for a statement: its text and its parameters' values.
//!
//! SAFETY, for this whole file: both last as long as the hook that they are handed to.

use std::ffi::{CStr, CString, c_char};
use std::hash::Hasher;
use std::marker::PhantomData;

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use super::expr::Expr;
use crate::pg::base::{text, varlena};
use crate::pg::catalog::types::base_type;
use crate::pg::catalog::value::Value;

/// No more of a text is read, nor of a value, nor more parameters.
const MOST_TEXT_BYTES: usize = 64 << 10;
const MOST_VALUE_BYTES: usize = 256;
const MOST_PARAMETERS: i32 = 256;

#[derive(Clone, Copy)]
pub struct SourceText<'a> {
    lifetime: PhantomData<&'a CStr>,
    whole: *const c_char,
    start: usize,
    length: usize,
}

/// A `ParamListInfo`, which may be null.
#[derive(Clone, Copy)]
pub struct Params<'a>(
    pg_sys::ParamListInfo,
    PhantomData<&'a pg_sys::ParamListInfoData>,
);

impl<'a> SourceText<'a> {
    /// PostgreSQL gives a negative `start` if it does not know it, and no `length` for all the rest.
    ///
    /// # Safety
    /// `whole` must be null or a C string that lives for `'a`.
    pub(in crate::pg) unsafe fn new(whole: *const c_char, start: i32, length: i32) -> Self {
        let known = (start >= 0 && length > 0).then_some(length as usize);
        Self {
            lifetime: PhantomData,
            whole,
            start: start.max(0) as usize,
            length: known.unwrap_or(usize::MAX).min(MOST_TEXT_BYTES),
        }
    }

    /// In the database's encoding. It may hold other statements too, if this one is inside an EXPLAIN.
    pub fn bytes(self) -> &'a [u8] {
        if self.whole.is_null() {
            return &[];
        }
        let length = unsafe { libc::strnlen(self.whole, self.start + self.length) };
        let known = unsafe { std::slice::from_raw_parts(self.whole.cast(), length) };
        known.get(self.start..).unwrap_or_default()
    }

    /// With a question mark for any byte that is no character.
    pub fn read(self) -> String {
        let terminated = CString::new(self.bytes()).unwrap_or_default();
        text::from_server(&terminated).replace(text::is_untranslatable, "?")
    }
}

impl<'a> Params<'a> {
    pub const NONE: Self = Self(std::ptr::null_mut(), PhantomData);

    /// # Safety
    /// `raw` must be null or a list that lives for `'a`, with its values.
    pub(in crate::pg) unsafe fn from_raw(raw: pg_sys::ParamListInfo) -> Self {
        Self(raw, PhantomData)
    }

    /// `None` for NULL, and for a value that could be had only by running something.
    fn value(self, number: i32) -> Option<Value<'a>> {
        let list = unsafe { self.0.as_ref() }?;
        (1..=list.numParams).contains(&number).then_some(())?;
        let mut room = pg_sys::ParamExternData::default();
        let parameter = unsafe {
            match list.paramFetch {
                Some(fetch) => {
                    let room = &raw mut room;
                    *pg_sys::ffi::pg_guard_ffi_boundary(|| fetch(self.0, number, true, room))
                }
                None => *list.params.as_ptr().add(number as usize - 1),
            }
        };
        (parameter.ptype != Oid::INVALID && !parameter.isnull)
            .then(|| unsafe { Value::new(parameter.value, base_type(parameter.ptype)) })
    }

    /// That of a constant or a parameter.
    pub fn value_of(self, expression: Expr<'a>) -> Option<Value<'a>> {
        let expression = expression.strip_relabel();
        if expression.tag() != NodeTag::T_Param {
            return expression.constant()?;
        }
        let parameter = unsafe { expression.cast_unchecked::<pg_sys::Param>() };
        (parameter.paramkind == pg_sys::ParamKind::PARAM_EXTERN).then_some(())?;
        self.value(parameter.paramid)
    }

    /// Other values all but surely give another hash, and the same ones mostly the same.
    pub fn hash(self, hasher: &mut impl Hasher) {
        let count = unsafe { self.0.as_ref() }.map_or(0, |list| list.numParams);
        for number in 1..=count.min(MOST_PARAMETERS) {
            let Some(value) = self.value(number) else {
                continue;
            };
            hasher.write_i32(number);
            match stored_bytes(value) {
                Some(bytes) => hasher.write(bytes),
                None => hasher.write_usize(value.datum().value()),
            }
        }
    }
}

/// What it points to. `None` if it is all in its datum, or is kept elsewhere.
fn stored_bytes<'a>(value: Value<'a>) -> Option<&'a [u8]> {
    let (mut length, mut is_by_value) = (0, false);
    unsafe {
        pg_sys::get_typlenbyval(value.type_oid(), &mut length, &mut is_by_value);
        let start = value.datum().cast_mut_ptr::<u8>();
        let length = match length {
            _ if is_by_value => return None,
            -1 if !pgrx::varatt_is_1b_e(start.cast()) => pgrx::varsize_any(start.cast()),
            length => usize::try_from(length).ok()?,
        };
        Some(std::slice::from_raw_parts(start, length))
    }
}

pub(in crate::pg) fn is_short(value: Value) -> bool {
    unsafe {
        match pg_sys::get_typlen(value.type_oid()) {
            -1 => varlena::length(value.datum()) <= MOST_VALUE_BYTES,
            length => length > 0,
        }
    }
}

/// As any session reads it back. `None` if it is long, or of a type that few filters have.
pub fn print_value(value: Value) -> Option<String> {
    use pg_sys::*;
    const PLAIN: [Oid; 12] = [
        BOOLOID, INT2OID, INT4OID, INT8OID, FLOAT4OID, FLOAT8OID, NUMERICOID, TEXTOID, VARCHAROID,
        BPCHAROID, UUIDOID, TIMEOID,
    ];
    const DATED: [Oid; 3] = [DATEOID, TIMESTAMPOID, TIMESTAMPTZOID];
    unsafe {
        let element = match get_element_type(value.type_oid()) {
            Oid::INVALID => value.type_oid(),
            element => element,
        };
        let is_known = PLAIN.contains(&element)
            || (DATED.contains(&element) && DateStyle == USE_ISO_DATES as i32)
            || type_is_enum(element);
        (is_known && is_short(value)).then_some(())?;
        let mut output = Oid::INVALID;
        getTypeOutputInfo(value.type_oid(), &mut output, &mut false);
        crate::pg::base::text::from_server_pointer(OidOutputFunctionCall(output, value.datum()))
    }
}
