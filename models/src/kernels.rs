//! The planner's inner loops, compiled for each vector width and chosen at run time.
//!
//! Every sum runs in one fixed order and nothing is fused, so each result rises with its inputs
//! in floating point too, and is the same on every processor.

use multiversion::multiversion;

/// Partial sums that a dot product keeps, whatever the vector width.
const LANES: usize = 16;

#[inline(always)]
fn sum_of_products<T: Copy>(left: &[T], right: &[f32], widen: impl Fn(T) -> f32) -> f32 {
    let mut sums: [f32; LANES] = [0.0; LANES];
    let ((left, left_rest), (right, right_rest)) = (left.as_chunks::<LANES>(), right.as_chunks::<LANES>());
    for (left, right) in left.iter().zip(right) {
        for lane in 0..LANES {
            sums[lane] += widen(left[lane]) * right[lane];
        }
    }
    let rest: f32 = left_rest.iter().zip(right_rest).map(|(left, right)| widen(*left) * right).sum();
    // In halves, which stays in vector registers.
    for half in [8, 4, 2, 1] {
        for lane in 0..half {
            sums[lane] += sums[lane + half];
        }
    }
    sums[0] + rest
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn dot(left: &[f32], right: &[f32]) -> f32 {
    sum_of_products(left, right, |value| value)
}

#[inline(always)]
fn add_rows<T: Copy>(out: &mut [f32], weights: &[f32], matrix: &[T], widen: impl Fn(T) -> f32) {
    for (&weight, row) in weights.iter().zip(matrix.chunks_exact(out.len())) {
        if weight != 0.0 {
            for (out, &value) in out.iter_mut().zip(row) {
                *out += weight * widen(value);
            }
        }
    }
}

/// Adds to `out` each row of `matrix` times its weight.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn add_weighted_rows(out: &mut [f32], weights: &[f32], matrix: &[f32]) {
    add_rows(out, weights, matrix, |value| value);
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

/// [`add_weighted_rows`] for a bfloat16 matrix.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn add_weighted_half_rows(out: &mut [f32], weights: &[f32], matrix: &[u16]) {
    add_rows(out, weights, matrix, widen);
}

/// A place between two rows of a cumulative histogram, `along` 32,768ths of the way.
#[derive(Clone, Copy)]
pub struct Between<'a> {
    pub below: &'a [u16],
    pub above: &'a [u16],
    pub along: i32,
}

/// Adds each cluster's share between two places, in exact units of 2^-30.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn add_share_between(out: &mut [i32], from: Between, to: Between) {
    let at = |below: u16, above: u16, along: i32| {
        let (below, above) = (i32::from(below), i32::from(above));
        (below << 15).wrapping_add((above - below).wrapping_mul(along))
    };
    let rows = from.below.iter().zip(from.above).zip(to.below.iter().zip(to.above));
    for (out, ((&a, &b), (&c, &d))) in out.iter_mut().zip(rows) {
        *out = out.wrapping_add(at(c, d, to.along).wrapping_sub(at(a, b, from.along)));
    }
}

/// Multiplies `out` by shares from [`add_share_between`], and clears them for the next column.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn multiply_by_shares(out: &mut [f32], shares: &mut [i32]) {
    for (out, share) in out.iter_mut().zip(shares) {
        *out *= (*share).clamp(0, 1 << 30) as f32 / (1 << 30) as f32;
        *share = 0;
    }
}

/// The logarithm, taken in double precision so that its error cannot reorder two inputs.
pub fn ln(value: f32) -> f32 {
    f64::from(value).ln() as f32
}

/// The product of each row of a bfloat16 matrix with `vector`; rows whose `needed` entry is zero
/// are skipped.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn dot_half_rows(out: &mut [f32], matrix: &[u16], vector: &[f32], needed: Option<&[f32]>) {
    for (at, (out, row)) in out.iter_mut().zip(matrix.chunks_exact(vector.len())).enumerate() {
        if needed.is_none_or(|needed| needed[at] != 0.0) {
            *out = sum_of_products(row, vector, widen);
        }
    }
}

/// Multiplies element by element, up to `largest`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn multiply(out: &mut [f32], factors: &[f32], largest: f32) {
    out.iter_mut().zip(factors).for_each(|(out, factor)| *out = (*out * factor).min(largest));
}
