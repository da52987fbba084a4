//! Why a user's query cannot be used.

/// A result whose error is the reason why a query is unusable, worded to follow "the query is unusable: ".
pub type Usable<T> = Result<T, String>;

const EXCERPT_CHARACTERS: usize = 100;

pub fn refuse<T, E: From<String>>(reason: impl Into<String>) -> Result<T, E> {
    Err(reason.into().into())
}

/// Truncates a user's text to a length that suits an error message.
pub fn excerpt(text: &(impl ToString + ?Sized)) -> String {
    let text = text.to_string();
    match text.char_indices().nth(EXCERPT_CHARACTERS) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text,
    }
}
