//! The nodes of a plan that the executor has started.

use pgrx::pg_sys;
pub use pgrx::pg_sys::{AggStrategy, NodeTag};
use pgrx::pg_sys::{JoinType, LimitStateCond, NodeTag::*, Oid, SubLinkType};

use super::plan::Plan;
use crate::pg::base::list::items;
use crate::pg::base::node::wrapper;

wrapper! {
    /// A node of a plan, between `ExecutorStart` and `ExecutorEnd`.
    PlanState(pg_sys::PlanState)
}

/// What a node does, apart from its estimates.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct NodeSignature {
    pub tag: NodeTag,
    scanrelid: u32,
    index: Oid,
}

/// A node's instrumentation, summed over all loops and processes. All is zero if rows are not counted.
#[derive(Clone, Copy, Default)]
pub struct NodeTotals {
    pub rows: f64,
    pub loops: f64,
    /// The rows that the node's filter removed.
    pub filtered: f64,
    /// The rows that failed the recheck of an index's conditions, or a join's second filter.
    pub rechecked: f64,
}

/// An initplan or a subplan in a node's expressions.
pub struct SubPlan<'a> {
    pub top: PlanState<'a>,
    /// Whether it is a scalar, an ARRAY or a hashed subquery. The others stop at the first row that decides them.
    pub reads_all_rows: bool,
}

