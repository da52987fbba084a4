//! Reading a started plan back in terms of the planner's relations.
//!
//! SAFETY, for this whole file: as in `plan.rs`.

use pgrx::pg_sys::{self, NodeTag};

use super::plan::Planned;
use super::rel::{Rel, Root};
use super::{Oid, items};

pub struct Node {
    #[cfg(feature = "pg18")]
    pub id: i32,
    #[cfg(feature = "pg18")]
    pub rows: f64,
    /// Its kind, and the table and index that it scans.
    pub shape: (NodeTag, u32, Oid),
    /// Only a table scan or a join has one.
    pub name: Option<&'static str>,
    /// The base relations whose join it gives, unless it groups or limits their rows.
    pub gives: Option<(Root, Vec<u32>)>,
    /// Rows for each run, and the number of runs.
    pub actual: Option<(f64, f64)>,
}

impl Planned {
    /// Gives the relations beneath `node`. `gathers` is the runs of the Gather that it is a partial plan for.
    pub(super) unsafe fn walk(
        &self,
        node: *mut pg_sys::PlanState,
        gathers: Option<f64>,
        nodes: &mut Vec<Node>,
    ) -> Vec<(Root, Rel)> {
        unsafe {
            pg_sys::check_stack_depth();
            let plan: *mut pg_sys::Plan = (*node).plan;
            let counts: Option<(f64, f64)> = (*node).instrument.as_mut().map(|counts| {
                pg_sys::InstrEndLoop(counts);
                (counts.ntuples, counts.nloops)
            });
            let (name, scanned) = describe(plan);
            let index: Oid = match (*plan).type_ {
                NodeTag::T_IndexScan => (*plan.cast::<pg_sys::IndexScan>()).indexid,
                NodeTag::T_IndexOnlyScan => (*plan.cast::<pg_sys::IndexOnlyScan>()).indexid,
                NodeTag::T_BitmapIndexScan => (*plan.cast::<pg_sys::BitmapIndexScan>()).indexid,
                _ => Oid::INVALID,
            };
            let per_run = |(rows, loops): (f64, f64)| {
                (loops > 0.0).then(|| (rows / gathers.unwrap_or(loops), gathers.unwrap_or(loops)))
            };
            let place: usize = nodes.len();
            nodes.push(Node {
                #[cfg(feature = "pg18")]
                id: (*plan).plan_node_id,
                #[cfg(feature = "pg18")]
                rows: (*plan).plan_rows,
                shape: ((*plan).type_, scanned, index),
                name,
                gives: None,
                actual: counts.and_then(per_run),
            });
            let is_gather: bool =
                matches!((*plan).type_, NodeTag::T_Gather | NodeTag::T_GatherMerge);
            let mut beneath: Vec<(Root, Rel)> = Vec::new();
            for child in children(node) {
                // The inner side of a join runs whole in each process, unless they share a hash table.
                let is_whole: bool = child == (*node).righttree && !(*plan).parallel_aware;
                let gathers: Option<f64> = if is_gather {
                    counts.map(|own| own.1)
                } else {
                    gathers.filter(|_| !is_whole)
                };
                beneath.extend(self.walk(child, gathers, nodes));
            }
            if let Some(own) = self.scanned(scanned) {
                beneath = vec![own];
            }
            let passes_on: bool = keeps_rows((*plan).type_)
                && nodes[place + 1..]
                    .first()
                    .is_some_and(|own| own.gives.is_some());
            if name.is_some() || scanned != 0 || passes_on {
                let is_one_scan: bool = beneath.len() == 1
                    && !matches!((*plan).type_, NodeTag::T_Append | NodeTag::T_MergeAppend);
                nodes[place].gives = covering(&beneath, !is_one_scan);
            }
            beneath
        }
    }

    /// The finished plan has one range table, whose entries share their names with the planner's.
    fn scanned(&self, number: u32) -> Option<(Root, Rel)> {
        let entry: *mut pg_sys::RangeTblEntry =
            unsafe { items((*self.statement).rtable) }.nth((number as usize).checked_sub(1)?)?;
        let mut rels = self
            .roots
            .iter()
            .flat_map(|&root| root.rels().map(move |rel| (root, rel)));
        rels.find(|&(root, rel)| root.raw_entry(rel).eref == unsafe { (*entry).eref })
    }
}

/// The level at which the relations meet, and what they are there. A join is between `parents`.
fn covering(beneath: &[(Root, Rel)], parents: bool) -> Option<(Root, Vec<u32>)> {
    let outwards = |start: (Root, Rel)| {
        std::iter::successors(Some(start), |(root, _)| {
            let outer: Root = root.parent()?;
            Some((
                outer,
                outer.rels().find(|rel| rel.subquery() == Some(*root))?,
            ))
        })
    };
    outwards(*beneath.first()?).find_map(|(root, _)| {
        let top = |rel: Rel| {
            std::iter::successors(Some(rel), |&rel| root.parent_of(rel).filter(|_| parents)).last()
        };
        let number = |own: &(Root, Rel)| {
            Some(top(outwards(*own).find(|level| level.0 == root)?.1)?.number())
        };
        let mut rels: Vec<u32> = beneath.iter().map(number).collect::<Option<_>>()?;
        rels.sort_unstable();
        rels.dedup();
        Some((root, rels))
    })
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
        NodeTag::T_SubqueryScan
        | NodeTag::T_FunctionScan
        | NodeTag::T_TableFuncScan
        | NodeTag::T_ValuesScan => scan(None),
        NodeTag::T_CteScan | NodeTag::T_NamedTuplestoreScan | NodeTag::T_WorkTableScan => {
            scan(None)
        }
        _ => (None, 0),
    }
}

unsafe fn children(node: *mut pg_sys::PlanState) -> Vec<*mut pg_sys::PlanState> {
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
