//! Text between the database's encoding and the UTF-8 of models and of Rust.
//!
//! A byte that has no place in UTF-8 travels as a private character, and so comes back as it was.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{Oid, pg_enc};

use super::ffi;

/// The private character for the byte 0.
const STRAY_BYTES: u32 = 0x10_FF00;
const UTF8: i32 = pg_enc::PG_UTF8 as i32;
/// No conversion makes text more than this many times longer.
const MOST_GROWTH: usize = 4;

fn database_encoding() -> i32 {
    // SAFETY: reads a setting of the backend.
    unsafe { pg_sys::GetDatabaseEncoding() }
}

/// Converts as much of the start of `bytes` as has an equivalent, and gives that with the rest.
fn convert(bytes: &[u8], from: i32, to: i32) -> (Vec<u8>, &[u8]) {
    if [from, to].contains(&(pg_enc::PG_SQL_ASCII as i32)) {
        let valid = bytes
            .utf8_chunks()
            .next()
            .map_or(0, |chunk| chunk.valid().len());
        return (bytes[..valid].to_vec(), &bytes[valid..]);
    }
    let mut converted = vec![0; bytes.len() * MOST_GROWTH + 1];
    // SAFETY: the conversion is PostgreSQL's own, and the buffer has room for its result and a NUL.
    let read = unsafe {
        let catalog = pg_sys::PG_CATALOG_NAMESPACE.into();
        match pg_guard_ffi_boundary(|| ffi::FindDefaultConversion(catalog, from, to)) {
            Oid::INVALID => 0,
            function => pg_sys::pg_do_encoding_conversion_buf(
                function,
                from,
                to,
                bytes.as_ptr().cast_mut(),
                bytes.len() as i32,
                converted.as_mut_ptr(),
                converted.len() as i32,
                true,
            ),
        }
    };
    converted.truncate(converted.iter().position(|&byte| byte == 0).unwrap_or(0));
    (converted, &bytes[read as usize..])
}

pub fn from_server(text: &CStr) -> Cow<'_, str> {
    let mut rest = text.to_bytes();
    if rest.is_ascii() || database_encoding() == UTF8 {
        return String::from_utf8_lossy(rest);
    }
    let mut result = String::new();
    while !rest.is_empty() {
        let (converted, unconverted) = convert(rest, database_encoding(), UTF8);
        result.push_str(&String::from_utf8_lossy(&converted));
        // SAFETY: reads one byte, which may be the text's NUL.
        let width =
            unsafe { pg_sys::pg_encoding_mblen(database_encoding(), unconverted.as_ptr().cast()) };
        let (stray, after) = unconverted.split_at(unconverted.len().min(width as usize));
        result.extend(stray.iter().filter_map(|&byte| match byte {
            ..0x80 => Some(char::from(byte)),
            _ => char::from_u32(STRAY_BYTES + u32::from(byte)),
        }));
        rest = after;
    }
    Cow::Owned(result)
}

/// Whether [`from_server`] gives it for a byte that has no equivalent.
pub(in crate::pg) fn is_untranslatable(letter: char) -> bool {
    u32::from(letter) >= STRAY_BYTES || letter == char::REPLACEMENT_CHARACTER
}

/// # Safety
/// `text` must be null or a C string.
pub(in crate::pg) unsafe fn from_server_pointer(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| from_server(unsafe { CStr::from_ptr(text) }).into_owned())
}

/// Raises PostgreSQL's error for a character that the database cannot hold.
pub fn to_server(text: &str) -> CString {
    let text = if text.contains('\0') {
        Cow::Owned(text.replace('\0', ""))
    } else {
        Cow::Borrowed(text)
    };
    if text.is_ascii() || database_encoding() == UTF8 {
        return CString::new(text.as_bytes()).unwrap_or_default();
    }
    let stray_byte = |letter: char| {
        u32::from(letter)
            .checked_sub(STRAY_BYTES)
            .filter(|&byte| byte >= 0x80)
    };
    let mut bytes = Vec::new();
    for piece in text.split_inclusive(|letter| stray_byte(letter).is_some()) {
        let stray = piece.chars().next_back().and_then(stray_byte);
        let plain = piece.trim_end_matches(|letter| stray_byte(letter).is_some());
        let (converted, unconverted) = convert(plain.as_bytes(), UTF8, database_encoding());
        bytes.extend(converted);
        if unconverted.is_ascii() {
            bytes.extend(unconverted);
        } else {
            // SAFETY: reads that many bytes, and names the one that has no equivalent.
            unsafe {
                pg_sys::pg_any_to_server(
                    unconverted.as_ptr().cast(),
                    unconverted.len() as i32,
                    UTF8,
                )
            };
        }
        bytes.extend(stray.map(|byte| byte as u8));
    }
    // SAFETY: reads that many bytes. A model from elsewhere may hold stray bytes that are invalid here.
    unsafe { pg_sys::pg_verifymbstr(bytes.as_ptr().cast(), bytes.len() as i32, false) };
    CString::new(bytes).unwrap_or_default()
}

/// A copy in the current memory context.
pub(in crate::pg) fn palloc_server_string(text: &str) -> *mut c_char {
    // SAFETY: copies a C string.
    unsafe { pg_sys::pstrdup(to_server(text).as_ptr()) }
}
