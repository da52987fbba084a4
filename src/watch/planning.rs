//! One planning of a watched statement: which plans are made, and which of them is returned.
//!
//! The first plan has monom's estimates, unless the statement was handed back. Each of the statement's two choices may
//! then have its baseline's plan made too, and may take it: first PostgreSQL's plan for the same values, and then its
//! generic plan.

use std::time::{Duration, Instant};

use super::bucket::FixedText;
use super::choice::{Side, State};
use super::history::{Directions, Estimator, History, ModelUse, PlanningTime, Provenance};
use super::key::StatementKey;
use super::model_versions::ModelVersions;
use super::planned::Planned;
use super::plans::fingerprint;
use super::plans::info::PlanInfo;
use super::plans::one_line;
use super::statements;
use crate::pg::base::memory;
use crate::pg::catalog;
use crate::pg::optimizer::hook_time::HookTimer;
use crate::pg::optimizer::plan_source::{NO_TAG, PlanSource};
use crate::pg::os::ResourceUsage;
use crate::pg::statement::{PlannedStmt, PlannerCall, PlanningMode};
use crate::planner::overrides::{self, PlanReport, PlanningId};
use crate::settings;
use crate::store::persist::tables;

/// A planning that is under way, with what the statement's history held at its start.
#[derive(Clone, Copy)]
pub struct Planning {
    pub key: StatementKey,
    id: PlanningId,
    directions: Directions,
    is_enabled: bool,
    /// Whether the plan cache is making a plan that it may keep: a generic one, or one without parameters.
    is_cacheable: bool,
    /// Whether the statement is being planned only because we force custom plans on it.
    is_forced: bool,
    /// Whether we have changed the plan cache's entry for the statement, and should now undo that.
    resets_plan_source: bool,
    has_temporary_table: bool,
    lacks_plan_line: bool,
    began: Instant,
    /// Set if either choice is to judge this planning: the CPU time at its start, and the timer of our hooks.
    measuring: Option<(f64, HookTimer)>,
}

impl Planning {
    /// Tells the planner whose estimates the statement gets.
    pub fn begin(
        key: StatementKey,
        call: PlannerCall,
        mut directions: Directions,
        has_temporary_table: bool,
        lacks_plan_line: bool,
    ) -> Self {
        let (is_enabled, options) = (settings::is_enabled(), call.options());
        let wanted = &mut directions.overrides;
        wanted.disables_models |= !is_enabled;
        // A plan that is cached will be counted some day.
        wanted.lists_estimates |= directions.has_been_slow && call.params().is_empty();
        wanted.lists_estimates &= is_enabled;
        let may_correct = || is_enabled && tables::are_installed();
        if !wanted.corrections.is_empty() && !may_correct() {
            wanted.corrections = Default::default();
        }
        let is_forced = options.are_custom_plans_forced();
        let resets_plan_source = match is_forced {
            true => !is_enabled || !directions.custom.makes_candidate(),
            false => options.has_learned_cost() && wanted.disables_models,
        };
        let is_judged = !wanted.disables_models || (is_forced && is_enabled);
        let id = overrides::begin(*wanted);
        if is_forced && !resets_plan_source {
            memory::with_current(|memory| memory.on_reset(stop_forcing_after_error, (key, id)));
        }
        Self {
            key,
            id,
            directions,
            is_enabled,
            is_cacheable: call.params().is_empty(),
            is_forced,
            resets_plan_source,
            has_temporary_table,
            lacks_plan_line,
            began: Instant::now(),
            measuring: is_judged.then(|| (cpu_ms(), HookTimer::start())),
        }
    }

    pub fn mode(&self) -> PlanningMode {
        let overrides = self.directions.overrides;
        let may_steer_plan_cache =
            self.resets_plan_source || (self.is_cacheable && self.wants_custom_plans());
        PlanningMode {
            bypasses_planner_hooks: overrides.disables_models && !overrides.lists_estimates,
            // The plan cache asks for a custom plan that is no longer wanted.
            ignores_params: self.is_forced && self.resets_plan_source,
            keeps_query: self.measuring.is_some() || may_steer_plan_cache,
        }
    }

    fn wants_custom_plans(&self) -> bool {
        self.is_enabled && self.directions.custom.is_on_trial_or_preferred()
    }

