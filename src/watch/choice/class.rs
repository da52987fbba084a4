//! A class: the calls of a statement for which the candidate's plan has the same shape and about the same cost.
//!
//! One tenant can be a thousand times larger than the next, so times are compared only within a class.

use serde::{Deserialize, Serialize};

use super::Run;
use super::mean::Mean;

/// The costs in a class differ by at most this factor.
const COST_STEP: f64 = 3.0;
/// One side is clearly slower if it takes this many times as long as the other, plus the margin.
const CLEAR_RATIO: f32 = 1.25;
const MARGIN_MS: f32 = 0.05;
const FAR_RATIO: f32 = 3.0;
/// A gain counts only beyond this many standard errors. A mean of control runs is as good as one of [`RARE_RUNS`] calls.
const STANDARD_ERRORS: f32 = 2.0;
const RARE_RUNS: u16 = 3;
/// If nothing is known of the baseline, a run is assumed to have saved this many times its own time.
const ASSUMED_GAIN: f32 = 10.0;
/// The candidate's time is well known after this many calls, or after two that took [`WELL_KNOWN_MS`] together.
const WELL_KNOWN_CALLS: u16 = 8;
const WELL_KNOWN_MS: f32 = 10.0;
/// Both plans are made at each power of two of a class's calls, and then at this interval.
const COMPARISON_INTERVAL: u32 = 64;
/// Both plans are always made if a planning takes less than this fraction of an execution.
const NEGLIGIBLE_PLANNING: f32 = 0.01;
/// The calls between control runs double with each, up to two to this power.
const MAX_CONTROL_DOUBLINGS: u16 = 6;
/// Where the baseline's plan takes this many times as long, they grow fourfold with each. No noise could hide such a
/// gain, and every control run is a call that a user waits for.
const OVERWHELMING_RATIO: f32 = 10.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ClassKey {
    pub shape: u32,
    /// The logarithm of the plan's cost.
    pub cost_step: u8,
}

/// Whether the baseline's plan for a call is the candidate's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Agreement {
    /// The baseline's plan was not made.
    Unknown,
    Same,
    /// Has the key that the baseline's plan would have.
    Different(ClassKey),
}

/// How the candidate's plan compares with the baseline's, where they differ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Ranking {
    /// Neither is known to be clearly faster.
    #[default]
    Even,
    Faster,
    Slower,
}

/// The mean times of the candidate's plan and of the baseline's in one class.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    pub ms: f32,
    pub expected_ms: f32,
    pub has_timeout: bool,
    /// Whether the candidate's plan ran out of memory or disk, which makes it the slower for good.
    #[serde(default)]
    pub has_failed: bool,
    /// The runs behind `ms` and behind `expected_ms`, or zeros if an older release saved the evidence.
    #[serde(default)]
    pub runs: [u16; 2],
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Class {
    pub key: ClassKey,
    /// The two sides' times, in the calls for which their plans differ.
    pub(super) candidate: Mean,
    pub(super) baseline: Mean,
    pub(super) ranking: Ranking,
    calls: u32,
    /// The candidate's runs since the baseline's last.
    since_baseline: u32,
    /// Which of the last eight comparisons found different plans, and which the same. The latest is the lowest bit.
    differences: u8,
    agreements: u8,
    has_timeout: bool,
    pub(super) has_failed: bool,
    /// Whether the baseline's last run was a control run.
    is_baseline_rare: bool,
    pub(super) last_ms: f32,
    /// Roughly the time that the class's recent calls would have taken under the slower of the two plans.
    pub(super) usage_ms: f32,
}

impl ClassKey {
    pub fn new(shape: u32, cost: f64) -> Self {
        let cost_step = cost.max(1.0).log(COST_STEP) as u8;
        Self { shape, cost_step }
    }
}

fn is_clearly_slower(ms: f32, than_ms: f32) -> bool {
    ms > CLEAR_RATIO * than_ms + MARGIN_MS
}

impl Class {
    /// Returns an empty class. If the same plan was found slower at another cost, it counts as slower here too, until
    /// the baseline's plan takes clearly longer than it took there.
    pub(super) fn new(key: ClassKey, slower_alike: Option<&Self>) -> Self {
        let mut class = Self {
            key,
            ..Self::default()
        };
        if let Some(alike) = slower_alike {
            (class.ranking, class.candidate.ms) = (Ranking::Slower, alike.candidate.ms);
        }
        class
    }

    pub(super) fn is_due_for_comparison(&self, planning_ms: f32) -> bool {
        let call = self.calls + 1;
        let is_mixed = self.differences != 0 && self.agreements != 0;
        !self.has_been_compared()
            || is_mixed
            || call.is_power_of_two()
            || call.is_multiple_of(COMPARISON_INTERVAL)
            || planning_ms < NEGLIGIBLE_PLANNING * self.last_ms
    }

    /// Whether the plans differed when they were last compared, or have never been compared.
    pub(super) fn differed_last_time(&self) -> bool {
        self.agreements & 1 == 0
    }

    pub(super) fn has_been_compared(&self) -> bool {
        self.differences | self.agreements != 0
    }

    pub(super) fn has_differed(&self) -> bool {
        self.differences != 0
    }

    pub(super) fn has_both_times(&self) -> bool {
        !self.candidate.is_empty() && !self.baseline.is_empty()
    }

    pub(super) fn is_well_known(&self) -> bool {
        let Mean { ms, count, .. } = self.candidate;
        count >= WELL_KNOWN_CALLS || (count >= 2 && ms * f32::from(count) >= WELL_KNOWN_MS)
    }

