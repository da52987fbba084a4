//! The plan that a planning is about to return, and comparing it with a baseline's, which may take its place.

use super::bucket::PlanLines;
use super::choice::class::Agreement;
use super::choice::{Choice, Decision, Side};
use super::history::Estimator;
use super::key::StatementKey;
use super::plans::fingerprint::Fingerprint;
use super::plans::info::PlanInfo;
use super::plans::{difference, one_line};
use super::statements;
use crate::pg::optimizer::plan_source::PlanSource;
use crate::pg::statement::{PlannedStmt, PlannerCall, plain_explain};
use crate::planner::overrides::PlanReport;

/// A plan with what the planner reported of it.
pub struct Planned<'a> {
    pub plan: PlannedStmt<'a>,
    pub report: PlanReport,
}

impl<'a> Planned<'a> {
    pub fn by_postgres(call: PlannerCall<'a>) -> Self {
        let (plan, report) = (call.plan_as_postgres(), PlanReport::default());
        Self { plan, report }
    }

    /// Returns PostgreSQL's generic plan. That is the cached one if possible: a plan that is made now may be another,
    /// if a stable function such as a policy's `current_setting()` has another value.
    pub fn generic(call: PlannerCall<'a>, uses_models: bool) -> Self {
        let is_postgres = |info: PlanInfo| info.provenance.estimator == Estimator::Postgres;
        match call.cached_generic_plan() {
            Some(plan) if PlanInfo::read(plan).is_some_and(is_postgres) => {
                plan.detach_words();
                let report = PlanReport::default();
                return Self { plan, report };
            }
            Some(_) if uses_models => {}
            // The next execution caches a new one.
            _ => call.plan_source().into_iter().for_each(PlanSource::reset),
        }
        Self::by_postgres(call.without_params())
    }

    pub fn estimator(&self) -> Estimator {
        match (self.report.is_corrected, self.report.is_learned) {
            (true, _) => Estimator::Corrected,
            (false, true) => Estimator::Learned,
            (false, false) => Estimator::Postgres,
        }
    }

    /// Makes the baseline's plan if the choice wants it, and replaces this plan if the choice takes it. Calls with
    /// another `baseline_tag` belong to other classes.
    pub fn decide(
        &mut self,
        key: StatementKey,
        choice: &Choice,
        baseline_tag: u8,
        planning_ms: f64,
        baseline: impl FnOnce() -> Option<Self>,
    ) -> Decision {
        let Fingerprint { exact, mut class } = Fingerprint::of(self.plan);
        class.shape ^= u32::from(baseline_tag);
        // `monom_queries` shows the plans of a class's first calls, and of the first call after a training.
        let shows_plans = choice.is_new(class)
            || statements::read(key, |entry| entry.plans.are_outdated) == Some(true);
        let wants_both = shows_plans || choice.wants_both_plans(class, planning_ms as f32);
        let baseline = wants_both.then(baseline).flatten();
        let agreement = match baseline.as_ref().map(|other| Fingerprint::of(other.plan)) {
            None => Agreement::Unknown,
            Some(other) if other.exact == exact => Agreement::Same,
            Some(other) => Agreement::Different(other.class),
        };
        let side = match choice.side(class, agreement) {
            Side::Control if plain_explain::is_running() => Side::Candidate,
            side => side,
        };
        if shows_plans {
            let postgres = baseline.as_ref().map(|other| one_line::of(other.plan));
            let differ = matches!(agreement, Agreement::Different(_));
            let different = baseline.as_ref().filter(|_| differ);
            let difference =
                different.and_then(|other| difference::describe(other.plan, self.plan));
            let lines = PlanLines::new(
                &postgres.unwrap_or_default(),
                &one_line::of(self.plan),
                differ,
                &difference.unwrap_or_default(),
            );
            statements::update(key, |entry| entry.plans.merge(lines));
        }
        if let Some(baseline) = baseline.filter(|_| side != Side::Candidate) {
            *self = baseline;
        }
        Decision {
            class,
            agreement,
            side,
        }
    }
}
