//! Choosing between two ways to plan a statement, by their measured CPU time. Nothing here calls PostgreSQL.
//!
//! The *baseline* is what PostgreSQL would do without monom, and the *candidate* is what monom would have it do. A
//! statement has two such choices: monom's estimates against PostgreSQL's, and custom plans against the generic plan.
//!
//! Calls of like size form a [`class`], which holds the mean time of each side and so decides which plan such a call
//! runs. A [`Choice`] decides whether making the candidate's plan is worth its cost at all. A *control run* executes
//! the baseline's plan in place of the candidate's, to measure it, as often as the [`control`] budget allows.

pub mod class;
mod classes;
mod control;
mod mean;
pub mod priors;
mod state;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use self::class::{Agreement, Class, ClassKey, Evidence, Ranking};
use self::classes::Classes;
use self::control::ControlBudget;
use self::mean::Mean;
use self::state::Account;
pub use self::state::{Reason, State};

/// A call counts as an outlier from this many times the mean of the baseline's calls.
const OUTLIER_RATIO: f32 = 10.0;
const MIN_OUTLIER_MS: f32 = 2.0;
/// It must also take this many times longer than its cost would suggest. Otherwise it is only a large call.
const MISESTIMATE_RATIO: f32 = 4.0;

/// Which plan a call runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Candidate,
    Baseline,
    /// The baseline's plan, only in order to measure it.
    Control,
}

/// What a planning found out and decided for one choice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Decision {
    pub class: ClassKey,
    pub agreement: Agreement,
    pub side: Side,
}

/// What was measured of one call.
#[derive(Clone, Copy, Default)]
pub struct Run {
    /// The execution's work.
    pub ms: f32,
    /// The cost of the plan that ran.
    pub cost: f32,
    /// The planning time beyond the baseline's.
    pub overhead_ms: f32,
    /// All the planning time, which is zero for a cached plan.
    pub planning_ms: f32,
    /// Whether an error ended the execution, so that `ms` is only a lower bound.
    pub is_cancelled: bool,
    /// Whether what ended it was a lack of memory or disk.
    pub has_failed: bool,
    /// The time that the baseline's plan took in earlier calls like this one, if there were any.
    pub prior_ms: Option<f32>,
}

/// What a call has shown.
#[derive(Clone, Copy, Default)]
pub struct Outcome {
    /// The time saved in execution, by this call and by any earlier ones that could not be compared until now.
    pub gain_ms: f32,
    /// Whether the call was compared fairly: both plans were the same, or both have been timed on calls like it.
    pub is_compared: bool,
    /// Set if the candidate's plan has just been found slower for calls like this one.
    pub slower: Option<Evidence>,
    /// Whether the baseline's plan took far longer than it usually does.
    pub is_outlier: bool,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
#[repr(C)]
pub struct Choice {
    pub state: State,
    /// Whether a pin rules out the baseline's plan, even for a control run.
    pub always_runs_candidate: bool,
    account: Account,
    /// The time of all calls that ran the baseline's plan, whatever their class.
    baseline_runs: Mean,
    /// The mean cost of their plans.
    baseline_cost: f32,
    classes: Classes,
    controls: ControlBudget,
}

impl Choice {
    /// Whether a planning that has the candidate's plan should make the baseline's too.
    pub fn wants_both_plans(&self, key: ClassKey, planning_ms: f32) -> bool {
        let class = self.classes.get(key);
        if self.always_runs_candidate {
            return !class.has_been_compared();
        }
        self.state.is_retrying()
            || class.is_due_for_comparison(planning_ms)
            || (class.differed_last_time() && self.side_if_different(&class) != Side::Candidate)
    }

    /// Whether a class's two plans have yet to be compared.
    pub fn is_new(&self, key: ClassKey) -> bool {
        !self.classes.get(key).has_been_compared()
    }

    /// Whether the baseline's plan for a call is another than the candidate's, as far as is known.
    pub fn plans_differ(&self, decision: Decision) -> bool {
        match decision.agreement {
            Agreement::Unknown => self.classes.get(decision.class).differed_last_time(),
            known => known != Agreement::Same,
        }
    }

