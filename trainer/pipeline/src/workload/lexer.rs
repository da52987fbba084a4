//! Splits SQL into lexemes by the rules of PostgreSQL's `scan.l`, with `standard_conforming_strings` on.
//!
//! sqlparser's tokenizer cannot do this job: it reads `>=-` as one operator, gives up on a whole file at the first
//! error, and does not preserve the text that it read.

const OPERATOR_CHARACTERS: &[u8] = b"+-*/<>=~!@#%^&|`?";
/// A multi-character operator may end in `+` or `-` only if it contains one of these characters.
const NONSTANDARD_CHARACTERS: &[u8] = b"~!@#%^&|`?";
const MAX_OPERATOR_LENGTH: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Word,
    QuotedName,
    String,
    Number,
    /// A parameter symbol, such as `$1`.
    Parameter,
    Operator,
    Punctuation,
    /// A quote or a comment that runs to the end of the text.
    Unclosed,
}

#[derive(Clone, Copy, Debug)]
pub struct Lexeme<'a> {
    pub kind: Kind,
    pub text: &'a str,
    /// The byte offset of the lexeme in the whole text.
    pub start: usize,
}

impl Lexeme<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// Whether the lexeme is the given keyword or symbol, ignoring case.
    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    pub fn is_any(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is(word))
    }

    /// Returns the change in bracket depth: 1 for an opening bracket, -1 for a closing one, otherwise 0.
    pub fn nesting(&self) -> isize {
        match self.text {
            "(" | "[" => 1,
            ")" | "]" => -1,
            _ => 0,
        }
    }
}

/// Iterates over the lexemes of `text`, skipping whitespace and comments. Never fails.
pub fn lexemes(text: &str) -> impl Iterator<Item = Lexeme<'_>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + whitespace_length(&text[end..]);
        let (kind, length) = first_lexeme(&text[start..])?;
        end = start + length;
        Some(Lexeme {
            kind,
            text: &text[start..end],
            start,
        })
    })
}

/// Joins lexemes into equivalent SQL, with one space for each run of whitespace and comments, and one between adjacent
/// operators. `substitute` may return replacement text for a lexeme.
pub fn join(lexemes: &[Lexeme], substitute: impl Fn(&Lexeme) -> Option<String>) -> String {
    let mut sql = String::new();
    for (index, lexeme) in lexemes.iter().enumerate() {
        let is_apart = |previous: &Lexeme| {
            previous.end() < lexeme.start || [previous.kind, lexeme.kind] == [Kind::Operator; 2]
        };
        if lexemes[..index].last().is_some_and(is_apart) {
            sql.push(' ');
        }
        sql.push_str(substitute(lexeme).as_deref().unwrap_or(lexeme.text));
    }
    sql
}

/// Returns the length of the whitespace and complete comments at the start of `text`.
fn whitespace_length(text: &str) -> usize {
    let mut rest = skip_spaces_and_line_comments(text);
    while let Some(length) = block_comment_length(rest) {
        rest = skip_spaces_and_line_comments(&rest[length..]);
    }
    text.len() - rest.len()
}

fn skip_spaces_and_line_comments(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches([' ', '\t', '\n', '\r', '\x0b', '\x0c']);
        if !text.starts_with("--") {
            return text;
        }
        text = &text[text.find(['\n', '\r']).unwrap_or(text.len())..];
    }
}

/// Returns the length of the `/* */` comment that starts `text`, or `None` if there is no closed one. Comments nest.
pub fn block_comment_length(text: &str) -> Option<usize> {
    let (mut rest, mut depth) = (text.strip_prefix("/*")?.as_bytes(), 1_usize);
    while depth > 0 {
        (rest, depth) = match rest {
            [b'/', b'*', after @ ..] => (after, depth + 1),
            [b'*', b'/', after @ ..] => (after, depth - 1),
            [_, after @ ..] => (after, depth),
            [] => return None,
        };
    }
    Some(text.len() - rest.len())
}

