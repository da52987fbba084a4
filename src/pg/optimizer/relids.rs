//! Sets of range table indexes.

use pgrx::pg_sys;
use smallvec::SmallVec;

use crate::pg::nodes::Expr;

/// A copy of a set of range table indexes, which needs no memory context.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Relids(SmallVec<[u64; 1]>);

impl Relids {
    /// # Safety
    /// `set` must be null or a `Bitmapset`.
    pub(in crate::pg) unsafe fn from_raw(set: *const pg_sys::Bitmapset) -> Self {
        // SAFETY: the caller's promise, and a `Bitmapset` has `nwords` words.
        let words = unsafe {
            set.as_ref()
                .map(|set| set.words.as_slice(set.nwords as usize))
        };
        Self::from_words(words.unwrap_or_default())
    }

    /// Returns the relations whose row of NULLs cannot make the condition true.
    pub fn rejecting_nulls(condition: Expr) -> Self {
        // SAFETY: the function only walks the tree, and returns a `Bitmapset`.
        unsafe { Self::from_raw(pg_sys::find_nonnullable_rels(condition.raw())) }
    }

    /// Drops trailing zero words, so that equal sets compare and hash as equal.
    fn from_words(words: &[u64]) -> Self {
        let last = words.iter().rposition(|&word| word != 0);
        Self(words[..last.map_or(0, |last| last + 1)].into())
    }

    pub fn has(&self, rti: u32) -> bool {
        let word = self.0.get(rti as usize / 64);
        word.is_some_and(|word| word >> (rti % 64) & 1 == 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        (0..64 * self.0.len() as u32).filter(|&rti| self.has(rti))
    }

    pub fn union(&self, other: &Self) -> Self {
        let word = |set: &Self, index: usize| set.0.get(index).copied().unwrap_or(0);
        let indexes = 0..self.0.len().max(other.0.len());
        Self(
            indexes
                .map(|index| word(self, index) | word(other, index))
                .collect(),
        )
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0
            .iter()
            .zip(&other.0)
            .any(|(left, right)| left & right != 0)
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        let mut words = self.0.iter().enumerate();
        words.all(|(index, word)| word & !other.0.get(index).unwrap_or(&0) == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::Relids;

    #[test]
    fn trailing_zero_words_do_not_matter() {
        assert_eq!(Relids::from_words(&[6, 0]), Relids::from_words(&[6]));
        assert_eq!(Relids::from_words(&[0]), Relids::default());
    }

    #[test]
    fn members_are_listed_across_words() {
        let relids = Relids::from_words(&[1 << 63 | 2, 0, 1]);
        assert_eq!(Vec::from_iter(relids.iter()), [1, 63, 128]);
        assert!(!relids.has(64) && !relids.has(1000));
    }

    #[test]
    fn subsets_may_differ_in_length() {
        let (short, long) = (Relids::from_words(&[2]), Relids::from_words(&[6, 1]));
        assert!(short.is_subset(&long) && long.is_subset(&long));
        assert!(!long.is_subset(&short) && !Relids::from_words(&[8]).is_subset(&long));
        assert!(Relids::default().is_subset(&short));
    }
}
