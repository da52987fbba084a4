//! Matching the nodes of a started plan to the planner's relations, for `monom_explain` and `EXPLAIN (MONOM)`.

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag::*;

use super::plan_state::{NodeSignature, PlanState};
use super::planned_stmt::PlannedStmt;
use super::query_desc::StartedQuery;
use crate::pg::optimizer::rel::Rel;
use crate::pg::optimizer::root::Root;

pub struct PlanNode<'m> {
    #[cfg(feature = "pg18")]
    pub id: i32,
    pub rows: f64,
    pub signature: NodeSignature,
    /// EXPLAIN's name for a scan of a table or a subquery, a join or a grouping. Other nodes have none.
    pub name: Option<&'static str>,
    /// The base relations whose join the node returns, unless it groups or limits their rows.
    pub output_rels: Option<BaseRels<'m>>,
    /// The base relations that a grouping reads.
    pub input_rels: Option<BaseRels<'m>>,
    /// The base relations of the node's outer side.
    pub outer_rels: Option<BaseRels<'m>>,
    pub actual: Option<ActualRows>,
}

/// Some base relations of one query level.
#[derive(Clone)]
pub struct BaseRels<'m> {
    pub root: Root<'m>,
    /// The range table indexes, in ascending order.
    pub rtis: Vec<u32>,
}

#[derive(Clone, Copy)]
pub struct ActualRows {
    pub rows_per_loop: f64,
    pub loops: f64,
}

#[derive(Clone, Copy)]
struct ScannedRel<'m> {
    root: Root<'m>,
    rel: Rel<'m>,
}

struct PlanReader<'a, 'm> {
    plan: PlannedStmt<'a>,
    roots: &'a [Root<'m>],
    nodes: Vec<PlanNode<'m>>,
}

/// Returns the nodes of a plan and its subplans, parents first. `roots` are the query levels that it was planned with.
pub(super) fn read<'m>(query: StartedQuery, roots: &[Root<'m>]) -> Vec<PlanNode<'m>> {
    let (plan, nodes) = (query.desc().plan(), Vec::new());
    let mut reader = PlanReader { plan, roots, nodes };
    for top in std::iter::once(query.top()).chain(query.subplans().flatten()) {
        reader.add(top, None);
    }
    reader.nodes
}

impl<'m> PlanReader<'_, 'm> {
    /// Adds a node and those below it, and returns the relations that they scan. For a partial plan, `gather_loops`
    /// is the loops of its Gather, so that the rows of all processes count as one loop.
    fn add(&mut self, node: PlanState, gather_loops: Option<f64>) -> Vec<ScannedRel<'m>> {
        // SAFETY: this only raises an error, and may be called anywhere.
        unsafe { pg_sys::check_stack_depth() };
        let (totals, index) = (node.totals(), self.nodes.len());
        let loops = gather_loops.unwrap_or(totals.loops);
        self.nodes.push(PlanNode {
            #[cfg(feature = "pg18")]
            id: node.id(),
            rows: node.plan_rows(),
            signature: node.signature(),
            name: name(node),
            output_rels: None,
            input_rels: None,
            outer_rels: None,
            actual: (totals.loops > 0.0).then(|| ActualRows {
                rows_per_loop: totals.rows / loops,
                loops,
            }),
        });
        let mut scanned = Vec::new();
        for child in node.children() {
            // The inner side of a join runs whole in each process, unless they share a hash table.
            let is_whole = Some(child) == node.inner() && !node.is_parallel_aware();
            let gather_loops = match node.gathered_workers() {
                Some(_) => Some(totals.loops),
                None => gather_loops.filter(|_| !is_whole),
            };
            scanned.extend(self.add(child, gather_loops));
            if Some(child) == node.outer() {
                self.nodes[index].outer_rels = common_level_rels(&scanned, true);
            }
        }
        if let Some(own) = self.scanned_rel(node) {
            scanned = vec![own];
        }
        let first_child = self.nodes.get(index + 1);
        let passes_rels_on =
            keeps_rows(node) && first_child.is_some_and(|child| child.output_rels.is_some());
        if node.is_grouping() {
            self.nodes[index].input_rels = common_level_rels(&scanned, true);
        } else if name(node).is_some() || node.scanrelid().is_some() || passes_rels_on {
            let is_one_scan = scanned.len() == 1 && !node.is_append();
            self.nodes[index].output_rels = common_level_rels(&scanned, !is_one_scan);
        }
        scanned
    }

    fn scanned_rel(&self, node: PlanState) -> Option<ScannedRel<'m>> {
        let id = self.plan.rte_id(node.scanrelid()?)?;
        self.roots.iter().find_map(|&root| {
            let rel = root.rels().find(|&rel| root.rte_id(rel) == id)?;
            Some(ScannedRel { root, rel })
        })
    }
}

impl ScannedRel<'_> {
    /// Returns the relation, then the subquery that it is in, and so on up to the top query level.
    fn with_enclosing(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |inner| {
            let root = inner.root.parent()?;
            let is_subquery = |&rel: &Rel| root.subroot(rel) == Some(inner.root);
            let rel = root.rels().find(is_subquery)?;
            Some(Self { root, rel })
        })
    }
}

/// Returns the lowest query level that contains all these relations, and the base relations that stand for them there.
/// Joins are of whole tables, so with `as_parents` a partition stands for its table.
fn common_level_rels<'m>(scanned: &[ScannedRel<'m>], as_parents: bool) -> Option<BaseRels<'m>> {
    let mut levels = scanned.first()?.with_enclosing().map(|outer| outer.root);
    levels.find_map(|root| {
        let rti = |one: &ScannedRel<'m>| {
            let rel = one.with_enclosing().find(|outer| outer.root == root)?.rel;
            let parent = root.ancestors(rel).last().filter(|_| as_parents);
            Some(parent.unwrap_or(rel).rti())
        };
        let mut rtis: Vec<_> = scanned.iter().map(rti).collect::<Option<_>>()?;
        rtis.sort_unstable();
        rtis.dedup();
        Some(BaseRels { root, rtis })
    })
}

/// Whether a node returns all its input's rows and no others.
fn keeps_rows(node: PlanState) -> bool {
    node.is_append()
        || matches!(
            node.tag(),
            T_Gather | T_GatherMerge | T_Sort | T_IncrementalSort
        )
        || matches!(node.tag(), T_Hash | T_Material | T_Memoize)
}

fn name(node: PlanState) -> Option<&'static str> {
    let is_scan = matches!(
        node.tag(),
        T_SeqScan | T_SampleScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan
    ) || matches!(
        node.tag(),
        T_TidScan | T_TidRangeScan | T_ForeignScan | T_CustomScan | T_SubqueryScan | T_CteScan
    );
    (is_scan || node.is_join() || node.is_grouping()).then(|| node.node().name())
}