/// Returns the kind and length of the lexeme that starts `text`, or `None` if `text` is empty.
fn first_lexeme(text: &str) -> Option<(Kind, usize)> {
    let closed = |kind: Kind, length: Option<usize>| {
        length.map_or((Kind::Unclosed, text.len()), |length| (kind, length))
    };
    let run_from = |start: usize, belongs: fn(u8) -> bool| {
        start
            + text
                .bytes()
                .skip(start)
                .take_while(|&byte| belongs(byte))
                .count()
    };
    Some(match *text.as_bytes() {
        [] => return None,
        [b'/', b'*', ..] => (Kind::Unclosed, text.len()),
        [b'\'', ..] => closed(Kind::String, string_end(text, 1, false)),
        [b'e' | b'E', b'\'', ..] => closed(Kind::String, string_end(text, 2, true)),
        [b'u' | b'U', b'&', b'\'', ..] => closed(Kind::String, string_end(text, 3, false)),
        [b'"', ..] => closed(Kind::QuotedName, quote_end(text, 1, b'"', false)),
        [b'$', b'0'..=b'9', ..] => (Kind::Parameter, run_from(1, |byte| byte.is_ascii_digit())),
        [b'$', ..] => match text.get(..=run_from(1, is_letter_or_digit)) {
            Some(tag) if tag.ends_with('$') => {
                let body = text[tag.len()..].find(tag);
                closed(Kind::String, body.map(|length| length + 2 * tag.len()))
            }
            _ => (Kind::Punctuation, 1),
        },
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            (Kind::Number, number_length(text.as_bytes()))
        }
        [b':', b':', ..] => (Kind::Punctuation, 2),
        [first, ..] if is_letter_or_digit(first) => (
            Kind::Word,
            run_from(1, |byte| is_letter_or_digit(byte) || byte == b'$'),
        ),
        [first, ..] if OPERATOR_CHARACTERS.contains(&first) => {
            (Kind::Operator, operator_length(text.as_bytes()))
        }
        _ => (Kind::Punctuation, 1),
    })
}

/// Returns the length of a numeric literal, including an exponent and the forms `0xFF` and `1_000`.
fn number_length(text: &[u8]) -> usize {
    let is_prefixed = matches!(text, [b'0', b'x' | b'X' | b'o' | b'O' | b'b' | b'B', digit, ..] if digit.is_ascii_hexdigit());
    let mut length = if is_prefixed { 2 } else { 1 };
    loop {
        length += match text[length..] {
            [digit, ..] if is_prefixed && digit.is_ascii_hexdigit() => 1,
            [b'0'..=b'9' | b'.', ..] => 1,
            [b'_' | b'e' | b'E', b'0'..=b'9', ..] => 2,
            [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => 3,
            _ => return length,
        };
    }
}

fn is_letter_or_digit(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// Returns the offset just past a string literal whose content starts at `body`, or `None` if it is not closed. As in
/// SQL, two literals separated only by whitespace with a line break are one.
fn string_end(text: &str, mut body: usize, has_escapes: bool) -> Option<usize> {
    loop {
        let end = quote_end(text, body, b'\'', has_escapes)?;
        let next = text.len() - skip_spaces_and_line_comments(&text[end..]).len();
        if !(text[next..].starts_with('\'') && text[end..next].contains(['\n', '\r'])) {
            return Some(end);
        }
        body = next + 1;
    }
}

/// Returns the offset just past the closing quote of content that starts at `body`. A doubled quote does not close it.
fn quote_end(text: &str, body: usize, quote: u8, has_escapes: bool) -> Option<usize> {
    let mut rest = &text.as_bytes()[body..];
    loop {
        rest = match rest {
            [b'\\', _, after @ ..] if has_escapes => after,
            [first, second, after @ ..] if [*first, *second] == [quote; 2] => after,
            [first, after @ ..] if *first == quote => return Some(text.len() - after.len()),
            [_, after @ ..] => after,
            [] => return None,
        };
    }
}

/// Returns the length of the operator that starts `text`. An operator stops at a comment, and one made only of standard
/// SQL characters excludes trailing signs, so that `>=-1` is `>=` and `-1`.
fn operator_length(text: &[u8]) -> usize {
    let belongs = |&index: &usize| match text[index..] {
        [] | [b'-', b'-', ..] | [b'/', b'*', ..] => false,
        [byte, ..] => OPERATOR_CHARACTERS.contains(&byte),
    };
    let run = &text[..1 + (1..MAX_OPERATOR_LENGTH).take_while(belongs).count()];
    if run.iter().any(|byte| NONSTANDARD_CHARACTERS.contains(byte)) {
        return run.len();
    }
    run.iter()
        .rposition(|byte| !b"+-".contains(byte))
        .map_or(1, |last| last + 1)
}
