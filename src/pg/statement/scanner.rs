//! A statement's text as the server reads it: the tokens of its scanner, and the constants of its `JumbleState`.

use std::ffi::{CString, c_int};
use std::ops::Range;

use pgrx::pg_sys;

use super::query::Query;
use crate::pg::backend::guc;
use crate::pg::base::error_boundary::{Failure, catch_own_errors, quietly};
use crate::pg::base::memory;
use crate::pg::nodes::params::SourceText;

/// How much of a statement's text is scanned.
const MAX_TEXT_BYTES: c_int = 64 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum TokenKind {
    /// A string or a bit string.
    String,
    Number,
    Param,
    Other,
}

pub struct Token<'a> {
    pub kind: TokenKind,
    /// The byte offset in the statement's text.
    pub start: usize,
    /// The token as it was written, in the database's encoding.
    pub text: &'a [u8],
}

/// A location in a statement's text that its query ID ignores.
pub struct ConstantLocation {
    /// The first byte of a constant, or all the bytes of a squashed list.
    pub range: Range<usize>,
    /// Whether this is a list whose length the query ID ignores too, as it does from PostgreSQL 18.
    pub is_squashed: bool,
}

impl TokenKind {
    /// Classifies a token by its number, which `scanner.h` promises to keep.
    fn of(number: c_int) -> Self {
        match number {
            261..=264 => Self::String, // SCONST, USCONST, BCONST, XCONST
            260 | 266 => Self::Number, // FCONST, ICONST
            267 => Self::Param,
            _ => Self::Other,
        }
    }
}

impl Token<'_> {
    /// Whether the token is one of these keywords or symbols.
    pub fn is_any(&self, words: &[&str]) -> bool {
        let is_word = |word: &&str| self.text.eq_ignore_ascii_case(word.as_bytes());
        words.iter().any(is_word)
    }

    pub fn is_literal(&self) -> bool {
        matches!(self.kind, TokenKind::String | TokenKind::Number)
    }
}

/// Returns the tokens that start in the first [`MAX_TEXT_BYTES`] of a text. Comments are not tokens.
pub fn tokens(text: SourceText<'_>) -> Vec<Token<'_>> {
    let mut tokens = Vec::new();
    // The client and the log have already had any notice of a truncated identifier.
    let scan_quietly = || quietly(|| scan(text.bytes(), &mut tokens));
    let scanned = memory::with_scratch(|_| catch_own_errors(scan_quietly));
    let has_failed = scanned.map_err(Failure::message_if_permanent).is_err();
    if has_failed {
        // SAFETY: the scanner holds nothing but memory, so its error needs no rollback.
        unsafe { pg_sys::FlushErrorState() };
    }
    // If `standard_conforming_strings` has changed since the text was parsed, the scanner mistakes where strings end.
    // It then fails, or takes a string's inside for names. So all that follows the first backslash is dropped.
    if has_failed || tokens.iter().any(|token| token.text == b"\\") {
        let escaped = tokens.iter().position(|token| token.text.contains(&b'\\'));
        tokens.truncate(escaped.map_or(usize::MAX, |index| index + 1));
    }
    tokens
}

fn scan<'a>(text: &'a [u8], tokens: &mut Vec<Token<'a>>) {
    let terminated = CString::new(text).unwrap_or_default();
    let mut state = pg_sys::core_yy_extra_type::default();
    let (state, mut value, mut start) = (&raw mut state, Default::default(), 0);
    // SAFETY: the scanner is set up as by `raw_parser`, and `state` outlives it. Flex keeps a NUL after the current
    // token in its copy of the text, which `pg_stat_statements` relies on too.
    unsafe {
        let keywords = &raw const pg_sys::ScanKeywords;
        let numbers = (&raw const pg_sys::ScanKeywordTokens).cast();
        let scanner = pg_sys::scanner_init(terminated.as_ptr(), state, keywords, numbers);
        (*state).escape_string_warning = false;
        while let number @ 1.. = pg_sys::core_yylex(&mut value, &mut start, scanner)
            && start < MAX_TEXT_BYTES
        {
            let (kind, start) = (TokenKind::of(number), start as usize);
            let text = &text[start..][..libc::strlen((*state).scanbuf.add(start))];
            tokens.push(Token { kind, start, text });
        }
    }
}

/// Converts text that was put together from tokens to UTF-8.
pub fn to_utf8(text: Vec<u8>) -> String {
    let terminated = CString::new(text).unwrap_or_default();
    // SAFETY: the string outlives the call.
    unsafe { SourceText::new(terminated.as_ptr(), 0, 0) }.read()
}

/// Jumbles a query again, and returns where its constants are in its text, in ascending order. The constants of views,
/// policies and defaults have no location.
pub fn constant_locations(query: Query) -> Vec<ConstantLocation> {
    if !guc::has_query_ids() {
        return Vec::new();
    }
    // Jumbling sets the query ID, which must stay the one from before rewriting.
    let mut copy = *query.get();
    let offset = copy.stmt_location.max(0);
    let convert = |found: &pg_sys::LocationLen| {
        #[cfg(not(feature = "pg18"))]
        let (is_squashed, is_param) = (false, false);
        #[cfg(feature = "pg18")]
        let (is_squashed, is_param) = (found.squashed, found.extern_param);
        let start = usize::try_from(found.location - offset).ok()?;
        let range = start..start + found.length.max(1) as usize;
        (!is_param).then_some(ConstantLocation { range, is_squashed })
    };
    // SAFETY: the query is no utility statement, so it gets a state, and its text is not read.
    let mut locations: Vec<_> = memory::with_scratch(|_| unsafe {
        let state = *pg_sys::JumbleQuery(
            &mut copy,
            #[cfg(feature = "pg15")]
            std::ptr::null(),
        );
        let found = std::slice::from_raw_parts(state.clocations, state.clocations_count as usize);
        found.iter().filter_map(convert).collect()
    });
    locations.sort_unstable_by_key(|location| location.range.start);
    locations
}
