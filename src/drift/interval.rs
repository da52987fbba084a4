//! The confidence interval for the rows that pass a filter, given the filter's hits in a page sample.
//!
//! Both ends rise with the hits, so clamping estimates to their intervals keeps them monotone.

use serde::{Deserialize, Serialize};

/// Some pages of a relation, and how densely they were sampled.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Stratum {
    /// The rows that one sampled row stands for.
    pub weight: f64,
    /// The rows between one page that was read and the next.
    pub rows_between_pages: f64,
}

/// A sampled row's stratum, and whether the row is new. It is one byte, so that many can be compared at once.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct RowOrigin(u8);

impl RowOrigin {
    pub fn new(stratum: usize, is_new: bool) -> Self {
        Self((stratum as u8) << 1 | u8::from(is_new))
    }

    pub fn stratum(self) -> usize {
        usize::from(self.0 >> 1)
    }

    pub fn is_new(self) -> bool {
        self.0 & 1 == 1
    }
}

/// Whether a sampled row passes a filter. AND is the minimum of two outcomes, and OR the maximum.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Fails,
    Unknown,
    Passes,
}

impl Outcome {
    /// Combines each of `rows` with its counterpart among the `others`.
    pub fn merge(
        rows: &mut [Self],
        others: impl IntoIterator<Item = Self>,
        combine: impl Fn(Self, Self) -> Self,
    ) {
        for (row, other) in rows.iter_mut().zip(others) {
            *row = combine(*row, other);
        }
    }
}

impl From<bool> for Outcome {
    fn from(passes: bool) -> Self {
        if passes { Self::Passes } else { Self::Fails }
    }
}

/// The sampled rows of one stratum that pass a filter.
#[derive(Clone, Copy, Default)]
pub struct Hits {
    pub certain: u32,
    /// Includes the rows on which a part of the filter could not be tested.
    pub possible: u32,
}

impl Hits {
    /// Counts the hits among the rows whose origin is `wanted`. It has no branch, so that it is vectorised.
    pub fn count(outcomes: &[Outcome], origins: &[RowOrigin], wanted: RowOrigin) -> Self {
        let (mut certain, mut possible) = (0_u16, 0_u16);
        for (&outcome, &origin) in outcomes.iter().zip(origins) {
            let is_wanted = origin == wanted;
            certain += u16::from(is_wanted & (outcome == Outcome::Passes));
            possible += u16::from(is_wanted & (outcome != Outcome::Fails));
        }
        let (certain, possible) = (certain.into(), possible.into());
        Self { certain, possible }
    }
}

/// A range of row counts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Interval {
    pub min: f64,
    pub max: f64,
}

impl Interval {
    /// Adds a stratum's new rows. Little else is known about them, so the interval is one standard error wide.
    pub fn add_new_rows(&mut self, hits: Hits, stratum: Stratum) {
        self.add(hits, stratum, 1.0, 0.0);
    }

    /// Adds a stratum's trained rows. The model counted them, so it takes three standard errors to overrule it, and a
    /// run of hits on one page that happened to be read is not enough.
    pub fn add_trained_rows(&mut self, hits: Hits, stratum: Stratum) {
        self.add(hits, stratum, 3.0, stratum.rows_between_pages);
    }

    /// Adds `hits * weight`, give or take some binomial standard `errors`; both ends are exact if every row was read.
    /// The lower end counts the first hit as one row and discounts a `run`. The upper end allows for a missed run.
    fn add(&mut self, hits: Hits, stratum: Stratum, errors: f64, run: f64) {
        let unread = (stratum.weight - 1.0).max(0.0);
        let error = |rows: f64| errors * (rows * unread).sqrt();
        let certain = f64::from(hits.certain) * stratum.weight - unread - run;
        if certain > 0.0 {
            self.min += certain * certain / (certain + error(certain));
        }
        let possible = f64::from(hits.possible) * stratum.weight;
        self.max += possible + error(possible) + errors * unread + stratum.rows_between_pages;
    }

    /// Returns the nearest selectivity among `rows` that the interval allows.
    pub fn clamp(self, selectivity: f64, rows: f64) -> f64 {
        if rows > 0.0 {
            selectivity
                .max(self.min / rows)
                .min(self.max / rows)
                .min(1.0)
        } else {
            selectivity
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPARSE: Stratum = Stratum {
        weight: 50.0,
        rows_between_pages: 400.0,
    };

    fn interval(add: fn(&mut Interval, Hits, Stratum), hits: u32, stratum: Stratum) -> Interval {
        let mut interval = Interval::default();
        add(
            &mut interval,
            Hits {
                certain: hits,
                possible: hits,
            },
            stratum,
        );
        interval
    }

    #[test]
    fn a_complete_sample_gives_the_exact_count() {
        let complete = Stratum {
            weight: 1.0,
            rows_between_pages: 0.0,
        };
        let exact = interval(Interval::add_new_rows, 25, complete);
        assert_eq!(
            [0.0, 1.0].map(|estimate| exact.clamp(estimate, 100.0)),
            [0.25; 2]
        );
    }

    #[test]
    fn a_sparse_sample_does_not_rule_out_rare_rows() {
        assert!(interval(Interval::add_new_rows, 0, SPARSE).max > SPARSE.rows_between_pages);
        assert!(interval(Interval::add_new_rows, 1, SPARSE).min <= 1.0);
        assert_eq!(interval(Interval::add_trained_rows, 8, SPARSE).min, 0.0);
    }

    #[test]
    fn both_ends_rise_with_the_hits() {
        for add in [Interval::add_new_rows, Interval::add_trained_rows] {
            let intervals: Vec<_> = (0..500).map(|hits| interval(add, hits, SPARSE)).collect();
            assert!(intervals.is_sorted_by(|low, high| low.min <= high.min && low.max <= high.max));
            assert!(
                intervals
                    .iter()
                    .all(|interval| interval.min <= interval.max)
            );
        }
    }
}
