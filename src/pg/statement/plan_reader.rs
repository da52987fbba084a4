//! Reading a started plan back in terms of the planner's relations.
//!
//! SAFETY, for this whole file: as in `plan.rs`.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use crate::pg::base::list::items;
use crate::pg::optimizer::rel::Rel;
use crate::pg::optimizer::root::Root;

pub struct PlanNode<'m> {
    #[cfg(feature = "pg18")]
    pub id: i32,
    pub rows: f64,
    pub signature: NodeSignature,
    /// Only a scan of a table or a subquery, a join, and a step above the joins have one.
    pub name: Option<&'static str>,
    /// The base relations whose join it gives, unless it groups or limits their rows.
    pub output_rels: Option<BaseRels<'m>>,
    /// For a step above the joins, the relations that it reads.
    pub input_rels: Option<BaseRels<'m>>,
    /// Those that its first child gives.
    pub outer_rels: Option<BaseRels<'m>>,
    pub actual: Option<ActualRows>,
}

/// What a node does, apart from its estimates.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct NodeSignature {
    pub tag: NodeTag,
    /// Its entry in the finished plan's range table; zero unless it is a scan.
    pub(in crate::pg) scanned: u32,
    pub(in crate::pg) index: Oid,
}

impl NodeSignature {
    pub(in crate::pg) unsafe fn of(plan: *mut pg_sys::Plan) -> Self {
        unsafe {
            Self {
                tag: (*plan).type_,
                scanned: describe(plan).1,
                index: index_of(plan),
            }
        }
    }
}

/// Some base relations of one level of the query.
#[derive(Clone)]
pub struct BaseRels<'m> {
    pub root: Root<'m>,
    /// Their numbers, ascending.
    pub rtis: Vec<u32>,
}

#[derive(Clone, Copy)]
pub struct ActualRows {
    pub rows_per_loop: f64,
    pub loops: f64,
}

#[derive(Clone, Copy)]
pub(in crate::pg) struct Scanned<'m> {
    root: Root<'m>,
    rel: Rel<'m>,
}

pub(in crate::pg) struct PlanReader<'a, 'm> {
    range_table: *mut pg_sys::List,
    roots: &'a [Root<'m>],
    /// Parents before their children.
    pub nodes: Vec<PlanNode<'m>>,
}

impl<'a, 'm> PlanReader<'a, 'm> {
    pub(in crate::pg) fn new(range_table: *mut pg_sys::List, roots: &'a [Root<'m>]) -> Self {
        Self {
            range_table,
            roots,
            nodes: Vec::new(),
        }
    }

    /// Adds a node and those beneath it, and gives the relations that they scan. `gather_loops` is
    /// the loops of the Gather that the node is a partial plan for.
    pub(in crate::pg) unsafe fn read(
        &mut self,
        node: *mut pg_sys::PlanState,
        gather_loops: Option<f64>,
    ) -> Vec<Scanned<'m>> {
        unsafe {
            pg_sys::check_stack_depth();
            let plan = (*node).plan;
            let kind = (*plan).type_;
            let counts = (*node).instrument.as_mut().map(|counts| {
                pg_sys::InstrEndLoop(counts);
                &*counts
            });
            let actual = counts.filter(|counts| counts.nloops > 0.0).map(|counts| {
                let loops = gather_loops.unwrap_or(counts.nloops);
                ActualRows {
                    rows_per_loop: counts.ntuples / loops,
                    loops,
                }
            });
            let (name, scanned) = describe(plan);
            let place = self.nodes.len();
            self.nodes.push(PlanNode {
                #[cfg(feature = "pg18")]
                id: (*plan).plan_node_id,
                rows: (*plan).plan_rows,
                signature: NodeSignature::of(plan),
                name,
                output_rels: None,
                input_rels: None,
                outer_rels: None,
                actual,
            });
            let mut beneath = Vec::new();
            for child in children(node) {
                // The inner side of a join runs whole in each process, unless they share a hash table.
                let is_whole = child == (*node).righttree && !(*plan).parallel_aware;
                let gather_loops = match kind {
                    NodeTag::T_Gather | NodeTag::T_GatherMerge => {
                        counts.map(|counts| counts.nloops)
                    }
                    _ => gather_loops.filter(|_| !is_whole),
                };
                beneath.extend(self.read(child, gather_loops));
                if child == (*node).lefttree {
                    self.nodes[place].outer_rels = covering(&beneath, true);
                }
            }
            if let Some(scanned) = self.scanned(scanned) {
                beneath = vec![scanned];
            }
            let passes_on = keeps_rows(kind)
                && self
                    .nodes
                    .get(place + 1)
                    .is_some_and(|child| child.output_rels.is_some());
            if let Some(step) = step_name(plan) {
                (self.nodes[place].name, self.nodes[place].input_rels) =
                    (Some(step), covering(&beneath, true));
            } else if name.is_some() || scanned != 0 || passes_on {
                let is_one_scan = beneath.len() == 1
                    && !matches!(kind, NodeTag::T_Append | NodeTag::T_MergeAppend);
                self.nodes[place].output_rels = covering(&beneath, !is_one_scan);
            }
            beneath
        }
    }

    /// The finished plan has one range table, whose entries share their names with the planner's.
    fn scanned(&self, number: u32) -> Option<Scanned<'m>> {
        let entry = unsafe { items::<pg_sys::RangeTblEntry>(self.range_table) }
            .nth((number as usize).checked_sub(1)?)?;
        let mut rels = self
            .roots
            .iter()
            .flat_map(|&root| root.rels().map(move |rel| Scanned { root, rel }));
        rels.find(|Scanned { root, rel }| root.rte(*rel).get().eref == unsafe { (*entry).eref })
    }
}

