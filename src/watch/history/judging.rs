//! Passing an execution on to the statement's two choices and to its corrections, and acting on what they find.

use super::{Estimator, ExecutionResult, History, ModelUse, SLOW_MS, Tally, Timing};
use crate::watch::choice::class::{Agreement, Evidence};
use crate::watch::choice::priors::CallProfile;
use crate::watch::choice::{Outcome, Reason, Run, Side, State};
use crate::watch::corrections::{Call, TimedCall, Verdict};

/// What must be done after an execution.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Effects {
    pub outdates_all_plans: bool,
    /// Whether the plan that ran must be made again before it runs next, if it is cached.
    pub outdates_own_plan: bool,
    /// Whether custom plans are to take the place of the generic plan that ran.
    pub forces_custom_plans: bool,
    /// Whether the plan was made before the statement's corrections or models last changed.
    pub is_of_old_generation: bool,
    /// Set when a plan with monom's estimates is first found slower, which is worth a line in the log.
    pub slower: Option<Evidence>,
}

impl History {
    pub(super) fn judge(&mut self, result: &ExecutionResult) -> Effects {
        let (generation, had_slower_plan) = (self.generation, self.models.has_slower_plan());
        let mut of_models = Outcome::default();
        if let Some(timing) = result.timing {
            of_models = self.judge_models(result, timing);
            let of_custom = self.judge_custom(result, timing);
            self.add_savings(result, of_models, of_custom);
            self.enforce_pin();
        }
        let mut against_corrections = None;
        match self.judge_corrections(result, of_models) {
            Verdict::Unchanged => {}
            verdict => {
                if let Verdict::Reverted(evidence) = verdict {
                    against_corrections = Some(evidence);
                }
                self.tallies[Estimator::Corrected as usize] = Tally::default();
                self.begin_generation();
            }
        }
        Effects {
            outdates_all_plans: self.generation != generation || of_models.slower.is_some(),
            is_of_old_generation: false,
            forces_custom_plans: self.wants_to_force_custom_plans(result),
            outdates_own_plan: self.is_outdated(result, of_models),
            slower: against_corrections.or(of_models.slower.filter(|_| !had_slower_plan)),
        }
    }

    fn judge_models(&mut self, result: &ExecutionResult, timing: Timing) -> Outcome {
        let provenance = &result.provenance;
        let profile = |plan| {
            let (constants, rows) = (timing.constants?, timing.rows);
            Some(CallProfile {
                plan,
                constants,
                rows,
            })
        };
        if let Some(own) = timing.plan.and_then(profile) {
            self.priors.add(own, timing.ms);
        }
        let mut run = run_of(result, timing, result.planning.models_ms);
        let mut outcome = Outcome::default();
        match (provenance.models, provenance.model_use) {
            (Some(decision), _) => {
                if let Agreement::Different(baseline) = decision.agreement {
                    run.prior_ms = profile(baseline).and_then(|like| self.priors.mean_ms(like));
                }
                if decision.side == Side::Candidate {
                    self.last_estimator = Some(provenance.estimator);
                }
                outcome = self.models.add(decision, run);
            }
            // The generic plan ran in place of the one that the models were consulted for.
            _ if provenance
                .custom
                .is_some_and(|decision| decision.side != Side::Candidate) => {}
            (None, used @ (ModelUse::NoModel | ModelUse::Consulted))
                if self.models.state.makes_candidate() =>
            {
                self.last_estimator = Some(Estimator::Postgres);
                self.models
                    .add_without_candidate(run, used == ModelUse::NoModel);
            }
            (None, _) => {
                outcome.is_outlier = self.models.add_baseline_only(run);
                if self.models.state == State::Retrying(Reason::NoEstimates)
                    && !self.model_versions.has_model()
                {
                    self.models.candidate_is_impossible();
                }
            }
        }
        outcome
    }

