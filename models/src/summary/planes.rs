//! One column of the sample, stored as bit planes, as in Li and Patel's "BitWeaving" (SIGMOD 2013). A row's *code* is
//! its rank, in only as many bits as the column needs, and a range is tested on a whole block of rows at once.

use std::array::from_fn;
use std::ops::Range;

use crate::query::Rank;
use crate::shared::Shared;
use crate::{Invalid, require};

/// The words of one plane of a block, which fill the widest vector register.
pub(super) const WORDS: usize = 8;
/// Rows that are tested together.
pub(super) const BLOCK: usize = 64 * WORDS;

/// From this many ranges on, single codes are tested a digit of [`DIGIT_BITS`] at a time, by [`equal_to_any`].
const MIN_LIST_RANGES: usize = 12;
const DIGIT_BITS: usize = 3;

/// A bit for each row of a block.
pub(super) type Bits = [u64; WORDS];

#[derive(Clone, Debug, PartialEq)]
pub struct BitPlanes {
    /// The low bits of a rank that its code omits: one if no row lies in a gap, since every rank is then even.
    pub(crate) shift: u8,
    /// The number of planes in each block, which is the bits of a code.
    depth: usize,
    /// Each block's planes in turn, lowest bit first.
    pub(crate) words: Shared<u64>,
}

impl BitPlanes {
    pub(super) fn new(ranks: &[Rank]) -> Self {
        let used_bits = ranks.iter().fold(0, |used, rank| used | rank);
        let shift = u8::from(used_bits.is_multiple_of(2));
        let depth = Self::depth(used_bits >> shift);
        let mut words = vec![0; ranks.len().div_ceil(BLOCK) * depth * WORDS];
        for (chunk, ranks) in ranks.chunks(64).enumerate() {
            for bit in 0..depth {
                let push = |word: u64, rank: &Rank| word << 1 | u64::from(rank >> shift >> bit & 1);
                words[(chunk / WORDS * depth + bit) * WORDS + chunk % WORDS] =
                    ranks.iter().rev().fold(0, push);
            }
        }
        Self {
            shift,
            depth,
            words: words.into(),
        }
    }

    /// Builds the planes from a file's words, checking that each plane is whole and that a code fits a rank.
    pub(crate) fn from_parts(shift: u8, words: Shared<u64>, rows: usize) -> Result<Self, Invalid> {
        let plane = rows.div_ceil(BLOCK).max(1) * WORDS;
        let depth = words.len() / plane;
        let fits = shift <= 1 && (1..=Rank::BITS as usize - usize::from(shift)).contains(&depth);
        require(
            fits && words.len() == depth * plane,
            "the sample has a wrong shape",
        )?;
        Ok(Self {
            shift,
            depth,
            words,
        })
    }

    /// Returns the number of bits needed for codes up to `largest`.
    pub fn depth(largest: Rank) -> usize {
        largest.max(1).ilog2() as usize + 1
    }

    /// Rounds a number of rows down to whole blocks.
    pub fn round_down_to_blocks(rows: usize) -> usize {
        rows / BLOCK * BLOCK
    }

    pub(super) fn blocks(&self) -> usize {
        self.words.len() / self.depth / WORDS
    }

    /// One row's rank, gathered from the planes.
    pub(super) fn rank(&self, row: usize) -> Rank {
        let push = |code: Rank, plane: &Bits| {
            code << 1 | (plane[row / 64 % WORDS] >> (row % 64) & 1) as Rank
        };
        self.block(row / BLOCK).iter().rev().fold(0, push) << self.shift
    }

    /// Returns every row's rank, padded with zeros to the end of the last block.
    pub(super) fn ranks(&self) -> impl Iterator<Item = Rank> {
        (0..self.blocks() * WORDS).flat_map(|word| {
            let mut ranks: [Rank; 64] = [0; 64];
            for (bit, plane) in (self.shift..).zip(self.block(word / WORDS)) {
                for (row, rank) in ranks.iter_mut().enumerate() {
                    *rank |= ((plane[word % WORDS] >> row & 1) as Rank) << bit;
                }
            }
            ranks
        })
    }

    /// Returns the range of codes for ranks `start..end`.
    pub(super) fn codes(&self, start: Rank, end: Rank) -> Range<u32> {
        let code = |rank: Rank| {
            ((u32::from(rank) + u32::from(self.shift)) >> self.shift).min(1 << self.depth)
        };
        code(start)..code(end)
    }