    pub fn side(&self, key: ClassKey, agreement: Agreement) -> Side {
        match agreement {
            _ if self.always_runs_candidate => Side::Candidate,
            Agreement::Different(_) => self.side_if_different(&self.classes.get(key)),
            Agreement::Same if self.state.is_retrying() => Side::Baseline,
            Agreement::Same | Agreement::Unknown => Side::Candidate,
        }
    }

    /// A statement that was handed back leaves the baseline's plan only for a class that has been timed under it.
    fn side_if_different(&self, class: &Class) -> Side {
        let is_unpromising =
            class.baseline.is_empty() || (class.ranking == Ranking::Even && class.is_well_known());
        let expected_ms = self.expected_baseline_ms(class);
        if class.ranking == Ranking::Slower || (self.state.is_retrying() && is_unpromising) {
            Side::Baseline
        } else if class.is_due_for_control() && self.controls.allow(class, expected_ms) {
            Side::Control
        } else {
            Side::Candidate
        }
    }

    /// Guesses the baseline's time for a class, from other calls if the class has not been timed under it.
    fn expected_baseline_ms(&self, class: &Class) -> Option<f32> {
        let others = || {
            self.baseline_runs
                .get()
                .into_iter()
                .chain(self.classes.mean_baseline_ms())
        };
        class.baseline.get().or_else(|| others().reduce(f32::max))
    }

    /// Whether a cached plan should be made again, since a planning would now decide otherwise.
    pub fn is_outdated(&self, decision: Decision) -> bool {
        match decision.agreement {
            _ if !self.state.makes_candidate() => true,
            Agreement::Unknown => self.wants_both_plans(decision.class, f32::MAX),
            known => self.side(decision.class, known) != decision.side,
        }
    }

    /// Notes that a control run has begun. It may be long, and may end in an error.
    pub fn begin_control(&mut self) {
        self.controls.begin();
    }

    /// Records a call for which the candidate's plan was made.
    pub fn add(&mut self, decision: Decision, run: Run) -> Outcome {
        let mut class = self.classes.get(decision.class);
        let was_slower = class.ranking == Ranking::Slower;
        let differs = class.add_agreement(decision.agreement);
        let mut outcome = Outcome::default();
        if differs && decision.side == Side::Candidate {
            outcome.gain_ms = class.add_candidate(run);
            if self.state.is_retrying() {
                class.rank_after_one_run();
            }
        } else {
            outcome.is_outlier = self.add_baseline_run(run, !differs || class.is_well_known());
            if differs {
                outcome.gain_ms = class.add_baseline(run, decision.side == Side::Control);
            }
        }
        if decision.side == Side::Control {
            self.controls.end(run.ms - class.candidate.ms);
        } else {
            let expected_ms = self.expected_baseline_ms(&class);
            let is_candidate = differs && decision.side == Side::Candidate;
            let gain_ms = expected_ms.filter(|_| is_candidate).map(|ms| ms - run.ms);
            self.controls.earn(run, gain_ms.unwrap_or(0.0));
        }
        self.classes.put(class, run.ms);

        let evidence = (class.ranking == Ranking::Slower).then(|| class.evidence());
        outcome.slower = evidence.filter(|_| !was_slower && !self.always_runs_candidate);
        outcome.is_compared = !differs || class.has_both_times();
        let reason = self.classes.reason_to_hand_back();
        let prospects = self.classes.prospects(self.baseline_runs.high());
        // One quick control run lowers the gain of many earlier calls, which must not end a trial by itself.
        let min_gain_ms = if decision.side == Side::Candidate {
            f32::MIN
        } else {
            0.0
        };
        let gain_ms = outcome.gain_ms.max(min_gain_ms);
        self.state = (self.account).add(self.state, run, gain_ms, prospects, reason);
        if let Some(evidence) = evidence.filter(|_| !self.classes.has_faster()) {
            self.state = self.account.found_slower(self.state, evidence);
        }
        outcome
    }

