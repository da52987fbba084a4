//! Vector and matrix arithmetic in single precision.

use std::array::from_fn;
use std::hint::black_box;

use multiversion::multiversion;

/// Partial sums that a dot product keeps, whatever the vector width.
pub(super) const LANES: usize = 16;

/// Adds the lanes up in halves, which stays in vector registers.
#[inline(always)]
pub(super) fn sum_lanes(sums: [f32; LANES]) -> f32 {
    let eight: [f32; 8] = from_fn(|lane| sums[lane] + sums[lane + 8]);
    let four: [f32; 4] = from_fn(|lane| eight[lane] + eight[lane + 4]);
    (four[0] + four[2]) + (four[1] + four[3])
}

/// The dot product of two vectors of one length.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn dot(left: &[f32], right: &[f32]) -> f32 {
    let mut sums = [0.0; LANES];
    let (left, left_rest) = left.as_chunks::<LANES>();
    let (right, right_rest) = right.as_chunks::<LANES>();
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
    let width = out.len();
    let (tiles, rest) = out.as_chunks_mut::<{ 2 * LANES }>();
    for (tile, out) in tiles.iter_mut().enumerate() {
        let mut sums = *out;
        for (row, &weight) in weights.iter().enumerate() {
            let values = &matrix[row * width + tile * 2 * LANES..][..2 * LANES];
            sums = from_fn(|lane| sums[lane] + weight * values[lane]);
        }
        *out = sums;
    }
    for (column, out) in (width - rest.len()..).zip(rest) {
        for (row, weight) in weights.iter().enumerate() {
            *out += weight * matrix[row * width + column];
        }
    }
}

/// Multiplies `out` by `factors` element by element, capping each product at `max`.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn multiply(out: &mut [f32], factors: &[f32], max: f32) {
    out.iter_mut()
        .zip(factors)
        .for_each(|(out, factor)| *out = (*out * factor).min(max));
}

/// Returns the natural logarithm, computed in double precision. C libraries differ in the last bit of the
/// single-precision function, and none promises that it is monotone.
pub fn ln(value: f32) -> f32 {
    f64::from(value).ln() as f32
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_logarithm_is_accurate_and_never_falls() {
        assert_eq!(super::ln(1.0), 0.0);
        // Every number from a half to two, where the logarithm changes its sign.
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
