//! `monom_score`.

use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::grouped::GroupedWorkload;
use monom_pipeline::joins::Join;
use monom_pipeline::options::Options;
use monom_pipeline::scope::Scope;
use monom_pipeline::score::{LabelledWorkload, QErrors, Score, planner_estimates};
use monom_pipeline::train::UserWorkload;
use serde_json::{Value, json};

use crate::functions::common::access::{lock_all_as_owner, lock_as_owner, no_model};
use crate::functions::common::learned_joins::{LearnedJoins, connected_to};
use crate::functions::common::result_row::rounded;
use crate::functions::common::status::ModelStatus;
use crate::functions::common::table_reading::{read, readable_columns};
use crate::pg::Oid;
use crate::pg::access::yield_to_ddl;
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};

const DEFAULT_QUERIES: i64 = 1000;

/// Both estimators are asked through the planner, so the figures are those of the estimates served.
pub fn score(call: &Call) -> Result<Reply> {
    yield_to_ddl::run(|| score_both(call))
}

fn score_both(call: &Call) -> Result<Reply> {
    let relation = lock_as_owner(call.relation()?)?;
    let status = ModelStatus::find(relation).ok_or_else(|| no_model(relation))?;
    let options = options(call)?;
    let settings = options.settings()?;
    let state = status.state();
    if let Some(reason) = state.reason() {
        report::notice(&format!(
            "the model is {}, so the planner may not use it: {reason}",
            state.name()
        ));
    }
    status.model()?;
    let columns = readable_columns(relation, &status.columns());
    let options_of = |table: u32| Options {
        columns: columns.clone().filter(|_| table == relation.to_u32()),
        // One that training is unlikely to have had, so that the queries are centred on other rows.
        seed: Some(!options.seed.unwrap_or(0)),
        ..Options::default()
    };
    let joins = if call.boolean(5) == Some(true) {
        joins_of(relation)?
    } else {
        Vec::new()
    };
    let tables = lock_all_as_owner(
        joins
            .iter()
            .flat_map(Join::tables)
            .chain([relation.to_u32()]),
    )?;
    read(&tables, settings.threads, |context| {
        let scope = match joins.as_slice() {
            [] => Scope::table(context, relation.to_u32(), &options_of(relation.to_u32()))?,
            joins => Scope::joined(context, joins, &options_of)?,
        };
        let focus = scope.focus();
        let given = UserWorkload::parse(
            context,
            &scope,
            options.workload.as_deref().unwrap_or_default(),
        )?;
        let given: Vec<_> = given
            .queries
            .into_iter()
            .map(|(select, _)| select)
            .filter(|select| select.focus() == focus)
            .collect();
        if given.is_empty() && settings.queries == 0 {
            return Err(Error::new(Cause::BadInput, "there is no usable query to score on")
                .hint("Give queries on this table, or on its joins with \"joins\", or let \"queries\" generate some."));
        }
        let workload = LabelledWorkload::generate(
            context,
            &scope,
            focus,
            given,
            [settings.queries, settings.pairs],
            settings.seed,
        )?;
        let grouped =
            GroupedWorkload::generate(context, &scope, focus, settings.queries, settings.seed)?;
        let scored = |estimator: &str, with_monom: bool| -> Result<Value> {
            let score = workload
                .score(&mut |selects| planner_estimates(context, &scope, selects, with_monom))?;
            Ok(row(estimator, &score, grouped.score(context, with_monom)?))
        };
        Ok(Reply::Rows(vec![
            scored("postgres", false)?,
            scored("monom", true)?,
        ]))
    })
}

fn options(call: &Call) -> Result<Options> {
    let workload = call.texts(1, "workload")?;
    let has_workload = workload.as_ref().is_some_and(|queries| !queries.is_empty());
    Ok(Options {
        workload,
        queries: call
            .integer(2)
            .or(Some(if has_workload { 0 } else { DEFAULT_QUERIES })),
        pairs: call.integer(3).or(Some(DEFAULT_QUERIES)),
        seed: call.integer(4),
        ..Options::default()
    })
}

fn joins_of(relation: Oid) -> Result<Vec<Join>> {
    let learned: Vec<_> = LearnedJoins::of(relation)?
        .iter()
        .flat_map(LearnedJoins::joins)
        .cloned()
        .collect();
    connected_to(&learned, relation).ok_or_else(|| {
        no_model(relation)
            .detail("It has no learned joins.")
            .hint("Learn some with monom_train_joins().")
    })
}

fn row(estimator: &str, score: &Score, groups: Option<QErrors>) -> Value {
    let mut row = json!({
        "estimator": estimator,
        "monom": score.monom.map(|monom| monom.mean),
        "monom_stddev": score.monom.map(|monom| rounded(monom.stddev)),
        "consistency": score.consistency,
        "stability": score.stability,
        "fidelity_a": score.fidelity_a,
        "fidelity_b": score.fidelity_b,
        "groups_q_error_median": groups.map(|q_error| rounded(q_error.median)),
        "groups_q_error_p95": groups.map(|q_error| rounded(q_error.p95)),
    });
    if let Some(q) = score.q_error {
        for (name, value) in [
            ("p25", q.p25),
            ("median", q.median),
            ("p75", q.p75),
            ("p95", q.p95),
            ("p99", q.p99),
            ("max", q.max),
        ] {
            row[format!("q_error_{name}")] = json!(rounded(value));
        }
    }
    row
}
