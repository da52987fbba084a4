//! What a client sent for a statement: its source text and the values of its parameters.

use std::ffi::{CStr, CString, c_char};
use std::hash::Hasher;
use std::marker::PhantomData;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Oid, ParamListInfo};

use super::expr::Expr;
use crate::pg::base::{text, varlena};
use crate::pg::catalog::types::base_type;
use crate::pg::catalog::value::Value;

/// The longest value that is printed, or kept in an expression.
const MAX_VALUE_BYTES: usize = 256;
const MAX_HASHED_PARAMS: i32 = 256;

/// One statement's part of a query string, which may hold several.
#[derive(Clone, Copy)]
pub struct SourceText<'a> {
    lifetime: PhantomData<&'a CStr>,
    whole: *const c_char,
    start: usize,
    length: usize,
}

/// The values of a statement's parameters: a `ParamListInfo`, which may be null.
#[derive(Clone, Copy)]
pub struct Params<'a>(ParamListInfo, PhantomData<&'a pg_sys::ParamListInfoData>);

impl<'a> SourceText<'a> {
    /// Takes `stmt_location`, which is negative if unknown, and `stmt_len`, which is zero for the rest of the string.
    ///
    /// # Safety
    /// `whole` must be null or a C string that lives for `'a`.
    pub(in crate::pg) unsafe fn new(whole: *const c_char, start: i32, length: i32) -> Self {
        let known = (start >= 0 && length > 0).then_some(length as usize);
        Self {
            lifetime: PhantomData,
            whole,
            start: start.max(0) as usize,
            length: known.unwrap_or(i32::MAX as usize),
        }
    }

    /// Returns the text in the database's encoding. For a statement inside EXPLAIN, it may hold other statements too.
    pub fn bytes(self) -> &'a [u8] {
        if self.whole.is_null() {
            return &[];
        }
        // SAFETY: `whole` is a C string that lives for `'a`, and `strnlen` stops at its end.
        let prefix = unsafe {
            let length = libc::strnlen(self.whole, self.start + self.length);
            std::slice::from_raw_parts(self.whole.cast(), length)
        };
        prefix.get(self.start..).unwrap_or_default()
    }

    /// Returns the text in UTF-8, with a question mark for each byte that cannot be converted.
    pub fn read(self) -> String {
        let terminated = CString::new(self.bytes()).unwrap_or_default();
        text::from_server(&terminated).replace(text::is_untranslatable, "?")
    }
}

impl<'a> Params<'a> {
    pub const NONE: Self = Self(std::ptr::null_mut(), PhantomData);

    /// # Safety
    /// `raw` must be null or a list that lives for `'a`, with its values.
    pub(in crate::pg) unsafe fn from_raw(raw: ParamListInfo) -> Self {
        Self(raw, PhantomData)
    }

    /// Whether there are no values, as when a generic plan is made.
    pub fn is_empty(self) -> bool {
        self.count() == 0
    }

    fn count(self) -> i32 {
        // SAFETY: the list is null or alive, as promised to `from_raw`.
        unsafe { self.0.as_ref() }.map_or(0, |list| list.numParams)
    }

    /// Returns the value of `$id`, unless it is NULL or could be fetched only by running something.
    fn value(self, id: i32) -> Option<Value<'a>> {
        if !(1..=self.count()).contains(&id) {
            return None;
        }
        let mut workspace = pg_sys::ParamExternData::default();
        // SAFETY: the list has this parameter. A fetch hook returns a pointer to it, possibly into `workspace`.
        let param = unsafe {
            match (*self.0).paramFetch {
                Some(fetch) => {
                    *pg_guard_ffi_boundary(|| fetch(self.0, id, true, &raw mut workspace))
                }
                None => *(*self.0).params.as_ptr().add(id as usize - 1),
            }
        };
        // SAFETY: a parameter that has a type and is not NULL holds a value of that type, which lives for `'a`.
        let value = || unsafe { Value::new(param.value, base_type(param.ptype)) };
        (param.ptype != Oid::INVALID && !param.isnull).then(value)
    }

    /// Returns the value of a constant or of a client's parameter, unless it is NULL.
    pub fn value_of(self, expr: Expr<'a>) -> Option<Value<'a>> {
        match expr.strip_relabel().cast::<pg_sys::Param>() {
            None => expr.constant()?,
            Some(param) if param.paramkind == pg_sys::ParamKind::PARAM_EXTERN => {
                self.value(param.paramid)
            }
            Some(_) => None,
        }
    }

    /// Hashes the values, to recognise executions with the same ones. To avoid detoasting, a value that is stored
    /// out of line counts by its address, so equal values do not always hash alike.
    pub fn hash(self, hasher: &mut impl Hasher) {
        for id in 1..=self.count().min(MAX_HASHED_PARAMS) {
            if let Some(value) = self.value(id) {
                hasher.write_i32(id);
                match stored_bytes(value) {
                    Some(bytes) => hasher.write(bytes),
                    None => hasher.write_usize(value.datum().value()),
                }
            }
        }
    }
}

/// Returns a value's bytes as they are, even if compressed. Returns `None` if it is passed by value, stored out of line
/// or a C string.
fn stored_bytes(value: Value<'_>) -> Option<&[u8]> {
    let (mut typlen, mut by_value) = (0, false);
    // SAFETY: the datum points to a value of fixed length, or for a `typlen` of -1 to a varlena.
    unsafe {
        pg_sys::get_typlenbyval(value.type_oid(), &mut typlen, &mut by_value);
        let start = value.datum().cast_mut_ptr::<u8>();
        let length = match typlen {
            _ if by_value => return None,
            -1 if !pgrx::varatt_is_1b_e(start.cast()) => pgrx::varsize_any(start.cast()),
            _ => usize::try_from(typlen).ok()?,
        };
        Some(std::slice::from_raw_parts(start, length))
    }
}

pub(in crate::pg) fn is_short(value: Value) -> bool {
    // SAFETY: the lookup takes any type, and a length of -1 means that the value is a varlena.
    unsafe {
        match pg_sys::get_typlen(value.type_oid()) {
            -1 => varlena::length(value.datum()) <= MAX_VALUE_BYTES,
            length => usize::try_from(length).is_ok_and(|length| length <= MAX_VALUE_BYTES),
        }
    }
}

/// Prints a value or an array in a form that any session reads back the same. Returns `None` if it is long, of a type
/// that few filters use, or a date while `DateStyle` is not ISO.
pub fn print_value(value: Value) -> Option<String> {
    use pg_sys::*;
    const PLAIN: [Oid; 12] = [
        BOOLOID, INT2OID, INT4OID, INT8OID, FLOAT4OID, FLOAT8OID, NUMERICOID, TEXTOID, VARCHAROID,
        BPCHAROID, UUIDOID, TIMEOID,
    ];
    const DATED: [Oid; 3] = [DATEOID, TIMESTAMPOID, TIMESTAMPTZOID];
    // SAFETY: the lookups take any type, and the output function is that of the value's own type.
    unsafe {
        let element = match get_element_type(value.type_oid()) {
            Oid::INVALID => value.type_oid(),
            element => element,
        };
        let is_printable = PLAIN.contains(&element)
            || (DATED.contains(&element) && DateStyle == USE_ISO_DATES as i32)
            || type_is_enum(element);
        if !is_printable || !is_short(value) {
            return None;
        }
        let mut output = Oid::INVALID;
        getTypeOutputInfo(value.type_oid(), &mut output, &mut false);
        crate::pg::base::text::from_server_pointer(OidOutputFunctionCall(output, value.datum()))
    }
}
