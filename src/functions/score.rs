//! `monom_score`.

use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::joins::{self, Join};
use monom_pipeline::options::Options;
use monom_pipeline::queries::Select;
use monom_pipeline::scope::{Focus, Scope};
use monom_pipeline::score::{LabelledWorkload, Score, planned};
use monom_pipeline::train::Given;
use serde_json::{Value, json};

use super::inspect::{Stored, joins_of, rounded};
use super::reading::{read, readable_columns};
use super::{no_model, own};
use crate::pg::call::{Call, Reply};
use crate::pg::{Oid, report};

const DEFAULT_QUERIES: i64 = 1000;

/// Both estimators are asked through the planner, so the figures are those of the estimates served.
pub fn score(call: &Call) -> Result<Reply> {
    let relation: Oid = own(call.relation()?)?;
    let stored: Stored = Stored::find(relation)?.ok_or_else(|| no_model(relation))?;
    let workload: Option<Vec<String>> = call.texts(1, "workload")?;
    let generated: i64 = if workload.as_ref().is_some_and(|own| !own.is_empty()) {
        0
    } else {
        DEFAULT_QUERIES
    };
    let (queries, pairs) = (
        call.integer(2).or(Some(generated)),
        call.integer(3).or(Some(DEFAULT_QUERIES)),
    );
    let options: Options = Options {
        workload,
        queries,
        pairs,
        seed: call.integer(4),
        ..Options::default()
    };
    let settings = options.settings()?;
    if let (state, Some(reason), _) = stored.state() {
        report::notice(&format!(
            "the model is {state}, so the planner does not use it: {reason}"
        ));
    }
    let learned: Vec<String> = stored
        .model()?
        .description
        .columns
        .iter()
        .map(|column| column.name.clone())
        .collect();
    let columns: Option<Vec<String>> = readable_columns(relation, &learned);
    // A seed that training is unlikely to have had, so that the queries are centred on other rows.
    let options_of = |table: u32| Options {
        columns: columns.clone().filter(|_| table == relation.to_u32()),
        seed: Some(!options.seed.unwrap_or(0)),
        ..Options::default()
    };

    let mut joins: Vec<Join> = Vec::new();
    if call.boolean(5) == Some(true) {
        let all: Vec<Join> = joins_of(relation)?
            .into_iter()
            .flat_map(|own| own.1)
            .map(|own| own.1)
            .collect();
        let set = joins::connected_sets(&all).into_iter().find(|set| {
            set.iter()
                .any(|join| join.tables().contains(&relation.to_u32()))
        });
        joins = set.ok_or_else(|| {
            no_model(relation)
                .detail("It has no learned joins.")
                .hint("Learn some with monom_train_joins().")
        })?;
    }
    let tables: Vec<Oid> = joins
        .iter()
        .flat_map(Join::tables)
        .map(Oid::from)
        .chain([relation])
        .map(own)
        .collect::<Result<_>>()?;
    read(&tables, settings.threads, |context| {
        let scope: Scope = match joins.as_slice() {
            [] => Scope::table(context, relation.to_u32(), &options_of(relation.to_u32()))?,
            joins => Scope::joined(context, joins, &options_of)?,
        };
        let focus: Focus = scope.focus();
        let given: Given = Given::parse(
            context,
            &scope,
            options.workload.as_deref().unwrap_or_default(),
        )?;
        let given: Vec<Select> = given
            .queries
            .into_iter()
            .map(|own| own.0)
            .filter(|own| own.focus() == focus)
            .collect();
        if given.is_empty() && settings.queries == 0 {
            return Err(Error::new(Cause::BadInput, "there is no usable query to score on")
                .hint("Give queries on this table, or on its joins with \"joins\", or let \"queries\" generate some."));
        }
        let exam: LabelledWorkload = LabelledWorkload::fresh(
            context,
            &scope,
            focus,
            given,
            [settings.queries, settings.pairs],
            settings.seed,
        )?;
        let of = |(name, with_monom): (&str, bool)| {
            Ok(row(
                name,
                &exam.score(&mut |selects| planned(context, &scope, selects, with_monom))?,
            ))
        };
        [("postgres", false), ("monom", true)]
            .into_iter()
            .map(of)
            .collect::<Result<_>>()
            .map(Reply::Rows)
    })
}

fn row(estimator: &str, score: &Score) -> Value {
    let mut row: Value = json!({
        "estimator": estimator,
        "monom": score.monom.map(|own| own.mean),
        "monom_stddev": score.monom.map(|own| rounded(own.stddev)),
        "consistency": score.consistency,
        "stability": score.stability,
        "fidelity_a": score.fidelity_a,
        "fidelity_b": score.fidelity_b,
    });
    for own in score.q_error.iter() {
        for (name, value) in [
            ("p25", own.p25),
            ("median", own.median),
            ("p75", own.p75),
            ("p95", own.p95),
            ("p99", own.p99),
            ("max", own.max),
        ] {
            row[format!("q_error_{name}")] = json!(rounded(value));
        }
    }
    row
}