    /// Returns the block's rows that lie in any of some non-empty ranges of [`Self::codes`].
    #[inline(always)]
    pub(super) fn within(&self, block: usize, ranges: &[Range<u32>]) -> Bits {
        let (planes, mut within) = (self.block(block), [0; WORDS]);
        let is_list = ranges.len() >= MIN_LIST_RANGES;
        if is_list {
            let single = ranges.iter().filter(|range| range.len() == 1);
            within = equal_to_any(planes, single.map(|range| range.start));
        }
        for range in ranges.iter().filter(|range| !is_list || range.len() > 1) {
            let rows = if range.len() == 1 {
                equal(planes, range.start)
            } else {
                let (reached, passed) =
                    (at_least(planes, range.start), at_least(planes, range.end));
                from_fn(|word| reached[word] & !passed[word])
            };
            within = from_fn(|word| within[word] | rows[word]);
        }
        within
    }

    #[inline(always)]
    fn block(&self, block: usize) -> &[Bits] {
        let (planes, _) = self.words.as_chunks();
        &planes[block * self.depth..][..self.depth]
    }
}

/// The rows whose code is `code`.
#[inline(always)]
fn equal(planes: &[Bits], mut code: u32) -> Bits {
    let mut rows = [u64::MAX; WORDS];
    for plane in planes {
        let is_zero = u64::from(code & 1).wrapping_sub(1);
        rows = from_fn(|word| rows[word] & (plane[word] ^ is_zero));
        code >>= 1;
    }
    rows
}

/// Returns the rows that have any of the `codes`. The rows for each value of each digit are computed only once.
#[inline(always)]
fn equal_to_any(planes: &[Bits], codes: impl Iterator<Item = u32>) -> Bits {
    const DIGITS: usize = (Rank::BITS as usize).div_ceil(DIGIT_BITS);
    let mut by_digit = [[[0; WORDS]; 1 << DIGIT_BITS]; DIGITS];
    for (by_value, planes) in by_digit.iter_mut().zip(planes.chunks(DIGIT_BITS)) {
        for (value, rows) in (0..).zip(by_value) {
            *rows = equal(planes, value);
        }
    }
    let (by_digit, mut any) = (&by_digit[..planes.len().div_ceil(DIGIT_BITS)], [0; WORDS]);
    for mut code in codes {
        let mut rows = [u64::MAX; WORDS];
        for by_value in by_digit {
            let with_digit = &by_value[code as usize % by_value.len()];
            rows = from_fn(|word| rows[word] & with_digit[word]);
            code >>= DIGIT_BITS;
        }
        any = from_fn(|word| any[word] | rows[word]);
    }
    any
}

/// Returns the rows whose code is at least `code`. The comparison goes from the lowest bit up: each plane overrides the
/// lower ones, which only break its ties.
#[inline(always)]
fn at_least(planes: &[Bits], code: u32) -> Bits {
    if code >> planes.len() != 0 {
        return [0; WORDS];
    }
    let mut rows = [u64::MAX; WORDS];
    // Every row meets the code's trailing zeros, so those planes are not read.
    let first_bit = code.trailing_zeros() as usize;
    for (bit, plane) in planes.iter().enumerate().skip(first_bit) {
        let is_zero = u64::from(code >> bit & 1).wrapping_sub(1);
        rows = from_fn(|word| (rows[word] & plane[word]) | (is_zero & (rows[word] | plane[word])));
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_finds_the_rows_that_its_ranges_find_one_by_one() {
        for largest in [37, 500, 4000, 65000] {
            let ranks: Vec<_> = (0..BLOCK as u32)
                .map(|row| (row * row * 7 % largest) as Rank)
                .collect();
            let planes = BitPlanes::new(&ranks);
            let range =
                |row: usize| u32::from(ranks[row])..u32::from(ranks[row]) + 1 + u32::from(row == 5);
            let ranges: Vec<_> = (0..2 * MIN_LIST_RANGES).map(range).collect();
            let within = planes.within(0, &ranges);
            for (row, &rank) in ranks.iter().enumerate() {
                let is_listed = ranges.iter().any(|range| range.contains(&rank.into()));
                assert_eq!(within[row / 64] >> (row % 64) & 1 == 1, is_listed);
            }
        }
    }
}
