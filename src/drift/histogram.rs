//! The arithmetic that turns observations of a column into a histogram of its new values.
//!
//! As in `pg_statistic`, a common value keeps its own frequency, and the other rows are spread evenly
//! over equi-depth buckets. All fractions are of the relation's current rows.

/// A value that training saw counts as new once it is this many times as frequent as it was, by this many
/// standard errors.
const SURGE: f64 = 1.25;
const SURGE_ERRORS: f64 = 4.0;
/// A value needs this many observations to get a frequency of its own.
const MIN_COMMON_HITS: f64 = 4.0;

/// The new rows that the observations of one value stand for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Frequency {
    pub fraction: f64,
    /// Whether all those rows have this very value, rather than values near it.
    pub is_common: bool,
}

impl Frequency {
    /// Returns the fraction `x` of rows that must have been given a value for its frequency to rise from `trained` to
    /// `observed`: `observed = x + (1 - x) * trained`. It is zero if `hits` observations could show that rise by chance.
    pub fn surplus(observed: f64, hits: f64, trained: f64) -> Self {
        let has_surged = observed * (1.0 - SURGE_ERRORS / hits.sqrt()) > SURGE * trained;
        Self {
            fraction: if trained == 0.0 || has_surged {
                (observed - trained) / (1.0 - trained)
            } else {
                0.0
            },
            is_common: hits >= MIN_COMMON_HITS,
        }
    }

    /// Returns the fraction of rows that belong in a bucket.
    pub fn uncommon(self) -> f64 {
        if self.is_common { 0.0 } else { self.fraction }
    }
}

/// Returns two fractions for each of some ascending values: of the gap below the value, and of the value itself.
///
/// An uncommon value keeps `one_value`. The rest is pooled into buckets of `depth`, and shared among a bucket's gaps by
/// their widths. That evens out a page sample, whose values of a rising column come in runs with wide gaps between them.
pub fn spread(
    values: &[Frequency],
    gap_width: impl Fn(usize) -> Option<f64>,
    depth: f64,
    one_value: f64,
) -> Vec<[f64; 2]> {
    // Gaps that cannot be measured get equal parts.
    let width = |gap| {
        gap_width(gap)
            .filter(|width| width.is_normal())
            .unwrap_or(f64::MIN_POSITIVE)
    };
    let pooled = |index: usize| (values[index].uncommon() - one_value).max(0.0);
    let mut fractions: Vec<_> = (0..values.len())
        .map(|index| [0.0, values[index].fraction - pooled(index)])
        .collect();
    let mut uncommon = (0..values.len()).filter(|&index| values[index].uncommon() > 0.0);
    while let Some(first) = uncommon.next() {
        let (mut last, mut filled) = (first, values[first].fraction);
        while filled < depth
            && let Some(next) = uncommon.next()
        {
            (last, filled) = (next, filled + values[next].fraction);
        }
        let pool: f64 = (first..=last).map(pooled).sum();
        let bucket_width: f64 = (first..=last).map(width).sum();
        for (gap, [below, _]) in (first..).zip(&mut fractions[first..=last]) {
            *below = pool * (width(gap) / bucket_width);
        }
    }
    fractions
}

#[cfg(test)]
mod tests {
    use super::*;

    fn once(fraction: f64) -> Frequency {
        Frequency::surplus(fraction, 1.0, 0.0)
    }

    #[test]
    fn a_known_value_is_new_only_after_a_significant_surge() {
        assert_eq!(
            Frequency::surplus(0.6, 2400.0, 0.2).fraction,
            (0.6 - 0.2) / 0.8
        );
        assert_eq!(Frequency::surplus(0.6, 3.0, 0.2).fraction, 0.0);
        assert_eq!(Frequency::surplus(0.24, 1e6, 0.2).fraction, 0.0);
        assert_eq!(Frequency::surplus(1.0, 1e6, 1.0).fraction, 0.0);
        assert_eq!(Frequency::surplus(0.0, 0.0, 0.5).fraction, 0.0);
    }

    #[test]
    fn a_common_value_keeps_its_rows_and_an_old_value_gets_none() {
        let values = [Frequency::default(), Frequency::surplus(0.5, 9.0, 0.0)];
        assert_eq!(
            spread(&values, |_| Some(1.0), 1.0, 0.01),
            [[0.0, 0.0], [0.0, 0.5]]
        );
    }

    #[test]
    fn a_bucket_shares_its_rows_by_width() {
        let widths = [1.0, 3.0, 7.0];
        let fractions = spread(&[once(0.25); 3], |gap| Some(widths[gap]), 0.5, 0.125);
        assert_eq!(
            fractions,
            [[0.0625, 0.125], [0.1875, 0.125], [0.125, 0.125]]
        );
    }

    #[test]
    fn no_rows_are_lost_in_gaps_that_cannot_be_measured() {
        for width in [None, Some(0.0), Some(f64::INFINITY), Some(f64::NAN)] {
            assert_eq!(
                spread(&[once(0.25); 2], |_| width, 1.0, 0.0),
                [[0.25, 0.0]; 2]
            );
        }
    }
}
