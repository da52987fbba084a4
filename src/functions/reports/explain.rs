//! `monom_estimate`, `monom_explain` and `EXPLAIN (MONOM)`.

use monom_pipeline::error::{Cause, Error, Result};
use serde_json::{Value, json};

use crate::estimate::fallback::Fallback;
use crate::pg::backend::{session, subtransaction};
use crate::pg::base::memory;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::optimizer::{RecordedStage, Rel, RestrictInfo, Root, UpperStage, deparse};
#[cfg(feature = "pg18")]
use crate::pg::statement::explain::AnalysedQuery;
#[cfg(feature = "pg18")]
use crate::pg::statement::explain_option::NodeRows;
use crate::pg::statement::{BaseRels, ExplainedPlan, PlanNode, RecordedPlan};
use crate::planner::query_level::{QueryLevel, with_level};

struct Explained<'p> {
    planned: RecordedPlan<'p>,
    outcome: ExplainedPlan<'p>,
}

fn query(call: &Call) -> Result<String> {
    call.text(0)
        .ok_or_else(|| Error::new(Cause::BadInput, "the query must not be NULL"))
}

pub fn estimate(call: &Call) -> Result<Reply> {
    let sql = query(call)?;
    memory::with_scratch(|memory| {
        let planned = RecordedPlan::new(&sql, memory)?;
        // For the check of the user's rights.
        planned.execute(false);
        let outermost = planned
            .record
            .roots
            .iter()
            .find(|root| root.parent().is_none());
        Ok(Reply::Float(
            outermost
                .and_then(|&root| unrounded_rows(&planned, root))
                .unwrap_or_else(|| planned.rows()),
        ))
    })
}

/// Those of the join of all the level's relations.
fn unrounded_rows<'p>(planned: &RecordedPlan<'p>, root: Root<'p>) -> Option<f64> {
    let base_rels: Vec<_> = root
        .rels()
        .filter(|rel| rel.is_base_or_join())
        .map(Rel::rti)
        .collect();
    let whole = planned.find_rel(root, &base_rels)?;
    Some(with_level(root, |level| level.rows(whole)).unwrap_or(whole.rows()))
}

pub fn explain(call: &Call) -> Result<Reply> {
    let (sql, run) = (query(call)?, call.boolean(1).unwrap_or(false));
    memory::with_scratch(|memory| {
        let explain = || {
            let planned = RecordedPlan::new(&sql, memory)?;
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
        subtransaction::read_only_then_rollback(|| {
            let (stock, ours) = (
                session::with_monom_enabled(false, explain)?,
                session::with_monom_enabled(true, explain)?,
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
fn row<'p>(node: &PlanNode<'p>, ours: &Explained<'p>, stock: &Explained<'p>) -> Option<Value> {
    let name = node.name?;
    let (
        BaseRels {
            root,
            rtis: base_rels,
        },
        findings,
    ) = match (&node.output_rels, &node.input_rels) {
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
        "plan_changed": !stock.outcome.has_same_nodes(&ours.outcome),
        "postgres_ms": stock.outcome.milliseconds,
        "monom_ms": ours.outcome.milliseconds,
    }))
}

fn of_scan_or_join<'p>(
    node: &PlanNode<'p>,
    covered: &BaseRels<'p>,
    ours: &Explained<'p>,
    stock: &Explained<'p>,
) -> Findings {
    let root = covered.root;
    let Some(rel) = ours.planned.find_rel(root, &covered.rtis) else {
        return Findings::default();
    };
    let postgres_rows = ours
        .planned
        .matching_rel(&stock.planned, covered)
        .map(Rel::rows);
    let mut findings = Findings {
        postgres_rows,
        monom_rows: Some(rel.rows()),
        ..Findings::default()
    };
    let outer_side = node.outer_rels.as_ref().map_or(&[][..], |side| &side.rtis);
    let (clauses, unserved) = match covered.rtis[..] {
        [_] if root.table(rel).is_some() => (rel.clauses().collect(), Fallback::NoModel),
        [_] => (rel.clauses().collect(), Fallback::NotTracedToTable),
        _ => (
            ours.planned
                .record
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
fn of_step<'p>(
    node: &PlanNode<'p>,
    beneath: Root<'p>,
    ours: &Explained<'p>,
    stock: &Explained<'p>,
) -> Option<Findings> {
    let steps = &ours.planned.record.stages;
    let is_window = node.name == Some("WindowAgg");
    let is_it = |step: &RecordedStage<'p>, root: Root<'p>| {
        step.root == root
            && step.rows == node.rows
            && (step.stage == UpperStage::Window) == is_window
    };
    let mut levels = std::iter::successors(Some(beneath), |level| level.parent());
    let place = levels.find_map(|root| steps.iter().position(|step| is_it(step, root)))?;
    let RecordedStage {
        root,
        stage: step,
        rows,
    } = steps[place];
    let postgres_rows = stock.planned.record.stages.get(place).map(|step| step.rows);
    let mut findings = Findings {
        postgres_rows,
        monom_rows: Some(rows),
        ..Findings::default()
    };
    let is_learned = with_level(root, |level| level.learned_stages.contains(&step)) == Some(true);
    let verdict = is_learned.then_some(()).ok_or(Fallback::NoLearnedKey);
    match step {
        UpperStage::Grouping => findings.add("GROUP BY".to_owned(), verdict),
        UpperStage::Distinct => findings.add("DISTINCT".to_owned(), verdict),
        UpperStage::Window if is_learned => findings.add("PARTITION BY".to_owned(), verdict),
        UpperStage::Window | UpperStage::Other => {}
    }
    Some(findings)
}

/// Whether a clause of a scan or a join was learned, or why not. `None` if no model bears on it.
fn verdict(level: &QueryLevel, rel: Rel, clause: RestrictInfo) -> Option<Result<(), Fallback>> {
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
pub fn postgres_rows<'p>(query: AnalysedQuery<'p>) -> Vec<NodeRows> {
    let (stock, ours) = (
        session::with_monom_enabled(false, || query.plan()),
        query.plan(),
    );
    let (stock_outcome, outcome) = (stock.execute(false), ours.execute(false));
    let is_same_plan = stock_outcome.has_same_nodes(&outcome);
    // A node may give its relation's rows for one loop or one process; both figures then do.
    let scaled = |node: &PlanNode<'p>| {
        let covered = node.output_rels.as_ref()?;
        let our_rows = ours.find_rel(covered.root, &covered.rtis)?.rows().max(1.0);
        Some((node.rows * ours.matching_rel(&stock, covered)?.rows() / our_rows).max(1.0))
    };
    let with_rows = |(at, node): (usize, &PlanNode<'p>)| {
        let rows = if is_same_plan || at == 0 {
            stock_outcome.nodes[at].rows
        } else {
            scaled(node)?
        };
        Some(NodeRows {
            id: node.id,
            kind: node.signature.tag,
            rows,
        })
    };
    outcome
        .nodes
        .iter()
        .enumerate()
        .filter_map(with_rows)
        .collect()
}