impl Scanned<'_> {
    /// The relation, then the subquery scan that it is beneath, and so on.
    fn outwards(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |inner| {
            let root = inner.root.parent()?;
            let rel = root
                .rels()
                .find(|&rel| root.subroot(rel) == Some(inner.root))?;
            Some(Self { root, rel })
        })
    }
}

/// The level at which the relations meet, and what they are there. A join is of whole tables, so
/// with `as_parents` a partition stands for its table.
fn covering<'m>(beneath: &[Scanned<'m>], as_parents: bool) -> Option<BaseRels<'m>> {
    beneath
        .first()?
        .outwards()
        .find_map(|Scanned { root, .. }| {
            let number = |scanned: &Scanned<'m>| {
                let rel = scanned.outwards().find(|outer| outer.root == root)?.rel;
                Some(
                    if as_parents {
                        root.ancestors(rel).last()?
                    } else {
                        rel
                    }
                    .rti(),
                )
            };
            let mut base_rels: Vec<_> = beneath.iter().map(number).collect::<Option<_>>()?;
            base_rels.sort_unstable();
            base_rels.dedup();
            Some(BaseRels {
                root,
                rtis: base_rels,
            })
        })
}

/// `None` for an aggregate without groups, and for one process's part of one.
pub(in crate::pg) unsafe fn step_name(plan: *mut pg_sys::Plan) -> Option<&'static str> {
    match unsafe { (*plan).type_ } {
        NodeTag::T_Agg => {
            let aggregate = unsafe { &*plan.cast::<pg_sys::Agg>() };
            let is_grouped = aggregate.aggstrategy != pg_sys::AggStrategy::AGG_PLAIN;
            (is_grouped && aggregate.aggsplit != pg_sys::AggSplit::AGGSPLIT_INITIAL_SERIAL)
                .then_some("Aggregate")
        }
        NodeTag::T_Group => Some("Group"),
        NodeTag::T_Unique => Some("Unique"),
        NodeTag::T_WindowAgg => Some("WindowAgg"),
        _ => None,
    }
}

unsafe fn index_of(plan: *mut pg_sys::Plan) -> Oid {
    unsafe {
        match (*plan).type_ {
            NodeTag::T_IndexScan => (*plan.cast::<pg_sys::IndexScan>()).indexid,
            NodeTag::T_IndexOnlyScan => (*plan.cast::<pg_sys::IndexOnlyScan>()).indexid,
            NodeTag::T_BitmapIndexScan => (*plan.cast::<pg_sys::BitmapIndexScan>()).indexid,
            _ => Oid::INVALID,
        }
    }
}

