//! `monom_estimate` and `monom_explain`, which plan a user's query and report its estimates.

use monom_pipeline::error::{Error, Result};
use serde_json::{Value, json};

use crate::estimate::fallback::Fallback;
use crate::pg::backend::{guc, subtransaction};
use crate::pg::base::memory;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::optimizer::{RecordedStage, Rel, RestrictInfo, Root, UpperStage, deparse};
use crate::pg::statement::{BaseRels, ExplainedPlan, PlanNode, RecordedPlan};
use crate::planner::query_level::{QueryLevel, with_level};

/// A query as it was planned, and perhaps run, with one of the two estimators.
struct Explained<'p> {
    planned: RecordedPlan<'p>,
    outcome: ExplainedPlan<'p>,
}

/// Both estimates of a plan node, and which of its clauses monom estimated.
#[derive(Default)]
struct NodeReport {
    postgres_rows: Option<f64>,
    monom_rows: Option<f64>,
    /// The clauses that a model estimated.
    learned: Vec<String>,
    /// The clauses that PostgreSQL estimated, each with the reason.
    fallbacks: Vec<String>,
}

impl NodeReport {
    fn add(&mut self, clause: String, verdict: Result<(), Fallback>) {
        match verdict {
            Ok(()) => self.learned.push(clause),
            Err(why) => self.fallbacks.push(format!("{clause}: {why}")),
        }
    }
}

fn query_argument(call: &Call) -> Result<String> {
    let sql = call.text(0);
    sql.ok_or_else(|| Error::bad_input("the query must not be NULL"))
}

/// `monom_estimate()`: returns the estimated rows of a query's FROM and WHERE, or failing that of its plan.
pub fn estimate(call: &Call) -> Result<Reply> {
    let sql = query_argument(call)?;
    memory::with_scratch(|memory| {
        let planned = RecordedPlan::new(&sql, memory)?;
        // Starting the executor checks the user's privileges.
        planned.execute(false);
        let rows = unrounded_rows(&planned).unwrap_or_else(|| planned.rows());
        Ok(Reply::Float(rows))
    })
}

/// Returns the rows of the join of all the relations of the top query level, before the planner rounds them.
fn unrounded_rows(planned: &RecordedPlan) -> Option<f64> {
    let mut roots = planned.record.roots.iter().copied();
    let root = roots.find(|root| root.parent().is_none())?;
    let rels = root.rels().filter(|rel| rel.is_base_or_join());
    let whole = planned.find_rel(root, &rels.map(Rel::rti).collect::<Vec<_>>())?;
    Some(with_level(root, |level| level.rows(whole)).unwrap_or(whole.rows()))
}

/// `monom_explain()`: plans a query, and perhaps runs it, without monom and with it. Returns a row for each scan, join
/// and grouping of monom's plan.
pub fn explain(call: &Call) -> Result<Reply> {
    let (sql, run) = (query_argument(call)?, call.boolean(1).unwrap_or(false));
    memory::with_scratch(|memory| {
        let explain = || {
            let planned = RecordedPlan::new(&sql, memory)?;
            if run && planned.writes() {
                let error = Error::bad_input("monom_explain cannot run a query that writes");
                return Err(error.hint("Leave \"run\" off."));
            }
            let outcome = planned.execute(run);
            Ok(Explained { planned, outcome })
        };
        subtransaction::read_only_then_rollback(|| {
            let postgres = guc::with_monom_enabled(false, explain)?;
            let ours = guc::with_monom_enabled(true, explain)?;
            let nodes = ours.outcome.nodes.iter();
            let rows = nodes.filter_map(|node| node_row(node, &ours, &postgres));
            Ok(Reply::Rows(rows.collect()))
        })
    })
}

/// Returns the result row for a node, if the node is a scan, a join or an upper stage such as a grouping.
fn node_row<'p>(
    node: &PlanNode<'p>,
    ours: &Explained<'p>,
    postgres: &Explained<'p>,
) -> Option<Value> {
    let name = node.name?;
    let BaseRels { root, rtis } = node.output_rels.as_ref().or(node.input_rels.as_ref())?;
    let report = match &node.output_rels {
        Some(rels) => report_rel(node, rels, &ours.planned, &postgres.planned).unwrap_or_default(),
        None => report_stage(node, *root, &ours.planned, &postgres.planned)?,
    };
    let rels = rtis.iter().filter_map(|&rti| root.rel(rti));
    Some(json!({
        "node": name,
        "relations": rels.map(|rel| root.name(rel)).collect::<Vec<_>>(),
        "postgres_rows": report.postgres_rows,
        "monom_rows": report.monom_rows,
        "actual_rows": node.actual.map(|actual| actual.rows_per_loop),
        "loops": node.actual.map(|actual| actual.loops),
        "learned": report.learned,
        "left_out": report.fallbacks,
        "plan_changed": !postgres.outcome.has_same_nodes(&ours.outcome),
        "postgres_ms": postgres.outcome.milliseconds,
        "monom_ms": ours.outcome.milliseconds,
    }))
}

