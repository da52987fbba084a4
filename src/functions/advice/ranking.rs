//! Orders advice by the time taken by the statements that it would help.

use std::cmp::Ordering;
use std::ops::Add;

use serde_json::{Value, json};

use crate::watch::history::History;

/// One row of `monom_advise`.
pub struct Advice {
    pub command: String,
    pub reason: String,
    pub weight: Weight,
}

/// The total time and calls of some statements.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Weight {
    /// `None` for a workload that states no durations.
    pub seconds: Option<f64>,
    pub calls: u64,
}

impl Advice {
    pub fn row(&self) -> Value {
        json!({"command": self.command, "reason": self.reason, "seconds": self.weight.seconds})
    }
}

impl Weight {
    pub fn of(history: &History) -> Self {
        Self {
            seconds: Some(history.total_ms() / 1e3),
            calls: history.calls,
        }
    }

    /// Compares by time, and then by calls. An unknown time counts as zero.
    pub fn order(self, other: Self) -> Ordering {
        let [own, others] = [self, other].map(|weight| weight.seconds.unwrap_or(0.0));
        own.total_cmp(&others).then(self.calls.cmp(&other.calls))
    }

    /// Adds weights up. The time stays unknown only if it is unknown for all of them.
    pub fn total(weights: impl IntoIterator<Item = Self>) -> Self {
        let mut total = Self::default();
        for Self { seconds, calls } in weights {
            total.seconds = total.seconds.into_iter().chain(seconds).reduce(f64::add);
            total.calls += calls;
        }
        total
    }
}

/// Sorts advice by descending weight.
pub fn sort(advice: &mut [Advice]) {
    advice.sort_by(|left, right| right.weight.order(left.weight));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn weight(seconds: Option<f64>, calls: u64) -> Weight {
        Weight { seconds, calls }
    }

    #[test]
    fn a_total_has_a_time_if_any_of_its_parts_does() {
        let (timed, untimed) = (weight(Some(1.5), 2), weight(None, 3));
        assert_eq!(Weight::total([]), weight(None, 0));
        assert_eq!(Weight::total([untimed, untimed]), weight(None, 6));
        assert_eq!(
            Weight::total([untimed, timed, untimed, timed]),
            weight(Some(3.0), 10)
        );
    }

    #[test]
    fn time_decides_the_order_then_calls_and_ties_keep_theirs() {
        let given = [
            ("untimed and rare", None, 1),
            ("first tie", Some(1.0), 5),
            ("instant", Some(0.0), 7),
            ("untimed and frequent", None, 900),
            ("second tie", Some(1.0), 5),
            ("slow", Some(2.0), 1),
            ("more calls", Some(1.0), 6),
        ];
        let mut advice = given.map(|(name, seconds, calls)| Advice {
            command: name.to_owned(),
            reason: String::new(),
            weight: weight(seconds, calls),
        });
        sort(&mut advice);
        assert_eq!(
            advice.map(|advice| advice.command),
            [
                "slow",
                "more calls",
                "first tie",
                "second tie",
                "untimed and frequent",
                "instant",
                "untimed and rare"
            ]
        );
    }
}