impl<'a> PlanState<'a> {
    pub(super) fn node(self) -> Plan<'a> {
        // SAFETY: every state has its plan node, which outlives the execution.
        unsafe { Plan::from_raw(self.get().plan) }
    }

    fn plan(self) -> &'a pg_sys::Plan {
        self.node().get()
    }

    /// Wraps a pointer that may be null.
    ///
    /// # Safety
    /// `raw` must be null or a node of an execution that lasts for `'a`.
    pub(super) unsafe fn optional(raw: *mut pg_sys::PlanState) -> Option<Self> {
        // SAFETY: the caller's promise.
        (!raw.is_null()).then(|| unsafe { Self::from_raw(raw) })
    }

    /// Returns the plan node as a `T` if it has this tag.
    ///
    /// # Safety
    /// Every plan node with the tag must be a `T`.
    unsafe fn plan_as<T>(self, tag: NodeTag) -> Option<&'a T> {
        // SAFETY: the caller's promise.
        (self.tag() == tag).then(|| unsafe { &*self.get().plan.cast() })
    }

    /// Returns the tag of the plan node, such as `T_SeqScan`.
    pub fn tag(self) -> NodeTag {
        self.plan().type_
    }

    /// Returns a number that tells this node from the execution's others.
    pub fn address(self) -> usize {
        self.0.addr()
    }

    pub fn id(self) -> i32 {
        self.node().id()
    }

    /// Returns the estimated rows of one loop in one process.
    pub fn plan_rows(self) -> f64 {
        self.node().rows()
    }

    pub fn is_parallel_aware(self) -> bool {
        self.plan().parallel_aware
    }

    /// Whether the node depends on a parameter that is set outside it.
    pub fn is_parameterised(self) -> bool {
        !self.plan().extParam.is_null()
    }

    pub fn is_join(self) -> bool {
        self.node().is_join()
    }

    pub fn is_append(self) -> bool {
        self.node().is_append()
    }

    pub fn scanrelid(self) -> Option<u32> {
        self.node().scanrelid()
    }

    pub fn signature(self) -> NodeSignature {
        NodeSignature {
            tag: self.tag(),
            scanrelid: self.scanrelid().unwrap_or(0),
            index: self.node().index().map_or(Oid::INVALID, |index| index.oid),
        }
    }

    fn as_agg(self) -> Option<&'a pg_sys::Agg> {
        // SAFETY: the tag is that of the struct.
        unsafe { self.plan_as(T_Agg) }
    }

    pub fn agg_strategy(self) -> Option<AggStrategy::Type> {
        self.as_agg().map(|agg| agg.aggstrategy)
    }

    /// Whether the node does a GROUP BY, a DISTINCT or a window, and is not just one process's part of an aggregate.
    pub fn is_grouping(self) -> bool {
        let Some(agg) = self.as_agg() else {
            return matches!(self.tag(), T_Group | T_Unique | T_WindowAgg);
        };
        agg.aggstrategy != AggStrategy::AGG_PLAIN
            && agg.aggsplit != pg_sys::AggSplit::AGGSPLIT_INITIAL_SERIAL
    }

    /// Returns the planned number of workers if the node is a Gather or a Gather Merge.
    pub fn gathered_workers(self) -> Option<i32> {
        // SAFETY: each tag is that of its struct.
        unsafe {
            let merged = self.plan_as::<pg_sys::GatherMerge>(T_GatherMerge);
            let plain = self.plan_as::<pg_sys::Gather>(T_Gather);
            plain
                .map(|node| node.num_workers)
                .or(merged.map(|node| node.num_workers))
        }
    }

    pub fn is_hashed_set_op(self) -> bool {
        // SAFETY: the tag is that of the struct.
        let set_op = unsafe { self.plan_as::<pg_sys::SetOp>(T_SetOp) };
        set_op.is_some_and(|node| node.strategy == pg_sys::SetOpStrategy::SETOP_HASHED)
    }

    /// Whether the node is a window that may stop early, as under `WHERE rank <= 3`.
    pub fn has_run_condition(self) -> bool {
        // SAFETY: the tag is that of the struct.
        let window = unsafe { self.plan_as::<pg_sys::WindowAgg>(T_WindowAgg) };
        window.is_some_and(|node| !node.runCondition.is_null())
    }

    /// Whether the node is a nested loop that leaves its inner side at the first match.
    pub fn stops_at_first_match(self) -> bool {
        // SAFETY: a `NestLoop` starts with a `Join`.
        unsafe { self.plan_as::<pg_sys::Join>(T_NestLoop) }.is_some_and(|join| {
            join.inner_unique || matches!(join.jointype, JoinType::JOIN_SEMI | JoinType::JOIN_ANTI)
        })
    }

    /// Whether the node is a Limit whose input ran out in its latest loop.
    pub fn is_limit_at_end_of_input(self) -> bool {
        // SAFETY: the state of a Limit is a `LimitState`, and the tag is tested first.
        let state = || unsafe { (*self.0.cast::<pg_sys::LimitState>()).lstate };
        self.tag() == T_Limit
            && matches!(
                state(),
                LimitStateCond::LIMIT_EMPTY | LimitStateCond::LIMIT_SUBPLANEOF
            )
    }

    /// Whether the node is a Materialize that has stored the last row of its input.
    pub fn is_material_at_end_of_input(self) -> bool {
        // SAFETY: the state of a Materialize is a `MaterialState`, and the tag is tested first.
        self.tag() == T_Material
            && unsafe { (*self.0.cast::<pg_sys::MaterialState>()).eof_underlying }
    }

    /// For a CTE Scan, returns the top of the CTE's plan and whether that has returned its last row.
    pub fn cte(self) -> Option<(Self, bool)> {
        // SAFETY: the state of a CTE Scan is a `CteScanState`, whose pointers lead to nodes of this execution.
        unsafe {
            let scan =
                (self.tag() == T_CteScan).then(|| &*self.0.cast::<pg_sys::CteScanState>())?;
            let is_at_end = scan.leader.as_ref().is_some_and(|leader| leader.eof_cte);
            Some((Self::optional(scan.cteplanstate)?, is_at_end))
        }
    }

    /// Returns the node's counts, with the loop that is under way, which PostgreSQL adds only when the next begins.
    pub fn totals(self) -> NodeTotals {
        // SAFETY: `instrument` is null or lives as long as the node.
        let counts = unsafe { self.get().instrument.as_ref() };
        counts.map_or_else(NodeTotals::default, |counts| NodeTotals {
            rows: counts.ntuples + counts.tuplecount,
            loops: counts.nloops + f64::from(counts.running),
            filtered: counts.nfiltered1,
            rechecked: counts.nfiltered2,
        })
    }

    /// Returns the least that the planner would have charged a scan for the rows that it has read.
    pub fn min_scan_cost(self) -> f64 {
        let totals = self.totals();
        // SAFETY: reads a setting.
        (totals.rows + totals.filtered) * unsafe { pg_sys::cpu_tuple_cost }
    }

    pub fn outer(self) -> Option<Self> {
        // SAFETY: a child belongs to the same execution.
        unsafe { Self::optional(self.get().lefttree) }
    }

    pub fn inner(self) -> Option<Self> {
        // SAFETY: a child belongs to the same execution.
        unsafe { Self::optional(self.get().righttree) }
    }

    /// Returns the nodes that this one reads rows from, apart from subplans, CTEs and pruned partitions.
    pub fn children(self) -> Vec<Self> {
        // SAFETY: each cast follows the tag, and each array holds that many nodes of this execution.
        unsafe {
            let (first, count) = match self.tag() {
                T_Append => {
                    let node = &*self.0.cast::<pg_sys::AppendState>();
                    (node.appendplans, node.as_nplans)
                }
                T_MergeAppend => {
                    let node = &*self.0.cast::<pg_sys::MergeAppendState>();
                    (node.mergeplans, node.ms_nplans)
                }
                T_BitmapAnd => {
                    let node = &*self.0.cast::<pg_sys::BitmapAndState>();
                    (node.bitmapplans, node.nplans)
                }
                T_BitmapOr => {
                    let node = &*self.0.cast::<pg_sys::BitmapOrState>();
                    (node.bitmapplans, node.nplans)
                }
                T_SubqueryScan => (
                    &raw mut (*self.0.cast::<pg_sys::SubqueryScanState>()).subplan,
                    1,
                ),
                _ => return self.outer().into_iter().chain(self.inner()).collect(),
            };
            let child = |index| Self::optional(*first.add(index));
            (0..count as usize).filter_map(child).collect()
        }
    }

    /// Returns the node's initplans and subplans, apart from CTEs.
    pub fn subplans(self) -> impl Iterator<Item = SubPlan<'a>> {
        // SAFETY: both are lists of `SubPlanState`s of this execution, each of which has its `SubPlan`.
        unsafe {
            let initplans = items::<pg_sys::SubPlanState>(self.get().initPlan);
            initplans
                .chain(items(self.get().subPlan))
                .filter_map(|state| {
                    let subplan = &*(*state).subplan;
                    let reads_all_rows = match subplan.subLinkType {
                        SubLinkType::CTE_SUBLINK => return None,
                        SubLinkType::EXPR_SUBLINK | SubLinkType::ARRAY_SUBLINK => true,
                        _ => subplan.useHashTable,
                    };
                    let top = Self::optional((*state).planstate)?;
                    Some(SubPlan {
                        top,
                        reads_all_rows,
                    })
                })
        }
    }
}
