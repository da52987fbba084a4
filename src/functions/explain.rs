//! `monom_estimate` and `monom_explain`.

use monom_trainer::error::{Cause, Error, Result};
use serde_json::{Value, json};

use crate::pg::call::{Call, Reply};
use crate::pg::plan::{Outcome, Planned, Step};
use crate::pg::rel::{Clause, Rel, Root};
use crate::pg::session;
use crate::planner::{Level, level};
use crate::settings;

fn query(call: &Call) -> Result<String> {
    call.text(0).ok_or_else(|| Error::new(Cause::BadInput, "the query must not be NULL"))
}

pub fn estimate(call: &Call) -> Result<Reply> {
    let sql: String = query(call)?;
    session::with_scratch_memory(|| {
        let planned: Planned = Planned::new(&sql)?;
        planned.execute(false);
        let whole = planned.roots.iter().copied().find(|root| root.parent().is_none()).and_then(|root| {
            let tops: Vec<u32> = root.rels().filter(|rel| rel.is_top()).map(Rel::number).collect();
            root.rel_of(&tops).map(|rel| unrounded(root, rel))
        });
        Ok(Reply::Float(whole.unwrap_or_else(|| planned.rows())))
    })
}

fn unrounded(root: Root, rel: Rel) -> f64 {
    level(root, |level| level.rows(rel)).unwrap_or_else(|| if rel.is_dummy() { 0.0 } else { rel.rows() })
}

pub fn explain(call: &Call) -> Result<Reply> {
    let (sql, run): (String, bool) = (query(call)?, call.boolean(1).unwrap_or(false));
    let plan = |with_monom: bool| {
        settings::while_enabled_is(with_monom, || {
            let planned: Planned = Planned::new(&sql)?;
            if run && planned.writes() {
                return Err(Error::new(Cause::BadInput, "monom_explain cannot run a query that writes")
                    .hint("Leave \"run\" off."));
            }
            let outcome: Outcome = planned.execute(run);
            Ok((planned, outcome))
        })
    };
    session::with_scratch_memory(|| {
        session::without_effects(|| {
            let ((stock, before), (ours, after)) = (plan(false)?, plan(true)?);
            let row = |step: &Step| {
                let twin: Option<&Root> =
                    ours.roots.iter().position(|&root| root == step.root).and_then(|at| stock.roots.get(at));
                let mut row: Value = describe(step);
                row["postgres_rows"] = json!(twin.and_then(|root| root.rel_of(&step.rels)).map(Rel::rows));
                row["plan_changed"] = json!(before.outline != after.outline);
                row["postgres_ms"] = json!(before.milliseconds);
                row["monom_ms"] = json!(after.milliseconds);
                row
            };
            Ok(Reply::Rows(after.steps.iter().map(row).collect()))
        })
    })
}

fn describe(step: &Step) -> Value {
    let Step { node, root, rels, actual } = step;
    let rel: Option<Rel> = root.rel_of(rels);
    let names: Vec<String> =
        rels.iter().filter_map(|&number| root.rel(number)).map(|own| root.name(own)).collect();
    let verdicts: Vec<(String, Option<&str>)> = match rel {
        Some(rel) if rels.len() == 1 => {
            level(*root, |level| of_scan(level, rel)).flatten().unwrap_or_else(|| {
                rel.clauses().map(|clause| (clause.sql(*root), Some("the table has no model"))).collect()
            })
        }
        Some(rel) => of_join(*root, rel),
        None => Vec::new(),
    };
    json!({
        "node": node,
        "relations": names,
        "monom_rows": rel.map(Rel::rows),
        "learned": verdicts.iter().filter(|own| own.1.is_none()).map(|own| &own.0).collect::<Vec<_>>(),
        "left_out": verdicts.iter().filter_map(|(clause, why)| Some(format!("{clause}: {}", (*why)?))).collect::<Vec<_>>(),
        "actual_rows": actual.map(|own| own.0),
        "loops": actual.map(|own| own.1),
    })
}

/// Each clause, and why it was left out if it was.
fn of_scan(level: &Level, rel: Rel) -> Option<Vec<(String, Option<&'static str>)>> {
    let table = level.table(rel)?;
    let why = |clause: Clause| match table
        .sized()
        .and_then(|own| own.scan.clauses.iter().find(|own| own.0 == clause))
    {
        Some((_, condition)) => condition.as_ref().err().copied(),
        None => table.refusal(),
    };
    Some(rel.clauses().map(|clause| (clause.sql(level.root), why(clause))).collect())
}

fn of_join(root: Root, rel: Rel) -> Vec<(String, Option<&'static str>)> {
    let is_learned = |clause: Clause| {
        level(root, |level| level.joins().is_some_and(|joins| joins.is_learned(rel, clause))) == Some(true)
    };
    let why = |clause: Clause| (!is_learned(clause)).then_some("it is not a learned join");
    rel.join_clauses().map(|clause| (clause.sql(root), why(clause))).collect()
}
