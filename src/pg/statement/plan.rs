//! The nodes of a finished plan, which can be read before or without an execution.

use pgrx::pg_sys;
pub use pgrx::pg_sys::NodeTag;
use pgrx::pg_sys::{NodeTag::*, Oid};

use crate::pg::base::list::items;
use crate::pg::base::node::wrapper;
use crate::pg::catalog;
use crate::pg::optimizer::rows::parallel_divisor;

wrapper! {
    /// A node of a plan tree.
    Plan(pg_sys::Plan)
}

/// The index that a node scans.
#[derive(Clone, Copy)]
pub struct ScannedIndex {
    pub oid: Oid,
    /// The number of clauses that the index applies.
    pub quals: usize,
}

impl ScannedIndex {
    pub fn columns(self) -> Vec<i16> {
        catalog::index_columns(self.oid)
    }
}

impl<'a> Plan<'a> {
    /// # Safety
    /// The node must be a `T`, or start with one.
    unsafe fn cast<T>(self) -> &'a T {
        // SAFETY: the caller's promise.
        unsafe { &*self.raw().cast() }
    }

    pub fn tag(self) -> NodeTag {
        self.get().type_
    }

    /// Returns a number that tells the node from the others of its plan and subplans.
    pub fn id(self) -> i32 {
        self.get().plan_node_id
    }

    /// Returns the estimated rows of one loop in one process.
    pub fn rows(self) -> f64 {
        self.get().plan_rows
    }

    pub fn is_append(self) -> bool {
        matches!(self.tag(), T_Append | T_MergeAppend)
    }

    pub fn is_join(self) -> bool {
        matches!(self.tag(), T_NestLoop | T_HashJoin | T_MergeJoin)
    }

    /// Whether this is a nested loop whose inner side is parameterised by the outer one.
    pub fn passes_values_to_inner(self) -> bool {
        // SAFETY: the cast follows the tag.
        self.tag() == T_NestLoop
            && !unsafe { self.cast::<pg_sys::NestLoop>() }
                .nestParams
                .is_null()
    }

    /// For a Gather or a Gather Merge, returns what the planner divided the rows of the partial plan below it by.
    pub fn gathered_processes(self) -> Option<f64> {
        matches!(self.tag(), T_Gather | T_GatherMerge)
            .then(|| parallel_divisor(self.variant() as i32))
    }

    /// Whether the processes below a Gather divide the node's rows among them.
    pub fn is_partial(self) -> bool {
        std::iter::successors(Some(self), |node| node.children().first().copied())
            .any(|node| node.get().parallel_aware)
    }

    /// Returns the range table index that a scan reads, or `None` for any other node and for a foreign join.
    pub fn scanrelid(self) -> Option<u32> {
        match self.tag() {
            T_SeqScan | T_SampleScan | T_IndexScan | T_IndexOnlyScan | T_BitmapHeapScan => {}
            T_TidScan | T_TidRangeScan | T_ForeignScan | T_CustomScan | T_SubqueryScan => {}
            T_CteScan | T_FunctionScan | T_TableFuncScan | T_ValuesScan => {}
            T_NamedTuplestoreScan | T_WorkTableScan => {}
            _ => return None,
        }
        // SAFETY: each of those nodes starts with a `Scan`.
        let rti = unsafe { self.cast::<pg_sys::Scan>() }.scanrelid;
        (rti != 0).then_some(rti)
    }

    pub fn index(self) -> Option<ScannedIndex> {
        macro_rules! index_of {
            ($node:ident) => {{
                // SAFETY: the tag is that of the struct, whose `indexqual` is a list of nodes.
                unsafe {
                    let scan = self.cast::<pg_sys::$node>();
                    let quals = items::<pg_sys::Node>(scan.indexqual).len();
                    let oid = scan.indexid;
                    Some(ScannedIndex { oid, quals })
                }
            }};
        }
        match self.tag() {
            T_IndexScan => index_of!(IndexScan),
            T_IndexOnlyScan => index_of!(IndexOnlyScan),
            T_BitmapIndexScan => index_of!(BitmapIndexScan),
            _ => None,
        }
    }

    /// Returns what tells apart nodes of one type that work differently: a strategy, a join type or a number of
    /// workers.
    pub fn variant(self) -> u32 {
        // SAFETY: each cast follows the tag.
        unsafe {
            match self.tag() {
                T_Agg => self.cast::<pg_sys::Agg>().aggstrategy,
                T_SetOp => self.cast::<pg_sys::SetOp>().strategy,
                T_NestLoop | T_HashJoin | T_MergeJoin => self.cast::<pg_sys::Join>().jointype,
                T_Gather => self.cast::<pg_sys::Gather>().num_workers as u32,
                T_GatherMerge => self.cast::<pg_sys::GatherMerge>().num_workers as u32,
                _ => self.get().parallel_aware.into(),
            }
        }
    }

    /// Returns the nodes that this one reads rows from, apart from subplans and CTEs. A walk that recurses through
    /// this gets an error before the stack overflows.
    pub fn children(self) -> Vec<Self> {
        // SAFETY: each cast follows the tag, and each pointer is null or a node of the same plan.
        unsafe {
            pg_sys::check_stack_depth();
            let (mut outer, inner) = (self.get().lefttree, self.get().righttree);
            let mut others = std::ptr::null_mut();
            match self.tag() {
                T_Append => others = self.cast::<pg_sys::Append>().appendplans,
                T_MergeAppend => others = self.cast::<pg_sys::MergeAppend>().mergeplans,
                T_BitmapAnd => others = self.cast::<pg_sys::BitmapAnd>().bitmapplans,
                T_BitmapOr => others = self.cast::<pg_sys::BitmapOr>().bitmapplans,
                T_CustomScan => others = self.cast::<pg_sys::CustomScan>().custom_plans,
                T_SubqueryScan => outer = self.cast::<pg_sys::SubqueryScan>().subplan,
                _ => {}
            }
            let all = [outer, inner].into_iter().chain(items(others));
            let present = all.filter(|child| !child.is_null());
            present.map(|child| Self::from_raw(child)).collect()
        }
    }

    /// Returns EXPLAIN's name for the type of node.
    pub fn name(self) -> &'static str {
        match self.tag() {
            T_NestLoop => "Nested Loop",
            T_HashJoin => "Hash Join",
            T_MergeJoin => "Merge Join",
            T_SeqScan => "Seq Scan",
            T_SampleScan => "Sample Scan",
            T_IndexScan => "Index Scan",
            T_IndexOnlyScan => "Index Only Scan",
            T_BitmapHeapScan => "Bitmap Heap Scan",
            T_BitmapIndexScan => "Bitmap Index Scan",
            T_BitmapAnd => "BitmapAnd",
            T_BitmapOr => "BitmapOr",
            T_TidScan => "Tid Scan",
            T_TidRangeScan => "Tid Range Scan",
            T_ForeignScan => "Foreign Scan",
            T_CustomScan => "Custom Scan",
            T_SubqueryScan => "Subquery Scan",
            T_CteScan => "CTE Scan",
            T_FunctionScan => "Function Scan",
            T_TableFuncScan => "Table Function Scan",
            T_ValuesScan => "Values Scan",
            T_NamedTuplestoreScan => "Named Tuplestore Scan",
            T_WorkTableScan => "WorkTable Scan",
            T_Agg => "Aggregate",
            T_Group => "Group",
            T_Unique => "Unique",
            T_WindowAgg => "WindowAgg",
            T_SetOp => "SetOp",
            T_Append => "Append",
            T_MergeAppend => "Merge Append",
            T_RecursiveUnion => "Recursive Union",
            T_Sort => "Sort",
            T_IncrementalSort => "Incremental Sort",
            T_Hash => "Hash",
            T_Material => "Materialize",
            T_Memoize => "Memoize",
            T_Gather => "Gather",
            T_GatherMerge => "Gather Merge",
            T_Limit => "Limit",
            T_LockRows => "LockRows",
            T_ModifyTable => "ModifyTable",
            T_ProjectSet => "ProjectSet",
            _ => "Result",
        }
    }
}
