//! Each cluster's share of a range, read from cumulative histograms in exact integers.

use multiversion::multiversion;

/// A whole cluster in a histogram, and the whole way along a bin, are two to this power.
pub const FULL_BITS: u32 = 15;
/// A share is the product of those two, so this is a whole cluster's.
const FULL_SHARE: i32 = 1 << (2 * FULL_BITS);

/// A place between two rows of a cumulative histogram, `along` 32,768ths of the way.
#[derive(Clone, Copy)]
pub struct Between<'a> {
    pub below: &'a [u16],
    pub above: &'a [u16],
    pub along: i32,
}

/// Each cluster's share between two places, out of [`FULL_SHARE`], by linear interpolation.
#[inline(always)]
fn shares_between(from: Between<'_>, to: Between<'_>) -> impl Iterator<Item = i32> {
    let at = |below: u16, above: u16, along: i32| {
        let (below, above) = (i32::from(below), i32::from(above));
        (below << FULL_BITS).wrapping_add((above - below).wrapping_mul(along))
    };
    let starts = from.below.iter().zip(from.above);
    let ends = to.below.iter().zip(to.above);
    starts.zip(ends).map(
        move |((&start_below, &start_above), (&end_below, &end_above))| {
            at(end_below, end_above, to.along).wrapping_sub(at(
                start_below,
                start_above,
                from.along,
            ))
        },
    )
}

/// A share as a number from zero to one, even if a damaged histogram put it outside them.
#[inline(always)]
fn fraction(share: i32) -> f32 {
    share.clamp(0, FULL_SHARE) as f32 / FULL_SHARE as f32
}

/// Adds to `out` the shares between two places.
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
            .map(|(&from, &to)| (i32::from(to) - i32::from(from)) << FULL_BITS);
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
