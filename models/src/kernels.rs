//! The planner's inner loops, compiled for each vector width and chosen at run time.
//!
//! Every sum runs in one fixed order and nothing is fused, so each result rises with its inputs
//! in floating point too, and is the same on every processor.

use std::array::from_fn;
use std::hint::black_box;

use multiversion::multiversion;

/// Partial sums that a dot product keeps, whatever the vector width.
const LANES: usize = 16;

/// In halves, which stays in vector registers.
#[inline(always)]
fn sum_lanes(sums: [f32; LANES]) -> f32 {
    let eight: [f32; 8] = from_fn(|lane| sums[lane] + sums[lane + 8]);
    let four: [f32; 4] = from_fn(|lane| eight[lane] + eight[lane + 4]);
    (four[0] + four[2]) + (four[1] + four[3])
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn dot(left: &[f32], right: &[f32]) -> f32 {
    let mut sums: [f32; LANES] = [0.0; LANES];
    let ((left, left_rest), (right, right_rest)) =
        (left.as_chunks::<LANES>(), right.as_chunks::<LANES>());
    for (left, right) in left.iter().zip(right) {
        sums = from_fn(|lane| sums[lane] + left[lane] * right[lane]);
    }
    let rest: f32 = left_rest
        .iter()
        .zip(right_rest)
        .map(|(left, right)| left * right)
        .sum();
    // Seeing how the lanes are added up, the compiler would narrow the loop's vectors to match.
    sum_lanes(black_box(sums)) + rest
}

/// Adds to `out` each row of `matrix` times its weight.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn add_weighted_rows(out: &mut [f32], weights: &[f32], matrix: &[f32]) {
    let width: usize = out.len();
    let (tiles, rest) = out.as_chunks_mut::<{ 2 * LANES }>();
    for (tile, out) in tiles.iter_mut().enumerate() {
        let mut sums: [f32; 2 * LANES] = *out;
        for (row, &weight) in weights.iter().enumerate() {
            let values: &[f32] = &matrix[row * width + tile * 2 * LANES..][..2 * LANES];
            sums = from_fn(|lane| sums[lane] + weight * values[lane]);
        }
        *out = sums;
    }
    for (at, out) in (width - rest.len()..).zip(rest) {
        weights
            .iter()
            .enumerate()
            .for_each(|(row, weight)| *out += weight * matrix[row * width + at]);
    }
}

/// The value of a bfloat16.
#[inline(always)]
pub fn widen(half: u16) -> f32 {
    f32::from_bits(u32::from(half) << 16)
}

/// The nearest bfloat16, which keeps a count to 0.4% in half the memory.
pub fn narrow(value: f32) -> u16 {
    ((value.to_bits() + 0x8000) >> 16) as u16
}

/// Cells of a bfloat16 matrix's row that are handled together; its length must be a multiple.
pub const HALF_LANES: usize = 2 * LANES;

/// The even and the odd cell. Taking them from a pair needs no shuffle.
#[inline(always)]
fn widen_pair(cells: [u16; 2]) -> [f32; 2] {
    let pair: u32 = bytemuck::cast(cells);
    [
        f32::from_bits(pair << 16),
        f32::from_bits(pair & 0xFFFF_0000),
    ]
}

/// The sum of each row of a bfloat16 matrix times its weight.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn sum_weighted_half_rows(weights: &[f32], matrix: &[u16]) -> Vec<f32> {
    let pairs: usize = matrix.len() / weights.len() / 2;
    let mut rows: Vec<(u32, f32)> = nonzero(weights, pairs);
    rows.resize(rows.len().next_multiple_of(4), (0, 0.0));
    let (mut even, mut odd): (Vec<f32>, Vec<f32>) = (vec![0.0; pairs], vec![0.0; pairs]);
    // Four rows a pass, so that the sums are seldom stored.
    for four in rows.as_chunks::<4>().0 {
        let cells: [&[[u16; 2]]; 4] =
            from_fn(|row| &matrix.as_chunks().0[four[row].0 as usize..][..pairs]);
        add_four_rows(&mut even, &mut odd, cells, from_fn(|row| four[row].1));
    }
    let mut sums: Vec<[f32; 2]> = Vec::with_capacity(pairs);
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
        *even =
            *even + weights[0] * a[0] + weights[1] * b[0] + weights[2] * c[0] + weights[3] * d[0];
        *odd = *odd + weights[0] * a[1] + weights[1] * b[1] + weights[2] * c[1] + weights[3] * d[1];
    }
}

/// Each weight that is not zero, after its place times `stride`. A branch here would be mispredicted.
#[inline(always)]
fn nonzero(weights: &[f32], stride: usize) -> Vec<(u32, f32)> {
    let mut kept: Vec<(u32, f32)> = vec![(0, 0.0); weights.len()];
    let mut count: usize = 0;
    for (at, &weight) in weights.iter().enumerate() {
        kept[count] = ((at * stride) as u32, weight);
        count += usize::from(weight != 0.0);
    }
    kept.truncate(count);
    kept
}

/// A place between two rows of a cumulative histogram, `along` 32,768ths of the way.
#[derive(Clone, Copy)]
pub struct Between<'a> {
    pub below: &'a [u16],
    pub above: &'a [u16],
    pub along: i32,
}

