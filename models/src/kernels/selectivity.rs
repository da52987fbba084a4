//! Computes a range's selectivity in every cluster from cumulative histograms, in exact fixed-point arithmetic.

use multiversion::multiversion;

/// The fractional bits of a histogram entry, and of an offset within a bin.
pub const FULL_BITS: u32 = 15;
/// A selectivity of one. Interpolation multiplies an entry by an offset, which doubles the fractional bits.
const FULL_SELECTIVITY: i32 = 1 << (2 * FULL_BITS);

/// A position between two rows of a cumulative histogram, `offset` 32,768ths of the way from `below` to `above`.
#[derive(Clone, Copy)]
pub struct Between<'a> {
    pub below: &'a [u16],
    pub above: &'a [u16],
    pub offset: i32,
}

/// Returns each cluster's selectivity between two positions, out of [`FULL_SELECTIVITY`], by linear interpolation.
#[inline(always)]
fn selectivities_between(from: Between<'_>, to: Between<'_>) -> impl Iterator<Item = i32> {
    let interpolate = |(&below, &above): (&u16, &u16), offset: i32| {
        let (below, above) = (i32::from(below), i32::from(above));
        (below << FULL_BITS).wrapping_add((above - below).wrapping_mul(offset))
    };
    let starts = from.below.iter().zip(from.above);
    let ends = to.below.iter().zip(to.above);
    starts.zip(ends).map(move |(start, end)| {
        interpolate(end, to.offset).wrapping_sub(interpolate(start, from.offset))
    })
}

/// Converts a fixed-point selectivity to a float, clamped to [0, 1] in case the histogram is damaged.
#[inline(always)]
fn to_float(fixed: i32) -> f32 {
    fixed.clamp(0, FULL_SELECTIVITY) as f32 / FULL_SELECTIVITY as f32
}

/// Adds to `out` each cluster's selectivity between two positions.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn add_selectivities(out: &mut [i32], from: Between, to: Between) {
    out.iter_mut()
        .zip(selectivities_between(from, to))
        .for_each(|(out, fixed)| *out = out.wrapping_add(fixed));
}

/// Multiplies `out` by each cluster's selectivity between two positions, plus any `earlier` from [`add_selectivities`].
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
pub fn multiply_by_selectivities(out: &mut [f32], from: Between, to: Between, earlier: &[i32]) {
    // Both positions are often bin edges, which need no interpolation and take half the work.
    if earlier.is_empty() && from.offset == 0 && to.offset == 0 {
        let selectivities = from
            .below
            .iter()
            .zip(to.below)
            .map(|(&from, &to)| (i32::from(to) - i32::from(from)) << FULL_BITS);
        return out
            .iter_mut()
            .zip(selectivities)
            .for_each(|(out, fixed)| *out *= to_float(fixed));
    }
    let selectivities = out.iter_mut().zip(selectivities_between(from, to));
    if earlier.is_empty() {
        selectivities.for_each(|(out, fixed)| *out *= to_float(fixed));
    } else {
        selectivities
            .zip(earlier)
            .for_each(|((out, fixed), &before)| *out *= to_float(fixed.wrapping_add(before)));
    }
}
