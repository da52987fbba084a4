//! `EXPLAIN (MONOM)`, which shows PostgreSQL's own estimate beside each node of the plan.

use crate::pg::backend::guc;
use crate::pg::statement::PlanNode;
use crate::pg::statement::explain::AnalysedQuery;
use crate::pg::statement::explain_option::NodeRows;

/// Plans a query with and without monom, and returns the rows that PostgreSQL alone expects at each node of monom's
/// plan. If the plans differ, only the top node, the scans and the joins have such an estimate.
pub fn postgres_rows<'p>(query: AnalysedQuery<'p>) -> Vec<NodeRows> {
    let postgres = guc::with_monom_enabled(false, || query.plan());
    let ours = query.plan();
    let (postgres_plan, our_plan) = (postgres.execute(false), ours.execute(false));
    let is_same_plan = postgres_plan.has_same_nodes(&our_plan);
    // A node's rows may be for one loop or one worker, so they are scaled by the ratio of its relation's two estimates.
    let scaled_rows = |node: &PlanNode<'p>| {
        let rels = node.output_rels.as_ref()?;
        let our_rows = ours.find_rel(rels.root, &rels.rtis)?.rows().max(1.0);
        Some((node.rows * ours.matching_rel(&postgres, rels)?.rows() / our_rows).max(1.0))
    };
    let node_rows = |(index, node): (usize, &PlanNode<'p>)| {
        let rows = if is_same_plan || index == 0 {
            postgres_plan.nodes[index].rows
        } else {
            scaled_rows(node)?
        };
        Some(NodeRows {
            id: node.id,
            tag: node.signature.tag,
            rows,
        })
    };
    let nodes = our_plan.nodes.iter().enumerate();
    nodes.filter_map(node_rows).collect()
}