/// Each cluster's share between two places, in exact units of 2^-30.
#[inline(always)]
fn shares_between(from: Between<'_>, to: Between<'_>) -> impl Iterator<Item = i32> {
    let at = |below: u16, above: u16, along: i32| {
        let (below, above) = (i32::from(below), i32::from(above));
        (below << 15).wrapping_add((above - below).wrapping_mul(along))
    };
    let rows = from
        .below
        .iter()
        .zip(from.above)
        .zip(to.below.iter().zip(to.above));
    rows.map(move |((&a, &b), (&c, &d))| at(c, d, to.along).wrapping_sub(at(a, b, from.along)))
}

#[inline(always)]
fn fraction(share: i32) -> f32 {
    share.clamp(0, 1 << 30) as f32 / (1 << 30) as f32
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn add_shares(out: &mut [i32], from: Between, to: Between) {
    out.iter_mut()
        .zip(shares_between(from, to))
        .for_each(|(out, share)| *out = out.wrapping_add(share));
}

/// Multiplies `out` by the shares between two places, plus any `earlier` ones from [`add_shares`].
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn multiply_by_shares(out: &mut [f32], from: Between, to: Between, earlier: &[i32]) {
    // Both places are often the edges of bins, where the same shares take half the work.
    if earlier.is_empty() && from.along == 0 && to.along == 0 {
        let shares = from
            .below
            .iter()
            .zip(to.below)
            .map(|(&from, &to)| (i32::from(to) - i32::from(from)) << 15);
        return out
            .iter_mut()
            .zip(shares)
            .for_each(|(out, share)| *out *= fraction(share));
    }
    let shares = out.iter_mut().zip(shares_between(from, to));
    if earlier.is_empty() {
        shares.for_each(|(out, share)| *out *= fraction(share));
    } else {
        shares
            .zip(earlier)
            .for_each(|((out, share), &before)| *out *= fraction(share.wrapping_add(before)));
    }
}

/// The logarithm of a positive number, so precise before rounding that its error cannot reorder two
/// inputs. Unlike the C library's it reads no table, which a planner would seldom find in cache.
pub fn ln(value: f32) -> f32 {
    let bits: i64 = f64::from(value).to_bits() as i64;
    let exponent: i64 = bits.wrapping_sub(std::f64::consts::FRAC_1_SQRT_2.to_bits() as i64) >> 52;
    let near_one: f64 = f64::from_bits(bits.wrapping_sub(exponent << 52) as u64);
    // The series of 2 atanh(ratio).
    let ratio: f64 = (near_one - 1.0) / (near_one + 1.0);
    let series: f64 = (0..7).rev().fold(0.0, |sum, term| {
        sum * (ratio * ratio) + 2.0 / f64::from(2 * term + 1)
    });
    (exponent as f64 * std::f64::consts::LN_2 + ratio * series) as f32
}

/// The product of `vector` with each row of a bfloat16 matrix whose `needed` entry is not zero.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn dot_half_rows(out: &mut [f32], matrix: &[u16], vector: &[f32], needed: &[f32]) {
    let apart = |own: &[f32; HALF_LANES]| [0, 1].map(|odd| from_fn(|at| own[2 * at + odd]));
    let factors: Vec<[[f32; LANES]; 2]> = vector.as_chunks().0.iter().map(apart).collect();
    let rows: Vec<(u32, f32)> = nonzero(needed, 1);
    // Adding up each row's lanes is left for later, which keeps this loop in whole vectors.
    let mut partial: Vec<[f32; LANES]> = Vec::with_capacity(rows.len());
    for &(row, _) in &rows {
        let (cells, _) =
            matrix[row as usize * vector.len()..][..vector.len()].as_chunks::<HALF_LANES>();
        let mut sums: [[f32; LANES]; 2] = [[0.0; LANES]; 2];
        for (cells, factors) in cells.iter().zip(&factors) {
            let pairs: [u32; LANES] = bytemuck::cast(*cells);
            let half = |odd: usize| -> [f32; LANES] {
                from_fn(|at| widen_pair(bytemuck::cast(pairs[at]))[odd])
            };
            let (even, odd): ([f32; LANES], [f32; LANES]) = (half(0), half(1));
            sums = [
                from_fn(|at| sums[0][at] + factors[0][at] * even[at]),
                from_fn(|at| sums[1][at] + factors[1][at] * odd[at]),
            ];
        }
        partial.push(from_fn(|at| sums[0][at] + sums[1][at]));
    }
    for (&(row, _), sums) in rows.iter().zip(&partial) {
        out[row as usize] = sum_lanes(*sums);
    }
}

/// Multiplies element by element, up to `largest`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn multiply(out: &mut [f32], factors: &[f32], largest: f32) {
    out.iter_mut()
        .zip(factors)
        .for_each(|(out, factor)| *out = (*out * factor).min(largest));
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_logarithm_is_accurate_and_never_falls() {
        assert_eq!(super::ln(1.0), 0.0);
        // Every number from a half to two, which holds the seams of the reduction.
        let every = (0.5f32.to_bits()..2f32.to_bits()).map(f32::from_bits);
        assert!(every.map(super::ln).is_sorted());
        for value in (1e-30f32.to_bits()..1e30f32.to_bits())
            .step_by(9973)
            .map(f32::from_bits)
        {
            let exact = f64::from(value).ln();
            assert!(
                (f64::from(super::ln(value)) - exact).abs() <= 1e-7 * exact.abs(),
                "{value}"
            );
            assert!(super::ln(value) <= super::ln(value.next_up()), "{value}");
        }
    }
}
