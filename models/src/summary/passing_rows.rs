//! Bitmaps of the sample rows that pass a query.

use std::iter::zip;

use multiversion::multiversion;

/// The rows that surely pass, and those that possibly do, as a row in a partly selected gap may. Both bitmaps only grow
/// as the query loosens.
#[derive(Clone, Debug, PartialEq)]
pub struct PassingRows {
    pub surely: Vec<u64>,
    /// A superset of `surely`.
    pub possibly: Vec<u64>,
}

impl PassingRows {
    pub fn all(rows: usize) -> Self {
        let word = |word: usize| !u64::MAX.unbounded_shl((rows - 64 * word).min(64) as u32);
        let bits: Vec<_> = (0..rows.div_ceil(64)).map(word).collect();
        Self {
            surely: bits.clone(),
            possibly: bits,
        }
    }

    pub fn intersect(&mut self, other: &Self) {
        zip(&mut self.surely, &other.surely).for_each(|(ours, theirs)| *ours &= theirs);
        zip(&mut self.possibly, &other.possibly).for_each(|(ours, theirs)| *ours &= theirs);
    }
}

#[multiversion(targets("x86_64+popcnt"))]
pub fn count_bits(bits: &[u64]) -> usize {
    let mut count = 0;
    for word in bits {
        count += word.count_ones() as usize;
    }
    count
}

/// Returns a bitmap of the bit that each of `rows` has in `bits`; a row beyond their end gets zero.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn gather_bits(bits: &[u64], rows: &[u32]) -> Vec<u64> {
    // With a last word of zeros for the rows past the end, the loop needs no branch.
    let halves = [bytemuck::cast_slice::<u64, u32>(bits), &[0]].concat();
    let last = (halves.len() - 1) as u32;
    let mut found = vec![0u64; rows.len().div_ceil(64)];
    for (half, rows) in bytemuck::cast_slice_mut::<u64, u32>(&mut found)
        .iter_mut()
        .zip(rows.chunks(32))
    {
        let bit = |row: u32| halves[(row / 32).min(last) as usize] >> (row % 32) & 1;
        *half = (0..)
            .zip(rows)
            .fold(0, |half, (position, &row)| half | bit(row) << position);
    }
    found
}

/// Returns the positions of the set bits, in ascending order.
pub fn set_bits(bits: &[u64]) -> impl Iterator<Item = usize> {
    bits.iter().enumerate().flat_map(|(index, &word)| {
        let without_lowest = |&word: &u64| Some(word & word.wrapping_sub(1));
        let words = std::iter::successors(Some(word), without_lowest).take_while(|&word| word != 0);
        words.map(move |word| 64 * index + word.trailing_zeros() as usize)
    })
}
