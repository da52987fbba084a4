//! A column's dictionary: the values that have a rank of their own, in ascending order and in their type's text form.

use crate::shared::Shared;
use crate::{Invalid, limits, require};

/// A list of strings in one buffer, so that loading a model does not allocate for each value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dictionary {
    pub(crate) text: Shared<u8>,
    /// Where each value ends in `text`.
    pub(crate) ends: Shared<u32>,
}

impl<S: AsRef<str>> FromIterator<S> for Dictionary {
    fn from_iter<I: IntoIterator<Item = S>>(values: I) -> Self {
        let mut text = Vec::new();
        let end_of = |value: S| {
            text.extend(value.as_ref().bytes());
            text.len() as u32
        };
        Self {
            ends: values.into_iter().map(end_of).collect(),
            text: text.into(),
        }
    }
}

impl Dictionary {
    /// Validates a dictionary from a file, so that [`Self::get`] can trust it. No value may exceed `max_bytes`.
    pub(crate) fn check(&self, max_bytes: usize) -> Result<(), Invalid> {
        let text =
            str::from_utf8(&self.text).map_err(|_| Invalid("a value is not UTF-8".to_owned()))?;
        require(!text.contains('\0'), "a value holds a zero byte")?;
        require(self.len() <= limits::VALUES, "a column has too many values")?;
        let mut start = 0;
        for &end in self.ends.iter() {
            let value = text.get(start..end as usize);
            require(
                value.is_some_and(|value| value.len() <= max_bytes),
                "a value has a wrong length",
            )?;
            start = end as usize;
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn get(&self, index: usize) -> &str {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        str::from_utf8(&self.text[start as usize..self.ends[index] as usize]).unwrap_or_default()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        (0..self.len()).map(|index| self.get(index))
    }
}
