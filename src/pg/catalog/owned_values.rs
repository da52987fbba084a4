//! Values in memory of our own, which outlives any transaction.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};

use super::value::Value;

/// A list of values of one type, copied out of PostgreSQL's memory.
///
/// Its serialised form holds raw datums. Read back only what this server wrote, for a type that has not changed since.
#[derive(Serialize, Deserialize)]
pub struct OwnedValues {
    type_oid: Oid,
    typlen: i16,
    by_value: bool,
    /// Each datum if the type is passed by value, and otherwise the index in `words` at which the value starts.
    values: Vec<usize>,
    /// The values' bytes, each aligned to a word, as `MAXALIGN` would.
    words: Vec<u64>,
}

impl OwnedValues {
    pub fn new(type_oid: Oid) -> Self {
        let (mut typlen, mut by_value) = (0, false);
        // SAFETY: the lookup raises an error if the type is gone.
        unsafe { pg_sys::get_typlenbyval(type_oid, &mut typlen, &mut by_value) };
        Self {
            type_oid,
            typlen,
            by_value,
            values: Vec::new(),
            words: Vec::new(),
        }
    }

    /// Copies values that all have one type. Returns `None` if there are none.
    pub fn of<'v>(values: impl IntoIterator<Item = Value<'v>>) -> Option<Self> {
        let mut values = values.into_iter().peekable();
        let mut copies = Self::new(values.peek()?.type_oid());
        values.for_each(|value| copies.push(value));
        Some(copies)
    }

    /// Appends a detoasted copy of `value`, which must have the list's type or one that is stored in the same way.
    pub fn push(&mut self, value: Value) {
        if self.by_value {
            return self.values.push(value.datum().value());
        }
        // SAFETY: a column's value has its type's fixed length, or else is a varlena.
        let stored = unsafe {
            match usize::try_from(self.typlen) {
                Ok(length) => std::slice::from_raw_parts(value.datum().cast_mut_ptr(), length),
                Err(_) => {
                    let plain = pg_sys::pg_detoast_datum(value.datum().cast_mut_ptr());
                    std::slice::from_raw_parts(plain.cast(), pgrx::varsize_any(plain))
                }
            }
        };
        let word = |bytes: &[u8]| std::array::from_fn(|index| *bytes.get(index).unwrap_or(&0));
        self.values.push(self.words.len());
        let words = stored.chunks(8).map(word);
        self.words.extend(words.map(u64::from_ne_bytes));
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn get(&self, index: usize) -> Value<'_> {
        let stored = self.values[index];
        let datum = if self.by_value {
            stored.into()
        } else {
            self.words[stored..].as_ptr().into()
        };
        // SAFETY: the datum is of this type, and points into `self`, which is borrowed.
        unsafe { Value::new(datum, self.type_oid) }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Value<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }
}
