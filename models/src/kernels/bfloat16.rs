//! Products with matrices of bfloat16, the upper half of a single-precision number.

use std::array::from_fn;

use multiversion::multiversion;

use super::floats::{LANES, sum_lanes};

/// Converts a bfloat16 to single precision.
#[inline(always)]
pub fn from_bf16(half: u16) -> f32 {
    f32::from_bits(u32::from(half) << 16)
}

/// Rounds to the nearest bfloat16, which keeps a count to 0.4% in half the memory.
pub fn to_bf16(value: f32) -> u16 {
    ((value.to_bits() + 0x8000) >> 16) as u16
}

/// The cells of a bfloat16 matrix's row that are processed together. A row's length must be a multiple of this.
pub const BF16_LANES: usize = 2 * LANES;

/// One value for a row's even cells and one for its odd cells. Keeping them apart avoids a vector shuffle.
#[derive(Clone, Copy)]
struct Interleaved<T> {
    even: T,
    odd: T,
}

#[inline(always)]
fn widen_pair(cells: [u16; 2]) -> Interleaved<f32> {
    let pair: u32 = bytemuck::cast(cells);
    Interleaved {
        even: f32::from_bits(pair << 16),
        odd: f32::from_bits(pair & 0xFFFF_0000),
    }
}

#[derive(Clone, Copy, Default)]
struct WeightedRow {
    /// The row's index times a stride.
    start: u32,
    weight: f32,
}

/// Returns the rows whose weight is not zero, without a branch, which would be mispredicted.
#[inline(always)]
fn nonzero(weights: &[f32], stride: usize) -> Vec<WeightedRow> {
    let mut kept = vec![WeightedRow::default(); weights.len()];
    let mut count = 0;
    for (row, &weight) in weights.iter().enumerate() {
        kept[count] = WeightedRow {
            start: (row * stride) as u32,
            weight,
        };
        count += usize::from(weight != 0.0);
    }
    kept.truncate(count);
    kept
}

/// Returns the sum of a bfloat16 matrix's rows, each multiplied by its weight.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn sum_weighted_bf16_rows(weights: &[f32], matrix: &[u16]) -> Vec<f32> {
    let pairs = matrix.len() / weights.len() / 2;
    let (cell_pairs, _) = matrix.as_chunks::<2>();
    // Four rows a pass, so that the sums are seldom stored.
    let mut rows = nonzero(weights, pairs);
    rows.resize(rows.len().next_multiple_of(4), WeightedRow::default());
    let (passes, _) = rows.as_chunks::<4>();
    let (mut even, mut odd) = (vec![0.0; pairs], vec![0.0; pairs]);
    for four in passes {
        let cells = from_fn(|row| &cell_pairs[four[row].start as usize..][..pairs]);
        add_four_rows(&mut even, &mut odd, cells, from_fn(|row| four[row].weight));
    }
    let mut sums = Vec::with_capacity(pairs);
    sums.extend(even.iter().zip(&odd).map(|(&even, &odd)| [even, odd]));
    sums.into_flattened()
}

#[inline(always)]
fn add_four_rows(
    even: &mut [f32],
    odd: &mut [f32],
    [a, b, c, d]: [&[[u16; 2]]; 4],
    weights: [f32; 4],
) {
    let cells = a.iter().zip(b).zip(c.iter().zip(d));
    for ((even, odd), ((&a, &b), (&c, &d))) in even.iter_mut().zip(odd).zip(cells) {
        let [a, b, c, d] = [widen_pair(a), widen_pair(b), widen_pair(c), widen_pair(d)];
        *even = *even
            + weights[0] * a.even
            + weights[1] * b.even
            + weights[2] * c.even
            + weights[3] * d.even;
        *odd = *odd
            + weights[0] * a.odd
            + weights[1] * b.odd
            + weights[2] * c.odd
            + weights[3] * d.odd;
    }
}

/// Writes to `out` the dot product of `vector` with each row of a bfloat16 matrix whose `needed` entry is not zero.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn dot_bf16_rows(out: &mut [f32], matrix: &[u16], vector: &[f32], needed: &[f32]) {
    let deinterleave = |tile: &[f32; BF16_LANES]| Interleaved {
        even: from_fn(|lane| tile[2 * lane]),
        odd: from_fn(|lane| tile[2 * lane + 1]),
    };
    let (tiles, _) = vector.as_chunks();
    let factors: Vec<Interleaved<[f32; LANES]>> = tiles.iter().map(deinterleave).collect();
    let rows = nonzero(needed, 1);
    // Adding up each row's lanes is left for later, which keeps this loop in whole vectors.
    let mut lane_sums = Vec::with_capacity(rows.len());
    for row in &rows {
        let (cells, _) =
            matrix[row.start as usize * vector.len()..][..vector.len()].as_chunks::<BF16_LANES>();
        let mut sums = Interleaved {
            even: [0.0; LANES],
            odd: [0.0; LANES],
        };
        for (cells, factors) in cells.iter().zip(&factors) {
            let pairs: [u32; LANES] = bytemuck::cast(*cells);
            let even: [f32; LANES] = from_fn(|lane| widen_pair(bytemuck::cast(pairs[lane])).even);
            let odd: [f32; LANES] = from_fn(|lane| widen_pair(bytemuck::cast(pairs[lane])).odd);
            sums = Interleaved {
                even: from_fn(|lane| sums.even[lane] + factors.even[lane] * even[lane]),
                odd: from_fn(|lane| sums.odd[lane] + factors.odd[lane] * odd[lane]),
            };
        }
        lane_sums.push(from_fn(|lane| sums.even[lane] + sums.odd[lane]));
    }
    for (row, sums) in rows.iter().zip(&lane_sums) {
        out[row.start as usize] = sum_lanes(*sums);
    }
}
