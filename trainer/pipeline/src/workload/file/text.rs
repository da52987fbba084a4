//! Decodes a file's bytes into lines, tolerating the encodings and padding that editors and spreadsheets produce.

use super::source::{InputFile, MAX_FILE_BYTES, MAX_LINES};
use crate::error::{Cause, Error, Result};

/// The most title lines skipped at the start of a file. More prose than this means that it is not a workload.
pub const MAX_TITLE_LINES: usize = 5;
const COMMENT_MARKS: [&str; 3] = ["--", "# ", "```"];

pub struct Line<'a> {
    /// The line number, starting from 1.
    pub number: usize,
    pub text: &'a str,
}

/// Decodes a UTF-8 or UTF-16 file, converting every line ending to `\n`.
pub fn decode(source: &InputFile) -> Result<String> {
    let text = match source.bytes {
        bytes if bytes.len() > MAX_FILE_BYTES => {
            let message = format!(
                "{}: the file is larger than {} MiB",
                source.name,
                MAX_FILE_BYTES >> 20
            );
            return Err(
                Error::new(Cause::Limit, message).hint("Split it, or use a sample of its lines.")
            );
        }
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => {
            Err(source.error(1, "the file is compressed, not text"))
        }
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err(not_unicode(source, "")),
        [0xff, 0xfe, ..] | [1..=0xff, 0, _, 0, ..] => decode_utf16(source, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, 0, _, ..] => decode_utf16(source, u16::from_be_bytes),
        bytes => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            not_unicode(
                source,
                &String::from_utf8_lossy(&bytes[..error.valid_up_to()]),
            )
        }),
    }?;
    match text.find('\0') {
        Some(offset) => Err(not_unicode(source, &text[..offset])),
        None => Ok(unify_line_endings(&text)),
    }
}

fn decode_utf16(source: &InputFile, unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (units, odd_byte) = source.bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(units.iter().map(|bytes| unit(*bytes))) {
        text.push(character.map_err(|_| not_unicode(source, &text))?);
    }
    if odd_byte.is_empty() {
        Ok(text)
    } else {
        Err(not_unicode(source, &text))
    }
}

fn not_unicode(source: &InputFile, text_before: &str) -> Error {
    let line = unify_line_endings(text_before).matches('\n').count() + 1;
    source
        .error(line, "the text is neither UTF-8 nor UTF-16")
        .hint("Save the file as UTF-8.")
}

fn unify_line_endings(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// Whether a character is whitespace, a byte order mark, a zero-width space or DOS's end-of-file mark.
pub fn is_padding(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{feff}' | '\u{200b}' | '\u{1a}')
}

/// Whether a line without its padding is blank, a spreadsheet's empty row, or a comment.
pub fn holds_no_data(line: &str) -> bool {
    line.chars()
        .all(|each| is_padding(each) || ",;\"#".contains(each))
        || COMMENT_MARKS.iter().any(|mark| line.starts_with(mark))
}

/// Returns the trimmed data lines of `text`, skipping blank lines, comments and leading titles.
pub fn data_lines<'a>(
    source: &InputFile,
    text: &'a str,
    is_title: fn(&str) -> bool,
) -> Result<Vec<Line<'a>>> {
    let mut lines = (1..)
        .zip(text.split('\n'))
        .map(|(number, text)| Line {
            number,
            text: text.trim_matches(is_padding),
        })
        .filter(|line| !holds_no_data(line.text))
        .peekable();
    for _ in 0..MAX_TITLE_LINES {
        lines.next_if(|line| is_title(line.text));
    }
    let lines: Vec<Line> = lines.take(MAX_LINES + 1).collect();
    match lines.get(MAX_LINES) {
        Some(line) => Err(source.too_many(line.number, "lines of data")),
        None => Ok(lines),
    }
}

/// Strips what a spreadsheet adds to a line: trailing empty cells, and enclosing quotes.
pub fn without_cell_marks(line: &str) -> String {
    let line = line.trim_end_matches([',', ';', '\t', ' ']);
    match line
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
    {
        Some(inside) if !inside.replace("\"\"", "").contains('"') => inside.replace("\"\"", "\""),
        _ => line.to_owned(),
    }
}

/// Parses a row count. `812.0` and `8.12e+02` are accepted, since numerical libraries write integers in those ways.
pub fn count(text: &str) -> Option<u64> {
    let text = text.trim();
    if text.contains(['e', 'E']) {
        let number = text.parse::<f64>().ok()?;
        return Some(number as u64).filter(|&count| count as f64 == number);
    }
    text.strip_suffix(".0").unwrap_or(text).parse().ok()
}
