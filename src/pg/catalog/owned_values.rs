//! Values in memory of our own, which outlives any transaction.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::value::Value;

/// A list of values of one type.
pub struct OwnedValues {
    kind: Oid,
    length: i16,
    by_value: bool,
    /// Each value itself, or where it starts in `words`.
    values: Vec<usize>,
    words: Vec<u64>,
}

impl OwnedValues {
    pub fn new(kind: Oid) -> Self {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_typlenbyval(kind, &mut length, &mut by_value) };
        Self {
            kind,
            length,
            by_value,
            values: Vec::new(),
            words: Vec::new(),
        }
    }

    /// Copies of values that have one type. `None` if there are none.
    pub fn of<'v>(values: impl IntoIterator<Item = Value<'v>>) -> Option<Self> {
        let mut values = values.into_iter().peekable();
        let mut copies = Self::new(values.peek()?.type_oid());
        values.for_each(|value| copies.push(value));
        Some(copies)
    }

    /// `value` must have this type, or one stored the same way.
    pub fn push(&mut self, value: Value) {
        if self.by_value {
            return self.values.push(value.datum().value());
        }
        // SAFETY: the value has its type's length, or else a header that gives it.
        let stored: &[u8] = unsafe {
            match usize::try_from(self.length) {
                Ok(length) => std::slice::from_raw_parts(value.datum().cast_mut_ptr(), length),
                Err(_) => {
                    let plain = pg_sys::pg_detoast_datum(value.datum().cast_mut_ptr());
                    std::slice::from_raw_parts(plain.cast(), pgrx::varsize_any(plain))
                }
            }
        };
        let word = |bytes: &[u8]| {
            u64::from_ne_bytes(std::array::from_fn(|at| {
                bytes.get(at).copied().unwrap_or(0)
            }))
        };
        self.values.push(self.words.len());
        self.words.extend(stored.chunks(8).map(word));
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Valid until this is changed or dropped.
    pub fn get(&self, index: usize) -> Value<'_> {
        let stored = self.values[index];
        let datum = if self.by_value {
            stored.into()
        } else {
            self.words[stored..].as_ptr().into()
        };
        // SAFETY: the datum is of this type, and points into `self`, which is borrowed.
        unsafe { Value::new(datum, self.kind) }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Value<'_>> {
        (0..self.len()).map(|index| self.get(index))
    }
}
