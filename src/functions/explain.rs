//! `monom_estimate`, `monom_explain` and `EXPLAIN (MONOM)`.

use monom_pipeline::error::{Cause, Error, Result};
use serde_json::{Value, json};

use crate::pg::call::{Call, Reply};
use crate::pg::node::Node;
use crate::pg::plan::{Outcome, Planned, Statement};
use crate::pg::rel::{Clause, Rel, Root};
use crate::pg::session;
use crate::planner::{Level, level};
use crate::settings;

fn query(call: &Call) -> Result<String> {
    call.text(0)
        .ok_or_else(|| Error::new(Cause::BadInput, "the query must not be NULL"))
}

pub fn estimate(call: &Call) -> Result<Reply> {
    let sql: String = query(call)?;
    session::with_scratch_memory(|| {
        let planned: Planned = Planned::new(&sql)?;
        planned.execute(false);
        let whole = planned
            .roots
            .iter()
            .copied()
            .find(|root| root.parent().is_none())
            .and_then(|root| {
                let tops: Vec<u32> = root
                    .rels()
                    .filter(|rel| rel.is_top())
                    .map(Rel::number)
                    .collect();
                root.rel_of(&tops).map(|rel| unrounded(root, rel))
            });
        Ok(Reply::Float(whole.unwrap_or_else(|| planned.rows())))
    })
}

fn unrounded(root: Root, rel: Rel) -> f64 {
    level(root, |level| level.rows(rel))
        .unwrap_or_else(|| if rel.is_dummy() { 0.0 } else { rel.rows() })
}

pub fn explain(call: &Call) -> Result<Reply> {
    let (sql, run): (String, bool) = (query(call)?, call.boolean(1).unwrap_or(false));
    let plan = |with_monom: bool| {
        settings::while_enabled_is(with_monom, || {
            let planned: Planned = Statement::parse(&sql)?.plan();
            if run && planned.writes() {
                return Err(Error::new(
                    Cause::BadInput,
                    "monom_explain cannot run a query that writes",
                )
                .hint("Leave \"run\" off."));
            }
            let outcome: Outcome = planned.execute(run);
            Ok((planned, outcome))
        })
    };
    session::with_scratch_memory(|| {
        session::without_effects(|| {
            let ((stock, before), (ours, after)) = (plan(false)?, plan(true)?);
            let is_changed: bool = !before.has_shape_of(&after);
            let row = |node: &Node| {
                let (name, gives) = node.name.zip(node.gives.as_ref())?;
                let mut row: Value = describe(name, gives, node.actual);
                row["postgres_rows"] = json!(ours.rel_in(&stock, gives).map(Rel::rows));
                row["plan_changed"] = json!(is_changed);
                row["postgres_ms"] = json!(before.milliseconds);
                row["monom_ms"] = json!(after.milliseconds);
                Some(row)
            };
            Ok(Reply::Rows(after.nodes.iter().filter_map(row).collect()))
        })
    })
}

/// The nodes of the statement's plan, each with the rows that PostgreSQL alone expects of it.
#[cfg(feature = "pg18")]
pub fn postgres_rows(statement: Statement) -> Vec<(Node, f64)> {
    session::with_scratch_memory(|| {
        let (stock, ours) = (
            settings::while_enabled_is(false, || statement.plan()),
            statement.plan(),
        );
        let (before, after): (Outcome, Outcome) = (stock.execute(false), ours.execute(false));
        let is_same: bool = before.has_shape_of(&after);
        let rows = |(at, node): (usize, Node)| {
            // A node may give its relation's rows for one loop or one process; both figures then do.
            let scaled = |gives: &(Root, Vec<u32>)| {
                Some(
                    node.rows * ours.rel_in(&stock, gives)?.rows()
                        / gives.0.rel_of(&gives.1)?.rows().max(1.0),
                )
            };
            let rows: f64 = if is_same || at == 0 {
                before.nodes[at].rows
            } else {
                scaled(node.gives.as_ref()?)?.max(1.0)
            };
            Some((
                Node {
                    gives: None,
                    ..node
                },
                rows,
            ))
        };
        after
            .nodes
            .into_iter()
            .enumerate()
            .filter_map(rows)
            .collect()
    })
}

fn describe(node: &str, (root, rels): &(Root, Vec<u32>), actual: Option<(f64, f64)>) -> Value {
    let rel: Option<Rel> = root.rel_of(rels);
    let names: Vec<String> = rels
        .iter()
        .filter_map(|&number| root.rel(number))
        .map(|own| root.name(own))
        .collect();
    let verdicts: Vec<(String, Option<&str>)> = match rel {
        Some(rel) if rels.len() == 1 => level(*root, |level| of_scan(level, rel))
            .flatten()
            .unwrap_or_else(|| {
                rel.clauses()
                    .map(|clause| (clause.sql(*root), Some("the table has no model")))
                    .collect()
            }),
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
    Some(
        rel.clauses()
            .map(|clause| (clause.sql(level.root), why(clause)))
            .collect(),
    )
}

fn of_join(root: Root, rel: Rel) -> Vec<(String, Option<&'static str>)> {
    let is_learned = |clause: Clause| {
        level(root, |level| {
            level
                .joins()
                .is_some_and(|joins| joins.is_learned(rel, clause))
        }) == Some(true)
    };
    let why = |clause: Clause| (!is_learned(clause)).then_some("it is not a learned join");
    rel.join_clauses()
        .map(|clause| (clause.sql(root), why(clause)))
        .collect()
}
