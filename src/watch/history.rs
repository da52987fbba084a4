//! All that is known of one shape's runs, and what follows from it for the next.

use serde::{Deserialize, Serialize};

use super::corrections::{Ban, Corrections};
use super::guard::{Decision, Estimator, Guard, Timing};
use super::model_versions::ModelVersions;
use crate::pg::{Oid, catalog};
use crate::planner::overrides::Correction;

/// A run that works for this long is slow.
pub const SLOW_MS: f64 = 0.5;
/// After a slow run, this many get a close look.
const ALERT_RUNS: u8 = 64;
/// Of a quick shape's runs, the first few by each estimator get one, and then one in so many.
const FIRST_RUNS: u64 = 8;
const LOOK_INTERVAL: u64 = 64;
/// Counting slows a run by some percent, so after the first few it is done for one in so many.
const FIRST_COUNTS: u32 = 3;
const COUNT_INTERVAL: u64 = 16;
/// An estimate stops being the worst after this many slow, counted runs.
const WORST_LASTS: u32 = 8;
const MOST_BLAMED: usize = 4;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct History {
    pub calls: u64,
    /// By estimator. Ours start again at each training.
    tallies: [Tally; 3],
    /// That of the last run with `monom.enabled` on.
    last_estimator: Option<Estimator>,
    pub guard: Guard,
    #[serde(rename = "factors")]
    pub corrections: Corrections,
    #[serde(rename = "trainings")]
    pub model_versions: ModelVersions,
    /// Changes whenever the shape's cached plans must be made again.
    pub epoch: u8,
    pub has_been_slow: bool,
    alert_runs: u8,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    pub calls: u64,
    /// With planning and every wait.
    pub total_ms: f64,
    /// Runs that were slow and counted.
    counts: u32,
    pub worst: Option<Misestimate>,
    counts_at_worst: u32,
}

/// How far off the estimates of one run were.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Misestimate {
    /// Of the worst node that ran to its end, if any did.
    pub q_error: Option<f32>,
    /// It read far more rows than the plan's cost allows for, or it timed out.
    pub is_overrun: bool,
    /// Tables whose own scans were off; zero for none.
    pub blamed: [u32; MOST_BLAMED],
}

/// How closely a run is looked at.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Instrumentation {
    WallTime,
    /// Also its plan, its constants and its processor time.
    CpuTime,
    /// Also its nodes' rows.
    Rows,
}

/// What one run showed.
pub struct ExecutionResult {
    pub estimator: Estimator,
    pub was_enabled: bool,
    pub epoch: u8,
    pub total_ms: f64,
    pub is_slow: bool,
    /// `None` without a close look, and for a cursor that was left early.
    pub sample: Option<Timing>,
    pub misestimate: Option<Misestimate>,
    /// Each opaque relation's true rows over its estimate, if they were counted.
    pub unmodelled_errors: Vec<Correction>,
}

impl Misestimate {
    /// An estimate that is this many times off can lead to another plan.
    pub const SERIOUS: f32 = 4.0;

    /// Whether a scan of the table was off, or of one of its partitions or children.
    pub fn blames(self, table: Oid) -> bool {
        let is_blamed = |member: Oid| self.blamed.contains(&member.to_u32());
        self.blamed != [0; MOST_BLAMED] && catalog::inheritors(table).into_iter().any(is_blamed)
    }

    pub fn is_serious(self) -> bool {
        self.is_overrun || self.q_error >= Some(Self::SERIOUS)
    }
}

impl Tally {
    pub fn mean_ms(self) -> Option<f64> {
        (self.calls > 0).then(|| self.total_ms / self.calls as f64)
    }

    fn add_count(&mut self, new: Misestimate, is_slow: bool) {
        self.counts = self.counts.saturating_add(is_slow.into());
        let is_recent = self.counts.saturating_sub(self.counts_at_worst) < WORST_LASTS;
        let mut worst = self.worst.filter(|_| is_recent).unwrap_or_default();
        if new.q_error >= worst.q_error {
            (worst.q_error, worst.blamed) = (new.q_error, new.blamed);
            self.counts_at_worst = self.counts;
        }
        worst.is_overrun |= new.is_overrun;
        self.worst = Some(worst);
    }
}