    /// Records a call for which the candidate was tried, and had nothing of its own to offer. That ends the trial at
    /// once if it `is_final`.
    pub fn add_without_candidate(&mut self, run: Run, is_final: bool) {
        self.add_baseline_run(run, true);
        let (prospects, reason) = (
            self.classes.prospects(self.baseline_runs.high()),
            self.classes.reason_to_hand_back(),
        );
        self.state = match is_final {
            true => self.account.hand_back(self.state, Reason::NoEstimates),
            false => self.account.add(self.state, run, 0.0, prospects, reason),
        };
    }

    /// Records a call that was left to the baseline, and returns whether it was an outlier.
    pub fn add_baseline_only(&mut self, run: Run) -> bool {
        let is_outlier = self.add_baseline_run(run, false);
        self.add_baseline_time(run.ms);
        is_outlier
    }

    /// Records the time of calls that were left to the baseline, a part of which pays for a retry.
    pub fn add_baseline_time(&mut self, ms: f32) {
        self.state = self.account.add_baseline_time(self.state, ms);
    }

    /// Adds a call of the baseline's plan to their mean, and returns whether it was an outlier. It `is_examined` if
    /// the candidate is known to have nothing better for it.
    fn add_baseline_run(&mut self, run: Run, is_examined: bool) -> bool {
        let min_ms = self.baseline_runs.get().map(|ms| OUTLIER_RATIO * ms);
        let is_unexpected =
            run.ms * self.baseline_cost >= MISESTIMATE_RATIO * run.cost * self.baseline_runs.ms;
        let is_outlier = is_unexpected && min_ms.is_some_and(|ms| run.ms >= ms.max(MIN_OUTLIER_MS));
        if is_outlier {
            self.account.add_outlier(self.state, run.ms, is_examined);
        }
        if run.is_cancelled {
            self.controls.add_timeout(run.ms);
        }
        self.baseline_runs.add(run.ms);
        self.baseline_cost += (run.cost - self.baseline_cost) / f32::from(self.baseline_runs.count);
        is_outlier
    }

    /// If this choice has never timed its baseline, expects it to be as slow as another choice has found its own, which
    /// spares a second costly control run. PostgreSQL's generic plan is rarely faster than its custom plans.
    pub fn borrow_expectation(&mut self, other: &Self) {
        if self.baseline_runs.is_empty()
            && let Some(evidence) = other.best_evidence(Ranking::Faster)
        {
            self.baseline_runs.add(evidence.expected_ms);
            self.controls.take_on_debt(&other.controls);
        }
    }

    /// Ends a trial that cannot take place, as that of custom plans in an SQL function before PostgreSQL 18 cannot. One
    /// that has shown something goes on, since other callers of the statement take part in it.
    pub fn candidate_is_impossible(&mut self) {
        if self.state.makes_candidate() && !self.has_evidence() {
            self.state = self.account.hand_back(self.state, Reason::NoEstimates);
        }
    }

    /// Hands the statement back after an error that the baseline might have avoided, and makes retries rare.
    pub fn give_up(&mut self) {
        self.state = self.account.give_up();
    }

    /// Hands the statement back as if the candidate did not exist, and empties the account that would pay for a retry.
    pub fn switch_off(&mut self) {
        (self.state, self.account) = (State::HandedBack(Reason::NoEstimates), Account::default());
    }

    /// Starts a new trial of the candidate. The classes stay, so a plan that was found slower does not come back.
    pub fn restart(&mut self) {
        (self.state, self.account) = (State::Preferred, Account::default());
    }

    /// Returns the evidence of the class that gains most from the candidate's plan, or that lost most under it.
    pub fn best_evidence(&self, ranking: Ranking) -> Option<Evidence> {
        self.classes.best_evidence(ranking)
    }

    /// Whether measurements have shown anything that would be costly to find out again.
    pub fn has_evidence(&self) -> bool {
        self.has_slower_plan() || self.classes.has_faster()
    }

    pub fn has_slower_plan(&self) -> bool {
        matches!(self.state.reason(), Some(Reason::Slower(_))) || self.classes.has_slower()
    }
}
