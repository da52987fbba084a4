//! `monom_estimate`, `monom_explain` and `EXPLAIN (MONOM)`.

use monom_pipeline::error::{Cause, Error, Result};
use serde_json::{Value, json};

use crate::estimate::left_out::{self, LeftOut};
use crate::pg::call::{Call, Reply};
use crate::pg::node::{Covered, Node};
use crate::pg::plan::{Outcome, Planned};
use crate::pg::rel::{Clause, Rel};
use crate::pg::root::Root;
use crate::pg::{deparse, session, subtransaction};
#[cfg(feature = "pg18")]
use crate::pg::{explain_option::NodeRows, plan::Statement};
use crate::planner::level::{QueryLevel, with_level};

struct Explained {
    planned: Planned,
    outcome: Outcome,
}

fn query(call: &Call) -> Result<String> {
    call.text(0)
        .ok_or_else(|| Error::new(Cause::BadInput, "the query must not be NULL"))
}

pub fn estimate(call: &Call) -> Result<Reply> {
    let sql = query(call)?;
    session::with_scratch_memory(|| {
        let planned = Planned::new(&sql)?;
        // For the check of the user's rights.
        planned.execute(false);
        let outermost = planned
            .observations
            .roots
            .iter()
            .find(|root| root.parent().is_none());
        Ok(Reply::Float(
            outermost
                .and_then(|&root| unrounded_rows(root))
                .unwrap_or_else(|| planned.rows()),
        ))
    })
}

/// Those of the join of all the level's relations.
fn unrounded_rows(root: Root) -> Option<f64> {
    let base_rels: Vec<_> = root
        .rels()
        .filter(|rel| rel.is_top())
        .map(Rel::number)
        .collect();
    let whole = root.rel_of(&base_rels)?;
    Some(with_level(root, |level| level.rows(whole)).unwrap_or(whole.rows()))
}

pub fn explain(call: &Call) -> Result<Reply> {
    let (sql, run) = (query(call)?, call.boolean(1).unwrap_or(false));
    let explain = || {
        let planned = Planned::new(&sql)?;
        if run && planned.writes() {
            return Err(Error::new(
                Cause::BadInput,
                "monom_explain cannot run a query that writes",
            )
            .hint("Leave \"run\" off."));
        }
        Ok(Explained {
            outcome: planned.execute(run),
            planned,
        })
    };
    session::with_scratch_memory(|| {
        subtransaction::without_effects(|| {
            let (stock, ours) = (
                session::with_monom(false, explain)?,
                session::with_monom(true, explain)?,
            );
            Ok(Reply::Rows(
                ours.outcome
                    .nodes
                    .iter()
                    .filter_map(|node| row(node, &ours, &stock))
                    .collect(),
            ))
        })
    })
}

/// `None` unless the node is a scan or a join.
fn row(node: &Node, ours: &Explained, stock: &Explained) -> Option<Value> {
    let (name, covered) = node.name.zip(node.gives.as_ref())?;
    let Covered { root, base_rels } = covered;
    let rel = root.rel_of(base_rels);
    let (mut learned, mut left_out) = (Vec::new(), Vec::new());
    if let Some(rel) = rel {
        let outer_side = node
            .outer_side
            .as_ref()
            .map_or(&[][..], |side| &side.base_rels);
        let clauses: Vec<_> = match base_rels[..] {
            [_] => rel.clauses().collect(),
            _ => ours
                .planned
                .observations
                .join_clauses(*root, rel, outer_side)
                .to_vec(),
        };
        for clause in clauses {
            let sql = deparse::clause(*root, clause);
            let unserved = if base_rels.len() == 1 {
                left_out::NO_MODEL
            } else {
                left_out::NOT_LEARNED_JOIN
            };
            match with_level(*root, |level| verdict(level, rel, clause))
                .flatten()
                .unwrap_or(Err(unserved))
            {
                Ok(()) => learned.push(sql),
                Err(why) => left_out.push(format!("{sql}: {why}")),
            }
        }
    }
    Some(json!({
        "node": name,
        "relations": base_rels.iter().filter_map(|&number| root.rel(number)).map(|rel| root.name(rel)).collect::<Vec<_>>(),
        "postgres_rows": ours.planned.rel_in(&stock.planned, covered).map(Rel::rows),
        "monom_rows": rel.map(Rel::rows),
        "actual_rows": node.actual.map(|actual| actual.rows_per_loop),
        "loops": node.actual.map(|actual| actual.loops),
        "learned": learned,
        "left_out": left_out,
        "plan_changed": !stock.outcome.has_shape_of(&ours.outcome),
        "postgres_ms": stock.outcome.milliseconds,
        "monom_ms": ours.outcome.milliseconds,
    }))
}

/// Whether a clause of a scan or a join was learned, or why not. `None` if no model bears on it.
fn verdict(level: &QueryLevel, rel: Rel, clause: Clause) -> Option<Result<(), LeftOut>> {
    let Some(table) = level.table(rel) else {
        return level.is_learned_join(rel, clause).then_some(Ok(()));
    };
    Some(
        match table
            .estimated()
            .and_then(|estimate| estimate.scan.condition_of(clause))
        {
            Some(condition) => condition.as_ref().map(drop).map_err(|&why| why),
            None => table.serving().map(drop),
        },
    )
}

/// The nodes of the statement's plan, each with the rows that PostgreSQL alone expects of it.
#[cfg(feature = "pg18")]
pub fn postgres_rows(statement: Statement) -> Vec<NodeRows> {
    session::with_scratch_memory(|| {
        let (stock, ours) = (
            session::with_monom(false, || statement.plan()),
            statement.plan(),
        );
        let (stock_outcome, outcome) = (stock.execute(false), ours.execute(false));
        let is_same_plan = stock_outcome.has_shape_of(&outcome);
        // A node may give its relation's rows for one loop or one process; both figures then do.
        let scaled = |node: &Node| {
            let covered = node.gives.as_ref()?;
            let our_rows = covered.root.rel_of(&covered.base_rels)?.rows().max(1.0);
            Some((node.rows * ours.rel_in(&stock, covered)?.rows() / our_rows).max(1.0))
        };
        let with_rows = |(at, node): (usize, &Node)| {
            let rows = if is_same_plan || at == 0 {
                stock_outcome.nodes[at].rows
            } else {
                scaled(node)?
            };
            Some(NodeRows {
                id: node.id,
                kind: node.shape.kind,
                rows,
            })
        };
        outcome
            .nodes
            .iter()
            .enumerate()
            .filter_map(with_rows)
            .collect()
    })
}
