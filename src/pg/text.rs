//! Text between the database's encoding and the UTF-8 of models and of Rust.

use std::borrow::Cow;
use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, pg_enc};

/// In an SQL_ASCII database, bytes that are not UTF-8 travel as private characters from here on.
const STRAY_BYTES: u32 = 0x10_FF00;

fn encoding() -> pg_enc::Type {
    // SAFETY: reads a setting of the backend.
    unsafe { pg_sys::GetDatabaseEncoding() as pg_enc::Type }
}

pub fn from_server(text: &CStr) -> Cow<'_, str> {
    let bytes: &[u8] = text.to_bytes();
    if bytes.is_ascii() || encoding() == pg_enc::PG_UTF8 {
        return String::from_utf8_lossy(bytes);
    }
    if encoding() == pg_enc::PG_SQL_ASCII {
        let stray = |byte: &u8| char::from_u32(STRAY_BYTES + u32::from(*byte));
        return bytes
            .utf8_chunks()
            .flat_map(|chunk| {
                chunk
                    .valid()
                    .chars()
                    .chain(chunk.invalid().iter().filter_map(stray))
            })
            .collect();
    }
    // SAFETY: the conversion reads `len` bytes and returns a C string.
    let converted: &CStr = unsafe {
        CStr::from_ptr(pg_sys::pg_server_to_any(
            text.as_ptr(),
            bytes.len() as i32,
            pg_enc::PG_UTF8 as i32,
        ))
    };
    Cow::Owned(converted.to_string_lossy().into_owned())
}

/// # Safety
/// `text` must be null or a C string.
pub(super) unsafe fn owned(text: *const c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| from_server(unsafe { CStr::from_ptr(text) }).into_owned())
}

/// Raises PostgreSQL's error for a character that the database cannot hold.
pub fn to_server(text: &str) -> CString {
    let mut bytes: Vec<u8> = text.bytes().filter(|&byte| byte != 0).collect();
    if !text.is_ascii() && encoding() == pg_enc::PG_SQL_ASCII {
        let of_letter = |letter: char| match u32::from(letter).checked_sub(STRAY_BYTES + 0x80) {
            Some(byte) => vec![0x80 + byte as u8],
            None => letter.to_string().into_bytes(),
        };
        bytes = text
            .chars()
            .filter(|&letter| letter != '\0')
            .flat_map(of_letter)
            .collect();
    }
    let own: CString = CString::new(bytes).unwrap_or_default();
    if text.is_ascii() || matches!(encoding(), pg_enc::PG_UTF8 | pg_enc::PG_SQL_ASCII) {
        return own;
    }
    // SAFETY: as above.
    unsafe {
        CStr::from_ptr(pg_sys::pg_any_to_server(
            own.as_ptr(),
            own.count_bytes() as i32,
            pg_enc::PG_UTF8 as i32,
        ))
    }
    .to_owned()
}

/// A copy in the current memory context.
pub(super) fn allocated(text: &str) -> *mut c_char {
    // SAFETY: copies a C string.
    unsafe { pg_sys::pstrdup(to_server(text).as_ptr()) }
}
