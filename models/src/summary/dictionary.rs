//! A column's named values in ascending order, in the text form of their type.

use crate::{Invalid, limits, require};

/// The values share one buffer, so that loading a model does not allocate for each.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dictionary {
    pub(crate) text: String,
    /// Where each value ends in `text`.
    pub(crate) ends: Vec<u32>,
}

impl Dictionary {
    /// Checks the parts that a file gave, so that [`Self::get`] can trust them. A value may have
    /// `longest` bytes.
    pub(crate) fn from_parts(
        text: Vec<u8>,
        ends: Vec<u32>,
        longest: usize,
    ) -> Result<Self, Invalid> {
        let text =
            String::from_utf8(text).map_err(|_| Invalid("a value is not UTF-8".to_owned()))?;
        require(!text.contains('\0'), "a value holds a zero byte")?;
        require(ends.len() <= limits::VALUES, "a column has too many values")?;
        let mut start = 0;
        for &end in &ends {
            let value = text.get(start..end as usize);
            require(
                value.is_some_and(|value| value.len() <= longest),
                "a value has a wrong length",
            )?;
            start = end as usize;
        }
        Ok(Self { text, ends })
    }

    /// Adds a value after the rest.
    pub fn push(&mut self, value: &str) {
        self.text.push_str(value);
        self.ends.push(self.text.len() as u32);
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn get(&self, index: usize) -> &str {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.text[start as usize..self.ends[index] as usize]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        (0..self.len()).map(|index| self.get(index))
    }
}
