//! The rows that a run's nodes gave, beside those that were expected of them.
//!
//! A count is true only if the node ran to its end. PostgreSQL does not note that, so it is worked out
//! from the top down, by how each kind of node reads its inputs.
//!
//! SAFETY, for this whole file: as in `run.rs`. The run has counted its rows, and has yet to be ended.

use pgrx::pg_sys;
use pgrx::pg_sys::{AggStrategy, JoinType, NodeTag, Oid, PlanState, SubLinkType};
use rustc_hash::FxHashSet;

use super::plan_reader;
use super::plan_reader::NodeSignature;
use super::query_desc::QueryDesc;
use crate::pg::base::list::items;
use crate::pg::optimizer::rows::parallel_divisor;

#[derive(Default)]
pub struct RowCounts {
    /// The scans, joins and groupings that ran to their end.
    pub nodes: Vec<CountedNode>,
    /// The rows of FROM and WHERE, which are the same under any plan. `None` if not all were read.
    pub selected_rows: Option<f64>,
    /// The least that the planner would have charged for the rows that the scans looked at.
    pub min_scan_cost: f64,
}

/// Its rows are those of one loop, in all processes together, and at least one.
pub struct CountedNode {
    pub estimated_rows: f64,
    pub actual_rows: f64,
    pub table: Option<Oid>,
    /// For a scan whose rows depend on no other relation's: its place in the plan's range table.
    pub unparameterised_scan_rti: Option<u32>,
    /// For a recursion's work table: the true rows of one step over their estimate.
    pub step_error: Option<f64>,
}

#[derive(Clone, Copy)]
struct Visit {
    state: *mut PlanState,
    ran_to_end: bool,
    gather: Option<Gather>,
    /// Only steps such as sorting and grouping lie above it.
    is_topmost: bool,
    /// The step of the recursion that it lies in, if that ran to its end.
    step: Option<*mut PlanState>,
}

/// The one that a node runs beneath.
#[derive(Clone, Copy)]
struct Gather {
    loops: f64,
    /// What the planner divided a partial plan's rows by. An Append's children have their own.
    divisor: Option<f64>,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    rows: f64,
    loops: f64,
    filtered: f64,
}

impl CountedNode {
    pub fn q_error(&self) -> f64 {
        (self.estimated_rows / self.actual_rows).max(self.actual_rows / self.estimated_rows)
    }
}

impl Visit {
    unsafe fn inputs(self, is_relation: bool) -> impl Iterator<Item = Self> {
        let (plan, loops) = unsafe { ((*self.state).plan, totals(self.state).loops) };
        let gathered = |workers: i32| Gather {
            loops: loops.max(1.0),
            divisor: Some(parallel_divisor(workers)),
        };
        let gather = match unsafe { (*plan).type_ } {
            NodeTag::T_Gather => Some(gathered(unsafe {
                (*plan.cast::<pg_sys::Gather>()).num_workers
            })),
            NodeTag::T_GatherMerge => Some(gathered(unsafe {
                (*plan.cast::<pg_sys::GatherMerge>()).num_workers
            })),
            kind => self.gather.map(|gather| Gather {
                divisor: gather.divisor.filter(|_| !is_append(kind)),
                ..gather
            }),
        };
        let children = unsafe { plan_reader::children(self.state) };
        children.into_iter().map(move |state| Self {
            state,
            ran_to_end: unsafe { self.read_whole(state) },
            gather,
            is_topmost: self.is_topmost && !is_relation,
            step: match unsafe { (*plan).type_ } {
                NodeTag::T_RecursiveUnion => self
                    .ran_to_end
                    .then_some(unsafe { (*self.state).righttree }),
                _ => self.step,
            },
        })
    }

    /// Whether the node has read one of its inputs to the end, each time that it began to.
    unsafe fn read_whole(self, input: *mut PlanState) -> bool {
        use pg_sys::LimitStateCond::{LIMIT_EMPTY, LIMIT_SUBPLANEOF};
        unsafe {
            let (plan, inner) = ((*self.state).plan, (*self.state).righttree);
            match (*plan).type_ {
                NodeTag::T_Sort | NodeTag::T_Hash | NodeTag::T_ModifyTable => true,
                NodeTag::T_Agg => {
                    let strategy = (*plan.cast::<pg_sys::Agg>()).aggstrategy;
                    self.ran_to_end
                        || matches!(strategy, AggStrategy::AGG_PLAIN | AggStrategy::AGG_HASHED)
                }
                NodeTag::T_SetOp => {
                    (*plan.cast::<pg_sys::SetOp>()).strategy == pg_sys::SetOpStrategy::SETOP_HASHED
                }
                NodeTag::T_Limit => {
                    let state = (*self.state.cast::<pg_sys::LimitState>()).lstate;
                    matches!(state, LIMIT_EMPTY | LIMIT_SUBPLANEOF)
                        && totals(self.state).loops == 1.0
                }
                NodeTag::T_MergeJoin => false,
                NodeTag::T_NestLoop if input == inner => {
                    let join = &*plan.cast::<pg_sys::Join>();
                    let wants_one = join.inner_unique
                        || matches!(join.jointype, JoinType::JOIN_SEMI | JoinType::JOIN_ANTI);
                    self.ran_to_end && !wants_one
                }
                // An empty hash table ends the join at once.
                NodeTag::T_HashJoin if input != inner => {
                    let hashed = totals(inner);
                    self.ran_to_end
                        && hashed.rows > 0.0
                        && (hashed.loops == 1.0 || self.gather.is_some())
                }
                NodeTag::T_WindowAgg => {
                    self.ran_to_end && (*plan.cast::<pg_sys::WindowAgg>()).runCondition.is_null()
                }
                NodeTag::T_CustomScan | NodeTag::T_ForeignScan => false,
                _ => self.ran_to_end,
            }
        }
    }

