//! The rows that an execution's nodes returned, beside the planner's estimates.
//!
//! A count is a node's true size only if the node ran to its end. PostgreSQL does not record that, so it is worked out
//! from the top down, by how each type of node reads its inputs.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::pg::Oid;
use crate::pg::optimizer::rows::parallel_divisor;
use crate::pg::statement::plan_state::{AggStrategy, NodeTag, PlanState};
use crate::pg::statement::{PlannedStmt, StartedQuery};

#[derive(Default)]
pub struct RowCounts {
    /// The scans, joins and groupings that ran to their end.
    pub nodes: Vec<CountedNode>,
    /// Each node that ran, by its ID.
    pub per_loop: FxHashMap<i32, PerLoop>,
    /// The rows of FROM and WHERE, which are the same under any plan, or `None` if not all were read.
    pub selected_rows: Option<f64>,
    /// The least that the planner would have charged for the rows that the scans read.
    pub min_scan_cost: f64,
}

/// A node's rows are those of one loop, in all processes together, and are at least one.
pub struct CountedNode {
    pub estimated_rows: f64,
    pub actual_rows: f64,
    /// The table of a scan whose rows depend on no other relation's.
    pub table: Option<Oid>,
}

/// What a node did in one loop, in all processes together.
#[derive(Clone, Copy)]
pub struct PerLoop {
    pub rows: f64,
    /// The rows of a scan or a join before any recheck and filter.
    pub rows_read: f64,
    /// Otherwise the node has at least these rows.
    pub ran_to_end: bool,
}

/// A node, with what the nodes above it imply for it.
#[derive(Clone, Copy)]
struct Visit<'a> {
    node: PlanState<'a>,
    ran_to_end: bool,
    gather: Option<Gather>,
    /// Whether the nodes above only sort, group and the like.
    is_topmost: bool,
    /// Whether the node is a merge join's inner side, which returns some of its rows several times.
    is_rewound: bool,
}

/// The Gather or Gather Merge above a node.
#[derive(Clone, Copy)]
struct Gather {
    loops: f64,
    /// What the planner divided a partial plan's rows by. It is unknown below an Append, whose children have their own.
    divisor: Option<f64>,
}

impl CountedNode {
    pub fn q_error(&self) -> f64 {
        (self.estimated_rows / self.actual_rows).max(self.actual_rows / self.estimated_rows)
    }
}

impl RowCounts {
    /// Reads the counts of an execution whose rows were instrumented.
    pub fn of(query: StartedQuery, returned_last_row: bool) -> Self {
        let (mut counts, mut seen, top) = (Self::default(), FxHashSet::default(), query.top());
        // A cursor may have been rewound.
        let ran_to_end = returned_last_row && top.totals().loops <= 1.0;
        let mut pending = vec![Visit {
            is_topmost: true,
            ..Visit::new(top, ran_to_end)
        }];
        while let Some(visit) = pending.pop() {
            if seen.insert(visit.node.address()) {
                counts.add(visit, query.desc().plan());
                pending.extend(visit.subplans().chain(visit.inputs()));
            }
        }
        counts
    }

    fn add(&mut self, visit: Visit, plan: PlannedStmt) {
        let (node, totals, rti) = (visit.node, visit.node.totals(), visit.node.scanrelid());
        let table = rti.and_then(|rti| plan.table(rti));
        if table.is_some() {
            self.min_scan_cost += node.min_scan_cost();
        }
        if totals.loops == 0.0 || visit.is_rewound {
            return;
        }
        let gather = visit.gather.filter(|_| is_partial(node));
        let loops = gather.map_or(totals.loops, |gather| gather.loops);
        let per_loop = PerLoop {
            rows: totals.rows / loops,
            rows_read: (totals.rows + totals.filtered + totals.rechecked) / loops,
            ran_to_end: visit.ran_to_end,
        };
        self.per_loop.insert(node.id(), per_loop);
        if !visit.ran_to_end {
            return;
        }
        if visit.is_topmost && is_relation(node) {
            self.selected_rows = Some(totals.rows);
        }
        let is_comparable =
            rti.is_some() || node.is_join() || (node.is_grouping() && gather.is_none());
        let divisor = gather.map_or(Some(1.0), |gather| gather.divisor);
        let Some(divisor) = divisor.filter(|_| is_comparable) else {
            return;
        };
        self.nodes.push(CountedNode {
            estimated_rows: (node.plan_rows() * divisor).max(1.0),
            actual_rows: per_loop.rows.max(1.0),
            table: table.filter(|_| !node.is_parameterised()),
        });
    }
}

