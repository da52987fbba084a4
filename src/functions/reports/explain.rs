//! `monom_estimate`, `monom_explain` and `EXPLAIN (MONOM)`.

use monom_pipeline::error::{Cause, Error, Result};
use serde_json::{Value, json};

use crate::estimate::fallback::Fallback;
use crate::pg::backend::{session, subtransaction};
use crate::pg::fmgr::call::{Call, Reply};
use crate::pg::optimizer::deparse;
use crate::pg::optimizer::recorder::ObservedStep;
use crate::pg::optimizer::rel::{Clause, Rel};
use crate::pg::optimizer::root::Root;
use crate::pg::optimizer::upper::Step;
#[cfg(feature = "pg18")]
use crate::pg::statement::explain::Statement;
use crate::pg::statement::explain::{Outcome, Planned};
#[cfg(feature = "pg18")]
use crate::pg::statement::explain_option::NodeRows;
use crate::pg::statement::plan_reader::{Covered, Node};
use crate::planner::query_level::{QueryLevel, with_level};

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

/// Both estimates of a node, and what was learned of it.
#[derive(Default)]
struct Findings {
    postgres_rows: Option<f64>,
    monom_rows: Option<f64>,
    learned: Vec<String>,
    left_out: Vec<String>,
}

impl Findings {
    fn add(&mut self, part: String, verdict: Result<(), Fallback>) {
        match verdict {
            Ok(()) => self.learned.push(part),
            Err(why) => self.left_out.push(format!("{part}: {why}")),
        }
    }
}

/// `None` unless the node is a scan, a join, or a step of the query above those.
fn row(node: &Node, ours: &Explained, stock: &Explained) -> Option<Value> {
    let name = node.name?;
    let (Covered { root, base_rels }, findings) = match (&node.gives, &node.reads) {
        (Some(covered), _) => (covered, of_scan_or_join(node, covered, ours, stock)),
        (None, covered) => (
            covered.as_ref()?,
            of_step(node, covered.as_ref()?.root, ours, stock)?,
        ),
    };
    let rels = base_rels.iter().filter_map(|&number| root.rel(number));
    Some(json!({
        "node": name,
        "relations": rels.map(|rel| root.name(rel)).collect::<Vec<_>>(),
        "postgres_rows": findings.postgres_rows,
        "monom_rows": findings.monom_rows,
        "actual_rows": node.actual.map(|actual| actual.rows_per_loop),
        "loops": node.actual.map(|actual| actual.loops),
        "learned": findings.learned,
        "left_out": findings.left_out,
        "plan_changed": !stock.outcome.has_shape_of(&ours.outcome),
        "postgres_ms": stock.outcome.milliseconds,
        "monom_ms": ours.outcome.milliseconds,
    }))
}

fn of_scan_or_join(
    node: &Node,
    covered: &Covered,
    ours: &Explained,
    stock: &Explained,
) -> Findings {
    let root = covered.root;
    let Some(rel) = root.rel_of(&covered.base_rels) else {
        return Findings::default();
    };
    let postgres_rows = ours.planned.rel_in(&stock.planned, covered).map(Rel::rows);
    let mut findings = Findings {
        postgres_rows,
        monom_rows: Some(rel.rows()),
        ..Findings::default()
    };
    let outer_side = node
        .outer_side
        .as_ref()
        .map_or(&[][..], |side| &side.base_rels);
    let (clauses, unserved) = match covered.base_rels[..] {
        [_] if root.table(rel).is_some() => (rel.clauses().collect(), Fallback::NoModel),
        [_] => (rel.clauses().collect(), Fallback::NotTracedToTable),
        _ => (
            ours.planned
                .observations
                .join_clauses(root, rel, outer_side)
                .to_vec(),
            Fallback::NotLearnedJoin,
        ),
    };
    for clause in clauses {
        let verdict = with_level(root, |level| verdict(level, rel, clause)).flatten();
        findings.add(
            deparse::clause(root, clause),
            verdict.unwrap_or(Err(unserved)),
        );
    }
    findings
}

/// A plan does not say which level a step belongs to, so it is the nearest that has one of its rows.
/// `None` for a node that the planner added for its own ends.
fn of_step(node: &Node, beneath: Root, ours: &Explained, stock: &Explained) -> Option<Findings> {
    let steps = &ours.planned.observations.steps;
    let is_window = node.name == Some("WindowAgg");
    let is_it = |step: &ObservedStep, root: Root| {
        step.root == root && step.rows == node.rows && (step.step == Step::Window) == is_window
    };
    let mut levels = std::iter::successors(Some(beneath), |level| level.parent());
    let place = levels.find_map(|root| steps.iter().position(|step| is_it(step, root)))?;
    let ObservedStep { root, step, rows } = steps[place];
    let postgres_rows = stock
        .planned
        .observations
        .steps
        .get(place)
        .map(|step| step.rows);
    let mut findings = Findings {
        postgres_rows,
        monom_rows: Some(rows),
        ..Findings::default()
    };
    let is_learned = with_level(root, |level| level.learned_steps.contains(&step)) == Some(true);
    let verdict = is_learned.then_some(()).ok_or(Fallback::NoLearnedKey);
    match step {
        Step::Grouping => findings.add("GROUP BY".to_owned(), verdict),
        Step::Distinct => findings.add("DISTINCT".to_owned(), verdict),
        Step::Window if is_learned => findings.add("PARTITION BY".to_owned(), verdict),
        Step::Window | Step::Other => {}
    }
    Some(findings)
}

/// Whether a clause of a scan or a join was learned, or why not. `None` if no model bears on it.
fn verdict(level: &QueryLevel, rel: Rel, clause: Clause) -> Option<Result<(), Fallback>> {
    let Some(table) = level.table(rel) else {
        let is_learned =
            level.learned_above_subqueries.contains(&clause) || level.is_learned_join(rel, clause);
        return is_learned.then_some(Ok(()));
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