    /// The subqueries of the node's expressions, and the CTE that it reads.
    unsafe fn subplans(self) -> Vec<Self> {
        let visit = |state: *mut PlanState, ran_to_end: bool| Self {
            state,
            ran_to_end,
            gather: None,
            is_topmost: false,
            step: None,
        };
        unsafe {
            let state = &*self.state;
            let calls = items::<pg_sys::SubPlanState>(state.initPlan).chain(items(state.subPlan));
            let of_expressions = calls.filter_map(|call| {
                let subplan = &*(*call).subplan;
                let reads_all = match subplan.subLinkType {
                    SubLinkType::CTE_SUBLINK => return None,
                    SubLinkType::EXPR_SUBLINK | SubLinkType::ARRAY_SUBLINK => true,
                    _ => subplan.useHashTable,
                };
                Some(visit((*call).planstate, reads_all))
            });
            let of_cte = (state.type_ == NodeTag::T_CteScanState).then(|| {
                let scan = &*self.state.cast::<pg_sys::CteScanState>();
                let is_read_once = totals(scan.cteplanstate).loops == 1.0;
                let has_ended = scan.leader.as_ref().is_some_and(|leader| leader.eof_cte);
                visit(scan.cteplanstate, is_read_once && has_ended)
            });
            of_expressions.chain(of_cte).collect()
        }
    }
}

fn is_join(kind: NodeTag) -> bool {
    use NodeTag::{T_HashJoin, T_MergeJoin, T_NestLoop};
    matches!(kind, T_NestLoop | T_HashJoin | T_MergeJoin)
}

fn is_append(kind: NodeTag) -> bool {
    matches!(kind, NodeTag::T_Append | NodeTag::T_MergeAppend)
}

/// Whether the processes beneath a Gather share its rows out among them.
unsafe fn is_partial(state: *mut PlanState) -> bool {
    let first_input =
        |&state: &*mut PlanState| unsafe { plan_reader::children(state) }.first().copied();
    std::iter::successors(Some(state), first_input)
        .any(|state| unsafe { (*(*state).plan).parallel_aware })
}

/// With the loop that is under way, which PostgreSQL adds only when the next begins.
unsafe fn totals(state: *mut PlanState) -> Totals {
    let counted = unsafe { state.as_ref().and_then(|state| state.instrument.as_ref()) };
    counted.map_or_else(Totals::default, |counted| Totals {
        rows: counted.ntuples + counted.tuplecount,
        loops: counted.nloops + f64::from(counted.running),
        filtered: counted.nfiltered1,
    })
}

pub fn collect(query_desc: QueryDesc, gave_last_row: bool) -> RowCounts {
    let (mut counts, mut seen) = (RowCounts::default(), FxHashSet::default());
    let top = query_desc.get().planstate;
    let mut pending = vec![Visit {
        state: top,
        // A cursor may have been wound back.
        ran_to_end: gave_last_row && unsafe { totals(top) }.loops <= 1.0,
        gather: None,
        is_topmost: true,
        step: None,
    }];
    while let Some(visit) = pending.pop() {
        if !visit.state.is_null() && seen.insert(visit.state) {
            unsafe {
                let is_relation = add_node(query_desc, visit, &mut counts);
                pending.extend(visit.subplans());
                pending.extend(visit.inputs(is_relation));
            }
        }
    }
    counts
}

/// Gives whether the node is a scan, a join or an Append.
unsafe fn add_node(query_desc: QueryDesc, visit: Visit, counts: &mut RowCounts) -> bool {
    let plan = unsafe { (*visit.state).plan };
    let (
        NodeSignature {
            tag: kind, scanned, ..
        },
        totals,
    ) = unsafe { (NodeSignature::of(plan), totals(visit.state)) };
    let table = query_desc.plan().table(scanned);
    if table.is_some() {
        counts.min_scan_cost += (totals.rows + totals.filtered) * unsafe { pg_sys::cpu_tuple_cost };
    }
    let step_error = |step: *mut PlanState| unsafe {
        let Totals { rows, loops, .. } = self::totals(step);
        (rows / loops.max(1.0)).max(1.0) / (*(*step).plan).plan_rows.max(1.0)
    };
    let is_relation = scanned != 0 || is_join(kind) || is_append(kind);
    if !visit.ran_to_end || totals.loops == 0.0 {
        return is_relation;
    }
    if visit.is_topmost && is_relation {
        counts.selected_rows = Some(totals.rows);
    }
    let shared = visit.gather.filter(|_| unsafe { is_partial(visit.state) });
    let is_judged = scanned != 0
        || is_join(kind)
        || (shared.is_none() && unsafe { plan_reader::step_name(plan) }.is_some());
    let divisor = shared.map_or(Some(1.0), |gather| gather.divisor);
    if let Some(divisor) = divisor.filter(|_| is_judged) {
        let is_whole = table.is_none() || unsafe { (*plan).extParam.is_null() };
        counts.nodes.push(CountedNode {
            estimated_rows: (unsafe { (*plan).plan_rows } * divisor).max(1.0),
            actual_rows: (totals.rows / shared.map_or(totals.loops, |gather| gather.loops))
                .max(1.0),
            table,
            unparameterised_scan_rti: (scanned != 0 && is_whole).then_some(scanned),
            step_error: visit
                .step
                .filter(|_| kind == NodeTag::T_WorkTableScan)
                .map(step_error),
        });
    }
    is_relation
}
