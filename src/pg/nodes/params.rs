//! What a client sent for a statement: its text and its parameters' values.
//!
//! SAFETY, for this whole file: both last as long as the hook that they are handed to.

use std::ffi::{CString, c_char};
use std::hash::Hasher;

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
pub struct SourceText {
    whole: *const c_char,
    start: usize,
    length: usize,
}

/// A `ParamListInfo`, which may be null.
#[derive(Clone, Copy)]
pub struct Arguments(pub(in crate::pg) pg_sys::ParamListInfo);

impl SourceText {
    /// PostgreSQL gives a negative `start` if it does not know it, and no `length` for all the rest.
    pub(in crate::pg) fn new(whole: *const c_char, start: i32, length: i32) -> Self {
        let known = (start >= 0 && length > 0).then_some(length as usize);
        Self {
            whole,
            start: start.max(0) as usize,
            length: known.unwrap_or(usize::MAX).min(MOST_TEXT_BYTES),
        }
    }

    /// In the database's encoding. It may hold other statements too, if this one is inside an EXPLAIN.
    pub fn bytes<'a>(self) -> &'a [u8] {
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
        text::from_server(&terminated).replace(text::is_no_character, "?")
    }
}

impl Arguments {
    pub const NONE: Self = Self(std::ptr::null_mut());

    /// `None` for NULL, and for a value that could be had only by running something.
    fn value(self, number: i32) -> Option<Value> {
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
        (parameter.ptype != Oid::INVALID && !parameter.isnull).then(|| Value {
            datum: parameter.value,
            kind: base_type(parameter.ptype),
        })
    }

    /// That of a constant or a parameter.
    pub fn value_of(self, expression: Expr) -> Option<Value> {
        let expression = expression.stripped();
        if expression.tag() != NodeTag::T_Param {
            return expression.constant()?;
        }
        let parameter = unsafe { expression.read::<pg_sys::Param>() };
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
            match value.stored_bytes() {
                Some(bytes) => hasher.write(bytes),
                None => hasher.write_usize(value.datum.value()),
            }
        }
    }
}

impl Value {
    /// What it points to. `None` if it is all in its datum, or is kept elsewhere.
    fn stored_bytes<'a>(self) -> Option<&'a [u8]> {
        let (mut length, mut is_by_value) = (0, false);
        unsafe {
            pg_sys::get_typlenbyval(self.kind, &mut length, &mut is_by_value);
            let start = self.datum.cast_mut_ptr::<u8>();
            let length = match length {
                _ if is_by_value => return None,
                -1 if !pgrx::varatt_is_1b_e(start.cast()) => pgrx::varsize_any(start.cast()),
                length => usize::try_from(length).ok()?,
            };
            Some(std::slice::from_raw_parts(start, length))
        }
    }

    pub(in crate::pg) fn is_short(self) -> bool {
        unsafe {
            match pg_sys::get_typlen(self.kind) {
                -1 => varlena::length(self.datum) <= MOST_VALUE_BYTES,
                length => length > 0,
            }
        }
    }

    /// As any session reads it back. `None` if it is long, or of a type that few filters have.
    pub fn printed(self) -> Option<String> {
        use pg_sys::*;
        const PLAIN: [Oid; 12] = [
            BOOLOID, INT2OID, INT4OID, INT8OID, FLOAT4OID, FLOAT8OID, NUMERICOID, TEXTOID,
            VARCHAROID, BPCHAROID, UUIDOID, TIMEOID,
        ];
        const DATED: [Oid; 3] = [DATEOID, TIMESTAMPOID, TIMESTAMPTZOID];
        unsafe {
            let element = match get_element_type(self.kind) {
                Oid::INVALID => self.kind,
                element => element,
            };
            let is_known = PLAIN.contains(&element)
                || (DATED.contains(&element) && DateStyle == USE_ISO_DATES as i32)
                || type_is_enum(element);
            (is_known && self.is_short()).then_some(())?;
            let mut output = Oid::INVALID;
            getTypeOutputInfo(self.kind, &mut output, &mut false);
            crate::pg::base::text::owned(OidOutputFunctionCall(output, self.datum))
        }
    }
}
