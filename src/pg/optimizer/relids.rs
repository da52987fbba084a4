//! Sets of range table indexes.

use pgrx::pg_sys;
use smallvec::SmallVec;

/// A copy of a set of range table indexes, which needs no memory context.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Relids(SmallVec<[u64; 1]>);

impl Relids {
    /// # Safety
    /// `set` must be null or a `Bitmapset`.
    pub(in crate::pg) unsafe fn from_raw(set: *const pg_sys::Bitmapset) -> Self {
        let words = unsafe {
            set.as_ref()
                .map_or(&[][..], |set| set.words.as_slice(set.nwords as usize))
        };
        let used = words
            .iter()
            .rposition(|&word| word != 0)
            .map_or(0, |last| last + 1);
        Self(words[..used].into())
    }

    pub fn has(&self, number: u32) -> bool {
        self.0
            .get(number as usize / 64)
            .is_some_and(|word| word >> (number % 64) & 1 == 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        (0..64 * self.0.len() as u32).filter(|&number| self.has(number))
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.0
            .iter()
            .enumerate()
            .all(|(at, word)| word & !other.0.get(at).unwrap_or(&0) == 0)
    }
}
