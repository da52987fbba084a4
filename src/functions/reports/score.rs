//! `monom_score()`, which measures PostgreSQL's and monom's estimates against true counts.

use monom_pipeline::error::{Error, Result};
use monom_pipeline::grouped::GroupedWorkload;
use monom_pipeline::joins::Join;
use monom_pipeline::options::Options;
use monom_pipeline::record::TrainingRecord;
use monom_pipeline::scope::Scope;
use monom_pipeline::score::{LabelledWorkload, QErrors, Score, planner_estimates};
use monom_pipeline::train::{TrainedQueries, UserWorkload};
use serde_json::{Value, json};

use crate::functions::common::learned_joins::{LearnedJoins, connected_to, is_owned_join};
use crate::functions::common::result_row::rounded;
use crate::functions::common::status::ModelStatus;
use crate::functions::common::table_reading::{read, readable_columns};
use crate::pg::Oid;
use crate::pg::access::yield_to_ddl;
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};
use crate::store::access::{lock_all_as_owner, lock_as_owner, no_model};

const DEFAULT_QUERIES: i64 = 1000;

/// `monom_score()`: returns a row for each estimator. Both are asked through the planner, so the figures are those of
/// the estimates that queries really get.
pub fn score(call: &Call) -> Result<Reply> {
    yield_to_ddl::run(|| score_both(call))
}

fn score_both(call: &Call) -> Result<Reply> {
    let relation = lock_as_owner(call.relation()?)?;
    let status = ModelStatus::find(relation).ok_or_else(|| no_model(relation))?;
    let options = options(call)?;
    let settings = options.settings()?;
    let (oid, queries, seed) = (relation.to_u32(), settings.queries, settings.seed);
    let state = status.state();
    if let (name, Some(reason)) = (state.name(), state.reason()) {
        let message = format!("the model is {name}, so the planner may not use it: {reason}");
        report::notice(&message);
    }
    status.model()?;
    let columns = readable_columns(relation, &status.columns());
    let options_of = |table: u32| Options {
        columns: columns.clone().filter(|_| table == oid),
        // Training is unlikely to have had this seed, so the queries are centred on other rows.
        seed: Some(!options.seed.unwrap_or(0)),
        ..Options::default()
    };
    let joins = match call.boolean(5) {
        Some(true) => connected_joins(relation)?,
        _ => Vec::new(),
    };
    let tables = lock_all_as_owner(joins.iter().flat_map(Join::tables).chain([oid]))?;
    let records = training_records(&status, relation);
    read(&tables, settings.threads, |context| {
        let scope = match joins.as_slice() {
            [] => Scope::table(context, oid, &options_of(oid))?,
            joins => Scope::joined(context, joins, &options_of)?,
        };
        let focus = scope.focus();
        let texts = options.workload.as_deref().unwrap_or_default();
        let given = UserWorkload::parse(context, &scope, texts)?
            .part_for(focus)
            .queries;

        if given.is_empty() && queries == 0 {
            return Err(Error::bad_input("there is no usable query to score on")
                .hint("Give queries on this table, or on its joins with \"joins\", or let \"queries\" generate some."));
        }
        let counts = [queries, settings.pairs];
        let trained = TrainedQueries::of_scope(context, &scope, &records)?;
        trained.report(context, given.iter().map(|(select, _)| select));
        let is_trained = &|select: &_| trained.contains(select);
        let workload =
            LabelledWorkload::generate(context, &scope, given, counts, seed, is_trained)?;
        let grouped = GroupedWorkload::generate(context, &scope, focus, queries, seed)?;
        let mut rows = Vec::new();
        for (estimator, with_monom) in [("postgres", false), ("monom", true)] {
            let score = workload
                .score(&mut |selects| planner_estimates(context, &scope, selects, with_monom))?;
            rows.push(row(estimator, &score, grouped.score(context, with_monom)?));
        }
        Ok(Reply::Rows(rows))
    })
}

/// Reads the call's options. By default, no queries are generated if the user gives a workload.
fn options(call: &Call) -> Result<Options> {
    let workload = call.texts(1, "workload")?;
    let has_workload = workload.as_ref().is_some_and(|queries| !queries.is_empty());
    let default_queries = if has_workload { 0 } else { DEFAULT_QUERIES };
    Ok(Options {
        workload,
        queries: call.integer(2).or(Some(default_queries)),
        pairs: call.integer(3).or(Some(DEFAULT_QUERIES)),
        seed: call.integer(4),
        ..Options::default()
    })
}

/// Returns the readable records of the table's model and, if the user owns all their tables, of its joins. Either may
/// hold a workload on the table.
fn training_records(status: &ModelStatus, relation: Oid) -> Vec<TrainingRecord> {
    let joins = LearnedJoins::of(relation).ok().flatten();
    let joins = joins.filter(|joins| joins.joins().all(is_owned_join));
    let of_joins = joins.map(|joins| TrainingRecord::from_json(&joins.model.training));
    of_joins
        .into_iter()
        .chain([status.record()])
        .flatten()
        .collect()
}

/// Returns the learned joins that are connected to the table, or fails if there are none.
fn connected_joins(relation: Oid) -> Result<Vec<Join>> {
    let learned = LearnedJoins::of(relation)?;
    let joins = learned.iter().flat_map(LearnedJoins::joins).cloned();
    connected_to(&joins.collect::<Vec<_>>(), relation).ok_or_else(|| {
        no_model(relation)
            .detail("It has no learned joins.")
            .hint("Learn some with monom_train_joins().")
    })
}

fn row(estimator: &str, score: &Score, groups: Option<QErrors>) -> Value {
    json!({
        "estimator": estimator,
        "q_error_p25": score.q_error.map(|q_error| rounded(q_error.p25)),
        "q_error_median": score.q_error.map(|q_error| rounded(q_error.median)),
        "q_error_p75": score.q_error.map(|q_error| rounded(q_error.p75)),
        "q_error_p95": score.q_error.map(|q_error| rounded(q_error.p95)),
        "q_error_p99": score.q_error.map(|q_error| rounded(q_error.p99)),
        "q_error_max": score.q_error.map(|q_error| rounded(q_error.max)),
        "monom": score.monom.map(|monom| monom.mean),
        "monom_stddev": score.monom.map(|monom| rounded(monom.stddev)),
        "consistency": score.consistency,
        "stability": score.stability,
        "fidelity_a": score.fidelity_a,
        "fidelity_b": score.fidelity_b,
        "groups_q_error_median": groups.map(|q_error| rounded(q_error.median)),
        "groups_q_error_p95": groups.map(|q_error| rounded(q_error.p95)),
    })
}