impl<'a> Visit<'a> {
    fn new(node: PlanState<'a>, ran_to_end: bool) -> Self {
        Self {
            node,
            ran_to_end,
            gather: None,
            is_topmost: false,
            is_rewound: false,
        }
    }

    fn inputs(self) -> impl Iterator<Item = Self> {
        let node = self.node;
        let gather = match node.gathered_workers() {
            Some(workers) => Some(Gather {
                loops: node.totals().loops.max(1.0),
                divisor: Some(parallel_divisor(workers)),
            }),
            None => self.gather.map(|gather| Gather {
                divisor: gather.divisor.filter(|_| !node.is_append()),
                ..gather
            }),
        };
        node.children().into_iter().map(move |child| Self {
            node: child,
            ran_to_end: self.read_to_end(child),
            gather,
            is_topmost: self.is_topmost && !is_relation(node),
            is_rewound: node.tag() == NodeTag::T_MergeJoin && node.inner() == Some(child),
        })
    }

    /// Whether the node read one of its inputs to the end, each time that it began to.
    fn read_to_end(self, input: PlanState<'a>) -> bool {
        use NodeTag::*;
        let node = self.node;
        let is_inner = Some(input) == node.inner();
        match node.tag() {
            T_Sort | T_Hash | T_ModifyTable => true,
            T_MergeJoin | T_CustomScan | T_ForeignScan => false,
            T_Agg
                if matches!(
                    node.agg_strategy(),
                    Some(AggStrategy::AGG_PLAIN | AggStrategy::AGG_HASHED)
                ) =>
            {
                true
            }
            T_Material if node.is_material_at_end_of_input() && input.totals().loops == 1.0 => true,
            T_SetOp => node.is_hashed_set_op(),
            T_Limit => node.is_limit_at_end_of_input() && node.totals().loops == 1.0,
            T_NestLoop if is_inner => self.ran_to_end && !node.stops_at_first_match(),
            // An empty hash table ends the join at once, and one that is built again may have been empty once.
            T_HashJoin if !is_inner => {
                let hashed = node.inner().map(PlanState::totals).unwrap_or_default();
                let is_built_once = hashed.loops == 1.0 || self.gather.is_some();
                self.ran_to_end && hashed.rows > 0.0 && is_built_once
            }
            _ => self.ran_to_end && !node.has_run_condition(),
        }
    }

    /// Returns the subqueries in the node's expressions, and the CTE that it scans.
    fn subplans(self) -> impl Iterator<Item = Self> {
        let cte = self.node.cte();
        let cte =
            cte.map(|(top, is_at_end)| Self::new(top, is_at_end && top.totals().loops == 1.0));
        let subplans = self.node.subplans();
        subplans
            .map(|subplan| Self::new(subplan.top, subplan.reads_all_rows))
            .chain(cte)
    }
}

/// Whether a node returns the rows of a base relation or a join.
fn is_relation(node: PlanState) -> bool {
    node.scanrelid().is_some() || node.is_join() || node.is_append()
}

/// Whether the processes below a Gather divide a node's rows among them.
fn is_partial(node: PlanState) -> bool {
    std::iter::successors(Some(node), |node| node.children().first().copied())
        .any(PlanState::is_parallel_aware)
}