fn keeps_rows(kind: NodeTag) -> bool {
    use NodeTag::{
        T_Append, T_Gather, T_GatherMerge, T_Hash, T_IncrementalSort, T_Material, T_Memoize,
        T_MergeAppend, T_Sort,
    };
    [
        T_Append,
        T_Gather,
        T_GatherMerge,
        T_Hash,
        T_IncrementalSort,
        T_Material,
        T_Memoize,
        T_MergeAppend,
        T_Sort,
    ]
    .contains(&kind)
}

/// The name of a table scan or a join, and the range table entry that any scan reads.
unsafe fn describe(plan: *mut pg_sys::Plan) -> (Option<&'static str>, u32) {
    let scan =
        |name: Option<&'static str>| (name, unsafe { (*plan.cast::<pg_sys::Scan>()).scanrelid });
    match unsafe { (*plan).type_ } {
        NodeTag::T_NestLoop => (Some("Nested Loop"), 0),
        NodeTag::T_HashJoin => (Some("Hash Join"), 0),
        NodeTag::T_MergeJoin => (Some("Merge Join"), 0),
        NodeTag::T_SeqScan => scan(Some("Seq Scan")),
        NodeTag::T_SampleScan => scan(Some("Sample Scan")),
        NodeTag::T_IndexScan => scan(Some("Index Scan")),
        NodeTag::T_IndexOnlyScan => scan(Some("Index Only Scan")),
        NodeTag::T_BitmapHeapScan => scan(Some("Bitmap Heap Scan")),
        NodeTag::T_TidScan => scan(Some("Tid Scan")),
        NodeTag::T_TidRangeScan => scan(Some("Tid Range Scan")),
        NodeTag::T_ForeignScan => scan(Some("Foreign Scan")),
        NodeTag::T_CustomScan => scan(Some("Custom Scan")),
        NodeTag::T_SubqueryScan => scan(Some("Subquery Scan")),
        NodeTag::T_CteScan => scan(Some("CTE Scan")),
        NodeTag::T_FunctionScan
        | NodeTag::T_TableFuncScan
        | NodeTag::T_ValuesScan
        | NodeTag::T_NamedTuplestoreScan
        | NodeTag::T_WorkTableScan => scan(None),
        _ => (None, 0),
    }
}

pub(in crate::pg) unsafe fn children(node: *mut pg_sys::PlanState) -> Vec<*mut pg_sys::PlanState> {
    unsafe {
        let array = |first: *mut *mut pg_sys::PlanState, count: i32| {
            (0..count as usize).map(|at| *first.add(at)).collect()
        };
        match (*node).type_ {
            NodeTag::T_AppendState => array(
                (*node.cast::<pg_sys::AppendState>()).appendplans,
                (*node.cast::<pg_sys::AppendState>()).as_nplans,
            ),
            NodeTag::T_MergeAppendState => array(
                (*node.cast::<pg_sys::MergeAppendState>()).mergeplans,
                (*node.cast::<pg_sys::MergeAppendState>()).ms_nplans,
            ),
            NodeTag::T_BitmapAndState => array(
                (*node.cast::<pg_sys::BitmapAndState>()).bitmapplans,
                (*node.cast::<pg_sys::BitmapAndState>()).nplans,
            ),
            NodeTag::T_BitmapOrState => array(
                (*node.cast::<pg_sys::BitmapOrState>()).bitmapplans,
                (*node.cast::<pg_sys::BitmapOrState>()).nplans,
            ),
            NodeTag::T_SubqueryScanState => {
                vec![(*node.cast::<pg_sys::SubqueryScanState>()).subplan]
            }
            _ => [(*node).lefttree, (*node).righttree]
                .into_iter()
                .filter(|child| !child.is_null())
                .collect(),
        }
    }
}