/// Reports on a scan or a join of `rels`, from the `RelOptInfo` that each planning made for them.
fn report_rel<'p>(
    node: &PlanNode<'p>,
    rels: &BaseRels<'p>,
    ours: &RecordedPlan<'p>,
    postgres: &RecordedPlan<'p>,
) -> Option<NodeReport> {
    let (root, rel) = (rels.root, ours.find_rel(rels.root, &rels.rtis)?);
    let mut report = NodeReport {
        postgres_rows: ours.matching_rel(postgres, rels).map(Rel::rows),
        monom_rows: Some(rel.rows()),
        ..NodeReport::default()
    };
    let outer_rtis = node.outer_rels.as_ref().map_or(&[][..], |side| &side.rtis);
    let join_clauses = || ours.record.join_clauses(root, rel, outer_rtis).to_vec();
    let (clauses, without_model) = match rels.rtis[..] {
        [_] if root.table(rel).is_some() => (rel.clauses().collect(), Fallback::NoModel),
        [_] => (rel.clauses().collect(), Fallback::NotTracedToTable),
        _ => (join_clauses(), Fallback::NotLearnedJoin),
    };
    for clause in clauses {
        let verdict = with_level(root, |level| verdict(level, rel, clause)).flatten();
        let verdict = verdict.unwrap_or(Err(without_model));
        report.add(deparse::clause(root, clause), verdict);
    }
    Some(report)
}

/// Reports on a grouping, DISTINCT or window node. A plan does not say which query level such a node belongs to, so
/// this takes the nearest level, from its input's upwards, that recorded a stage with the node's rows. Returns `None`
/// for a node that the planner added for its own purposes.
fn report_stage<'p>(
    node: &PlanNode<'p>,
    input_level: Root<'p>,
    ours: &RecordedPlan<'p>,
    postgres: &RecordedPlan<'p>,
) -> Option<NodeReport> {
    let stages = &ours.record.stages;
    let is_window = node.name == Some("WindowAgg");
    let fits = |recorded: &RecordedStage<'p>, root| {
        recorded.root == root
            && recorded.rows == node.rows
            && (recorded.stage == UpperStage::Window) == is_window
    };
    let index = std::iter::successors(Some(input_level), |level| level.parent())
        .find_map(|root| stages.iter().position(|stage| fits(stage, root)))?;
    let RecordedStage { root, stage, rows } = stages[index];
    let mut report = NodeReport {
        postgres_rows: postgres
            .record
            .stages
            .get(index)
            .map(|recorded| recorded.rows),
        monom_rows: Some(rows),
        ..NodeReport::default()
    };
    let is_learned = with_level(root, |level| level.learned_stages.contains(&stage)) == Some(true);
    let verdict = is_learned.then_some(()).ok_or(Fallback::NoLearnedKey);
    match stage {
        UpperStage::Grouping => report.add("GROUP BY".to_owned(), verdict),
        UpperStage::Distinct => report.add("DISTINCT".to_owned(), verdict),
        UpperStage::Window if is_learned => report.add("PARTITION BY".to_owned(), verdict),
        UpperStage::Window | UpperStage::Other => {}
    }
    Some(report)
}

/// Returns whether a model estimated a clause of a scan or a join, or why not. Returns `None` if no model applies.
fn verdict(level: &QueryLevel, rel: Rel, clause: RestrictInfo) -> Option<Result<(), Fallback>> {
    let Some(table) = level.table(rel) else {
        let is_learned =
            level.learned_above_subqueries.contains(&clause) || level.is_learned_join(rel, clause);
        return is_learned.then_some(Ok(()));
    };
    let estimate = table.estimated();
    match estimate.and_then(|estimate| estimate.scan.condition_of(clause)) {
        Some(condition) => Some(condition.as_ref().map(drop).map_err(|&why| why)),
        None => Some(table.serving().map(drop)),
    }
}