impl History {
    pub fn tally(&self, estimator: Estimator) -> Tally {
        self.tallies[estimator as usize]
    }

    /// The one that the next run is to get.
    pub fn estimator(&self) -> Estimator {
        match self.last_estimator {
            _ if self.guard.state.is_reverted() => Estimator::Postgres,
            _ if self.corrections.are_in_use() => Estimator::Corrected,
            Some(Estimator::Corrected) => self.uncorrected(),
            last => last.unwrap_or(Estimator::Postgres),
        }
    }

    /// Whose runs tell what the shape would be like without factors.
    pub fn uncorrected(&self) -> Estimator {
        if self.tally(Estimator::Learned).calls > 0 {
            Estimator::Learned
        } else {
            Estimator::Postgres
        }
    }

    pub fn total_ms(&self) -> f64 {
        self.tallies.iter().map(|tally| tally.total_ms).sum()
    }

    /// Whether its plans differ from those that it would get unwatched.
    pub fn is_steered(&self) -> bool {
        self.guard.state.is_reverted() || self.corrections.are_in_use()
    }

    /// `looks_slow` says whether the plan's cost promises a slow run, which counts until one is timed.
    pub fn instrumentation(&self, estimator: Estimator, looks_slow: bool) -> Instrumentation {
        let tally = self.tally(estimator);
        let is_due = |interval: u64| tally.calls.is_multiple_of(interval);
        let wants_count = tally.counts < FIRST_COUNTS
            || self.guard.is_suspicious()
            || self.corrections.are_in_doubt()
            || is_due(COUNT_INTERVAL);
        match self.alert_runs {
            0 if self.calls == 0 && looks_slow => Instrumentation::Rows,
            0 if tally.calls < FIRST_RUNS || is_due(LOOK_INTERVAL) => Instrumentation::CpuTime,
            0 => Instrumentation::WallTime,
            _ if wants_count => Instrumentation::Rows,
            _ => Instrumentation::CpuTime,
        }
    }

    pub fn add(&mut self, outcome: &ExecutionResult) -> Decision {
        self.calls += 1;
        // A statement that training has made quick still shows that its estimates are now right.
        let matters = outcome.is_slow || self.tally(Estimator::Postgres).counts > 0;
        let tally = &mut self.tallies[outcome.estimator as usize];
        tally.calls += 1;
        tally.total_ms += outcome.total_ms;
        if let Some(misestimate) = outcome.misestimate.filter(|_| matters) {
            tally.add_count(misestimate, outcome.is_slow);
        }
        self.alert_runs = match outcome.is_slow {
            true => ALERT_RUNS,
            false => self.alert_runs.saturating_sub(1),
        };
        self.has_been_slow |= outcome.is_slow;
        if outcome.epoch != self.epoch {
            return Decision::default();
        }
        if outcome.was_enabled {
            self.last_estimator = Some(outcome.estimator);
        }

        let judged = outcome
            .sample
            .map(|run| self.guard.add(outcome.estimator, run));
        let decision = judged.unwrap_or_default();
        if let Some(evidence) = decision.against_corrections {
            self.corrections.drop_for(Ban::Slower(evidence));
        }
        if decision.new_state.is_some() {
            self.last_estimator = Some(Estimator::Learned);
        }
        let may_learn = outcome.was_enabled
            && outcome.is_slow
            && !outcome.unmodelled_errors.is_empty()
            && !self.guard.state.is_reverted();
        if decision != Decision::default() {
            self.epoch = self.epoch.wrapping_add(1);
        } else if may_learn && self.corrections.learn(&outcome.unmodelled_errors) {
            self.tallies[Estimator::Corrected as usize] = Tally::default();
            self.epoch = self.epoch.wrapping_add(1);
        }
        decision
    }

    /// Gives the shape a new start if one of its tables has another model.
    pub fn update_model_versions(&mut self, present: &ModelVersions) {
        if self.model_versions.update(present) {
            if self.is_steered() {
                self.epoch = self.epoch.wrapping_add(1);
                self.last_estimator = Some(Estimator::Learned);
            }
            self.guard.start_again();
            // They made up for the errors of other models.
            self.corrections = Corrections::default();
            self.tallies[Estimator::Learned as usize..].fill(Tally::default());
        }
    }
}