    /// Returns the plan to use, with how it was made attached, and what planning took.
    pub fn end<'a>(
        self,
        call: Option<PlannerCall<'a>>,
        plan: PlannedStmt<'a>,
    ) -> (PlannedStmt<'a>, PlanningTime) {
        let report = overrides::end(self.id).unwrap_or_default();
        let mut planned = Planned { plan, report };
        let mut provenance = Provenance {
            estimator: Estimator::Postgres,
            model_use: ModelUse::NotConsulted,
            was_enabled: self.is_enabled,
            is_cacheable: self.is_cacheable,
            were_custom_plans_wanted: self.wants_custom_plans(),
            generation: self.directions.generation,
            models: None,
            custom: None,
        };
        let mut time = PlanningTime::default();
        if let Some(call) = call {
            let ceiling = planned.report.generic_ceiling;
            let is_refused = ceiling.is_some_and(|ceiling| plan.cost() > ceiling);
            if let Some(measuring) = self.measuring {
                time = self.choose(call, measuring, &mut planned, &mut provenance);
            }
            self.steer_plan_cache(call, &planned, is_refused);
        }
        provenance.estimator = planned.estimator();
        if self.lacks_plan_line
            && provenance.estimator == Estimator::Postgres
            && provenance.decisions().next().is_none()
        {
            let line = one_line::of(planned.plan);
            statements::update(self.key, |entry| {
                entry.plans.postgres = FixedText::new(&line)
            });
        }
        self.attach(provenance, &mut planned);
        time.elapsed = self.began.elapsed();
        (planned.plan, time)
    }

    /// Lets each choice that applies replace the plan with its baseline's.
    fn choose<'a>(
        &self,
        call: PlannerCall<'a>,
        (began_ms, timer): (f64, HookTimer),
        planned: &mut Planned<'a>,
        provenance: &mut Provenance,
    ) -> PlanningTime {
        let (hooks_ms, planned_ms) = (timer.stop().as_secs_f64() * 1e3, cpu_ms());
        let planning_ms = planned_ms - began_ms;
        let history = statements::read(self.key, |entry| entry.history).unwrap_or_default();
        let (mut models_ms, mut ended_ms) = (0.0, planned_ms);
        if !self.directions.overrides.disables_models {
            let own_ms = if planned.report.replaces_expired_plan {
                planning_ms
            } else {
                hooks_ms.min(planning_ms)
            };
            provenance.model_use = self.note_model_versions(&history, &planned.report);
            if planned.estimator() != Estimator::Postgres {
                // Many statements run only once, and have nothing to gain from a comparison.
                let baseline = || (history.calls > 0).then(|| Planned::by_postgres(call));
                provenance.models =
                    Some(planned.decide(self.key, &history.models, NO_TAG, planning_ms, baseline));
            }
            ended_ms = cpu_ms();
            models_ms = own_ms + ended_ms - planned_ms;
        }
        if self.is_forced && !self.resets_plan_source {
            let uses_models = !self.directions.overrides.disables_models;
            let generic = || Some(Planned::generic(call, uses_models));
            let tag = call.options().generic_plan_tag();
            let decision = planned.decide(self.key, &history.custom, tag, planning_ms, generic);
            provenance.models = provenance
                .models
                .filter(|_| decision.side == Side::Candidate);
            (provenance.custom, ended_ms) = (Some(decision), cpu_ms());
        }
        PlanningTime {
            elapsed: Duration::ZERO,
            cpu_ms: (ended_ms - began_ms) as f32,
            models_ms: models_ms as f32,
        }
    }

    /// Records which models the planner looked up, and returns whether there were any.
    fn note_model_versions(&self, history: &History, report: &PlanReport) -> ModelUse {
        let mut tables = report.tables.clone();
        // A temporary table is another one in each session, and has no model.
        if self.has_temporary_table {
            tables.retain(|table| !catalog::is_temporary(*table));
        }
        let (versions, are_all_known) = ModelVersions::of(tables);
        if !history.model_versions.contains_all(&versions) {
            statements::update(self.key, |entry| entry.update_model_versions(&versions));
        }
        match versions.has_model() || !are_all_known {
            true => ModelUse::Consulted,
            false => ModelUse::NoModel,
        }
    }

    /// Starts or ends forcing custom plans. `is_refused` says that the models expect the generic plan to be slow.
    fn steer_plan_cache(&self, call: PlannerCall, planned: &Planned, is_refused: bool) {
        if self.resets_plan_source {
            return call.plan_source().into_iter().for_each(PlanSource::reset);
        }
        let is_learned = planned.estimator() != Estimator::Postgres;
        let forces =
            self.wants_custom_plans() || (is_refused && self.directions.custom == State::Untried);
        if self.is_cacheable
            && (forces || is_learned)
            && call.query().has_extern_params()
            && let Some(source) = call.plan_source()
        {
            if is_learned {
                source.mark_learned_cost();
            }
            // The cache compares with custom plans that lacked the corrections, and would refuse the plan for them alone.
            if planned.report.is_corrected && !source.accepts_generic_plan(planned.plan.cost()) {
                let cost = call.plan_as_postgres().cost();
                planned.plan.set_cost(cost.min(planned.plan.cost()));
            }
            // If the cache refuses the plan by itself, custom plans are PostgreSQL's own choice.
            if forces && source.accepts_generic_plan(planned.plan.cost()) && tables::are_installed()
            {
                source.force_custom_plans(fingerprint::tag_of(planned.plan));
            }
        }
    }

    fn attach(&self, provenance: Provenance, Planned { plan, report }: &mut Planned) {
        if self.directions.depends_on_role {
            plan.set_depends_on_role();
        }
        // A database without the extension is only watched.
        let may_correct = || !self.key.is_in_security_definer() && tables::are_installed();
        if !report.listed.is_empty() && !may_correct() {
            report.listed.clear();
        }
        let info = PlanInfo {
            provenance,
            lists_estimates: self.directions.overrides.lists_estimates,
            depends_on_role: self.directions.depends_on_role,
            key_hash: self.key.hash_value(),
            query: self.key.query(),
        };
        info.attach(*plan, &report.listed);
    }
}

/// Runs when a forced planning's memory is freed. If the planning never ended, it has raised an error, which the generic
/// plan might not have.
fn stop_forcing_after_error((key, id): (StatementKey, PlanningId)) {
    if overrides::end(id).is_some() {
        statements::update(key, |entry| entry.history.custom.give_up());
    }
}

fn cpu_ms() -> f64 {
    ResourceUsage::now().cpu_ms
}
