//! Converting text between the database's encoding and UTF-8, which models and Rust use.
//!
//! A byte with no UTF-8 equivalent is escaped as a private-use character, so that it survives the round trip.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Oid, pg_enc};

use super::ffi;

/// A byte from 0x80 up is escaped as this code point plus its value.
const ESCAPE_BASE: u32 = 0x10_FF00;
const UTF8: i32 = pg_enc::PG_UTF8 as i32;

fn database_encoding() -> i32 {
    // SAFETY: reads a global, which has a value even before a database is chosen.
    unsafe { pg_sys::GetDatabaseEncoding() }
}

/// Converts the longest prefix of `bytes` that has an equivalent. Returns the result and the unconverted rest.
fn convert_prefix(bytes: &[u8], from: i32, to: i32) -> (Vec<u8>, &[u8]) {
    if [from, to].contains(&(pg_enc::PG_SQL_ASCII as i32)) {
        let valid = str::from_utf8(bytes).map_or_else(|error| error.valid_up_to(), str::len);
        return (bytes[..valid].to_vec(), &bytes[valid..]);
    }
    let catalog = pg_sys::PG_CATALOG_NAMESPACE.into();
    // SAFETY: a catalog lookup, whose errors the boundary turns into panics.
    let proc = unsafe { pg_guard_ffi_boundary(|| ffi::FindDefaultConversion(catalog, from, to)) };
    if proc == Oid::INVALID {
        return (Vec::new(), bytes);
    }
    let mut converted = vec![0; bytes.len() * pg_sys::MAX_CONVERSION_GROWTH as usize + 1];
    let (source, length) = (bytes.as_ptr().cast_mut(), bytes.len() as i32);
    let (target, capacity) = (converted.as_mut_ptr(), converted.len() as i32);
    // SAFETY: the conversion is a built-in one, and the buffer can hold its longest result and a NUL.
    let read = unsafe {
        pg_sys::pg_do_encoding_conversion_buf(
            proc, from, to, source, length, target, capacity, true,
        )
    };
    converted.truncate(converted.iter().position(|&byte| byte == 0).unwrap_or(0));
    (converted, &bytes[read as usize..])
}

/// Converts text from the database's encoding, escaping the bytes of any character that has no equivalent.
pub fn from_server(text: &CStr) -> Cow<'_, str> {
    let mut rest = text.to_bytes();
    if rest.is_ascii() || database_encoding() == UTF8 {
        return String::from_utf8_lossy(rest);
    }
    let (mut result, encoding) = (String::new(), database_encoding());
    while !rest.is_empty() {
        let (converted, unconverted) = convert_prefix(rest, encoding, UTF8);
        result.push_str(&String::from_utf8_lossy(&converted));
        // SAFETY: reads one byte, which may be the text's NUL.
        let width = unsafe { pg_sys::pg_encoding_mblen(encoding, unconverted.as_ptr().cast()) };
        let (character, after) = unconverted.split_at(unconverted.len().min(width as usize));
        result.extend(character.iter().filter_map(|&byte| match byte {
            ..0x80 => Some(char::from(byte)),
            _ => char::from_u32(ESCAPE_BASE + u32::from(byte)),
        }));
        rest = after;
    }
    Cow::Owned(result)
}

/// Whether `character` is one that [`from_server`] returns for a byte with no equivalent.
pub(in crate::pg) fn is_untranslatable(character: char) -> bool {
    u32::from(character) >= ESCAPE_BASE || character == char::REPLACEMENT_CHARACTER
}

/// Copies a C string through [`from_server`]. Returns `None` for a null pointer.
///
/// # Safety
/// `text` must be null or a C string.
pub(in crate::pg) unsafe fn from_server_pointer(text: *const c_char) -> Option<String> {
    // SAFETY: the pointer is not null here, so it is a C string.
    (!text.is_null()).then(|| from_server(unsafe { CStr::from_ptr(text) }).into_owned())
}

/// Converts text to the database's encoding, restoring escaped bytes and dropping NULs. Raises PostgreSQL's error
/// for a character that the database cannot hold.
pub fn to_server(text: &str) -> CString {
    if text.contains('\0') {
        return to_server(&text.replace('\0', ""));
    }
    if text.is_ascii() || database_encoding() == UTF8 {
        return CString::new(text).unwrap_or_default();
    }
    let is_escape = |character: char| u32::from(character) >= ESCAPE_BASE + 0x80;
    let mut bytes = Vec::new();
    for piece in text.split_inclusive(is_escape) {
        let plain = piece.trim_end_matches(is_escape);
        let (converted, rest) = convert_prefix(plain.as_bytes(), UTF8, database_encoding());
        bytes.extend(converted);
        if rest.is_ascii() {
            bytes.extend(rest);
        } else {
            // SAFETY: reads only the slice. The call is made for its error, which names the character.
            unsafe { pg_sys::pg_any_to_server(rest.as_ptr().cast(), rest.len() as i32, UTF8) };
        }
        bytes.extend(piece[plain.len()..].chars().map(|escape| escape as u8));
    }
    // A model from another database may hold escaped bytes that are invalid in this one.
    // SAFETY: reads only the vector.
    unsafe { pg_sys::pg_verifymbstr(bytes.as_ptr().cast(), bytes.len() as i32, false) };
    CString::new(bytes).unwrap_or_default()
}

/// Copies text through [`to_server`] into the current memory context.
pub(in crate::pg) fn palloc_server_string(text: &str) -> *mut c_char {
    // SAFETY: the C string lives until the copy is made.
    unsafe { pg_sys::pstrdup(to_server(text).as_ptr()) }
}