    /// Custom plans get their first trial as soon as the generic plan has been slow.
    fn judge_custom(&mut self, result: &ExecutionResult, timing: Timing) -> Outcome {
        let run = run_of(
            result,
            timing,
            result.planning.cpu_ms - result.planning.models_ms,
        );
        if let Some(decision) = result.provenance.custom {
            self.custom.borrow_expectation(&self.models);
            return self.custom.add(decision, run);
        }
        if result.is_generic && result.provenance.were_custom_plans_wanted {
            self.custom.candidate_is_impossible();
        } else if result.is_generic {
            self.custom.add_baseline_only(run);
            if result.is_slow && self.custom.state == State::Untried {
                self.custom.restart();
            }
        }
        Outcome::default()
    }

    /// Where custom plans are forced, PostgreSQL would have run its generic plan and planned nothing. So the comparison
    /// with that plan includes whatever the models have saved.
    fn add_savings(&mut self, result: &ExecutionResult, of_models: Outcome, of_custom: Outcome) {
        let (outcome, overhead_ms) = match result.provenance.custom {
            Some(_) => (of_custom, result.planning.cpu_ms),
            None => (of_models, result.planning.models_ms),
        };
        self.saved_ms += f64::from(outcome.gain_ms - overhead_ms);
        self.overhead_ms += f64::from(overhead_ms);
        self.has_fair_comparison |= outcome.is_compared;
    }

    /// Errors are measured against the learned and corrected estimates, so a plan that lacks those teaches nothing.
    fn judge_corrections(&mut self, result: &ExecutionResult, of_models: Outcome) -> Verdict {
        let (provenance, has_corrections) = (
            &result.provenance,
            result.provenance.estimator == Estimator::Corrected,
        );
        if let Some(Reason::Slower(evidence)) = self.models.state.reason() {
            return match has_corrections && of_models.slower.is_some() {
                true => self.corrections.revert(evidence),
                false => Verdict::Unchanged,
            };
        }
        let is_control = provenance
            .decisions()
            .any(|it| it.side != Side::Candidate && it.agreement != Agreement::Same);
        let is_current = match provenance.model_use {
            ModelUse::NotConsulted => self.can_learn_from_postgres_plan(),
            _ => has_corrections || !self.corrections.are_in_use(),
        };
        let Some(timing) = result
            .timing
            .filter(|_| provenance.was_enabled && is_current && !is_control)
        else {
            return Verdict::Unchanged;
        };
        // As with advice, a statement that is rarely slow could not repay planning with corrections.
        let is_worth_learning = result.is_slow && self.slow_ms >= SLOW_MS * self.calls as f64;
        self.corrections.add(Call {
            timed: TimedCall {
                ms: timing.ms,
                constants: timing.constants,
                rows: timing.rows,
                plan_shape: provenance
                    .models
                    .map(|it| it.class)
                    .or(timing.plan)
                    .map(|key| key.shape),
            },
            observations: &result.observations,
            may_revise: is_worth_learning || (result.is_slow && has_corrections),
        })
    }

    /// Whether a planning would now do otherwise than the one that made this execution's plan.
    fn is_outdated(&self, result: &ExecutionResult, of_models: Outcome) -> bool {
        let (provenance, models) = (&result.provenance, &self.models);
        // A new plan may differ from the one that PostgreSQL would have kept, so none is made without a model to try.
        let is_retrying = models.state.is_retrying() && self.model_versions.has_model();
        let has_old_decision = match provenance.models {
            Some(decision) => models.is_outdated(decision),
            None => is_retrying && provenance.model_use == ModelUse::NotConsulted,
        };
        provenance.was_enabled && (has_old_decision || (is_retrying && of_models.is_outlier))
    }

    fn wants_to_force_custom_plans(&self, result: &ExecutionResult) -> bool {
        result.is_generic
            && !result.provenance.were_custom_plans_wanted
            && self.custom.state.is_on_trial_or_preferred()
    }
}

fn run_of(result: &ExecutionResult, timing: Timing, overhead_ms: f32) -> Run {
    Run {
        ms: timing.ms,
        cost: timing.cost,
        overhead_ms,
        planning_ms: result.planning.cpu_ms,
        is_cancelled: timing.is_cancelled,
        has_failed: timing.has_failed,
        prior_ms: None,
    }
}