    pub(super) fn is_due_for_control(&self) -> bool {
        let is_overwhelming =
            self.proven_baseline_ms() >= Some(OVERWHELMING_RATIO * self.candidate.ms);
        match self.baseline.count {
            0 => self.since_baseline > 0,
            count => {
                self.since_baseline
                    >= 1 << ((count + 1).min(MAX_CONTROL_DOUBLINGS) << u8::from(is_overwhelming))
            }
        }
    }

    /// Guesses the gain of the candidate's runs that await a first time of the baseline's to be compared with.
    pub(super) fn unproven_gain_ms(&self, expected_ms: Option<f32>) -> f32 {
        let (is_waiting, ms) = (
            self.baseline.is_empty() && self.has_differed(),
            self.candidate.ms,
        );
        let gain_ms =
            expected_ms.map_or(ASSUMED_GAIN * ms, |expected_ms| (expected_ms - ms).max(ms));
        f32::from(is_waiting) * self.since_baseline as f32 * gain_ms
    }

    /// Returns the baseline's time, less the part of its lead over the candidate's that chance could explain. If a
    /// class's calls differ widely in size, a control run may just have met a large one.
    fn proven_baseline_ms(&self) -> Option<f32> {
        let (ms, count) = (self.baseline.get()?, self.baseline.count);
        let runs = if self.is_baseline_rare {
            count.min(RARE_RUNS)
        } else {
            count
        };
        let error_ms = (self.candidate.variance / f32::from(runs)).sqrt();
        Some(
            ms.min(self.candidate.ms)
                .max(ms - STANDARD_ERRORS * error_ms),
        )
    }

    pub(super) fn gain_ms(&self) -> f32 {
        self.proven_baseline_ms()
            .map_or(0.0, |ms| ms - self.candidate.ms)
    }

    pub(super) fn evidence(&self) -> Evidence {
        Evidence {
            ms: self.candidate.ms,
            expected_ms: self.baseline.ms,
            has_timeout: self.has_timeout,
            has_failed: self.has_failed,
            runs: [self.candidate.count, self.baseline.count],
        }
    }

    /// Counts a call, and returns whether its two plans differ, as far as is known.
    pub(super) fn add_agreement(&mut self, agreement: Agreement) -> bool {
        self.calls = self.calls.wrapping_add(1) % (1 << 30);
        if agreement != Agreement::Unknown {
            let is_same = agreement == Agreement::Same;
            self.agreements = self.agreements << 1 | u8::from(is_same);
            self.differences = self.differences << 1 | u8::from(!is_same);
        }
        self.differed_last_time()
    }

    /// Adds a run of the candidate's plan, and returns the time that it saved.
    pub(super) fn add_candidate(&mut self, run: Run) -> f32 {
        let prior_ms = run.prior_ms.filter(|_| self.baseline.is_empty());
        let earlier_gain_ms = prior_ms.map_or(0.0, |ms| self.add_baseline_time(ms, false));
        // A cancelled run would have taken longer, and one is evidence enough.
        for _ in 0..=u8::from(run.is_cancelled) {
            self.candidate
                .add(run.ms * if run.is_cancelled { 2.0 } else { 1.0 });
        }
        self.has_timeout |= run.is_cancelled;
        self.has_failed |= run.has_failed && self.has_differed();
        self.since_baseline = self.since_baseline.saturating_add(1);
        self.rank();
        earlier_gain_ms + self.proven_baseline_ms().map_or(0.0, |ms| ms - run.ms)
    }

    /// Ranks the candidate's plan slower after one run, if that was far slower. A retry has no time for a second.
    pub(super) fn rank_after_one_run(&mut self) {
        let min_ms = self.baseline.get().map(|ms| FAR_RATIO * ms);
        if min_ms.is_some_and(|ms| self.candidate.ms >= ms.max(WELL_KNOWN_MS)) {
            self.ranking = Ranking::Slower;
        }
    }

    /// Adds a run of the baseline's plan. Returns what that adds to the saving of the candidate's runs since the last.
    pub(super) fn add_baseline(&mut self, run: Run, is_control: bool) -> f32 {
        let gain_ms = self.add_baseline_time(run.ms, is_control);
        self.rank();
        gain_ms
    }

    fn add_baseline_time(&mut self, ms: f32, is_control: bool) -> f32 {
        let (runs, gain_before_ms) = (std::mem::take(&mut self.since_baseline), self.gain_ms());
        self.is_baseline_rare = is_control;
        match is_control {
            true => self.baseline.add_rare(ms),
            false => self.baseline.add(ms),
        }
        runs as f32 * (self.gain_ms() - gain_before_ms)
    }

    /// A ranking is harder to leave than to keep, so that noise does not move a class back and forth.
    fn rank(&mut self) {
        if self.has_failed {
            self.ranking = Ranking::Slower;
            return;
        }
        let (ms, Some(baseline_ms)) = (self.candidate.ms, self.proven_baseline_ms()) else {
            return;
        };
        self.ranking = match self.ranking {
            Ranking::Even if self.candidate.is_empty() => Ranking::Even,
            _ if is_clearly_slower(baseline_ms, ms) => Ranking::Faster,
            _ if is_clearly_slower(ms, baseline_ms) && self.is_well_known() => Ranking::Slower,
            Ranking::Faster if ms > baseline_ms => Ranking::Even,
            unchanged => unchanged,
        };
    }
}
