//! Planning a query given as text, and reading the plan back in terms of the planner's relations.
//!
//! SAFETY, for this whole file: the calls are EXPLAIN's, in its order; nodes are read as their tags
//! say; and a `Planned` is used only while the memory context that it was made in lasts.

use std::cell::RefCell;
use std::ffi::c_char;
use std::time::Instant;

use monom_trainer::error::{Cause, Error, Result};
use pgrx::pg_sys::{self, NodeTag};

use super::rel::{Rel, Root};
use super::{Finally, Oid, items, text};

thread_local! {
    /// The levels of the query being planned here. Nested planning has a memory context of its own.
    static OBSERVED: RefCell<Option<(pg_sys::MemoryContext, Vec<Root>)>> = const { RefCell::new(None) };
}

pub(super) fn observe(root: Root) {
    OBSERVED.with_borrow_mut(|observed| {
        if let Some((context, roots)) = observed
            && *context == unsafe { (*root.0).planner_cxt }
            && !roots.contains(&root)
        {
            roots.push(root);
        }
    });
}

pub struct Planned {
    source: *mut c_char,
    statement: *mut pg_sys::PlannedStmt,
    /// In the order of planning, which is the same whatever the estimates.
    pub roots: Vec<Root>,
}

/// A scan or a join of a plan.
pub struct Step {
    pub node: &'static str,
    pub root: Root,
    /// The base relations that it covers.
    pub rels: Vec<u32>,
    /// Rows for each run, and the number of runs.
    pub actual: Option<(f64, f64)>,
}

pub struct Outcome {
    pub steps: Vec<Step>,
    /// Equal for two plans if they do the same things in the same order.
    pub outline: Vec<(NodeTag, u32, Oid)>,
    pub milliseconds: Option<f64>,
}

impl Planned {
    pub fn new(sql: &str) -> Result<Self> {
        let refusal = || {
            Error::new(Cause::BadInput, "the text is not a single query")
                .hint("Give one SELECT, INSERT, UPDATE or DELETE.")
        };
        unsafe {
            let source: *mut c_char = text::allocated(sql);
            let [parsed] = items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source)).collect::<Vec<_>>()[..]
            else {
                return Err(refusal());
            };
            let queries = pg_sys::pg_analyze_and_rewrite_fixedparams(
                parsed,
                source,
                std::ptr::null(),
                0,
                std::ptr::null_mut(),
            );
            let [query] = items::<pg_sys::Query>(queries).collect::<Vec<_>>()[..] else {
                return Err(refusal());
            };
            if (*query).commandType == pg_sys::CmdType::CMD_UTILITY {
                return Err(refusal());
            }
            let mut outer = OBSERVED.replace(Some((pg_sys::CurrentMemoryContext, Vec::new())));
            let _restore = Finally(|| OBSERVED.set(outer.take()));
            let statement = pg_sys::pg_plan_query(
                query,
                source,
                pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
                std::ptr::null_mut(),
            );
            Ok(Self {
                source,
                statement,
                roots: OBSERVED.take().map(|observed| observed.1).unwrap_or_default(),
            })
        }
    }

    pub fn rows(&self) -> f64 {
        unsafe { (*(*self.statement).planTree).plan_rows }
    }

    pub fn writes(&self) -> bool {
        let statement: &pg_sys::PlannedStmt = unsafe { &*self.statement };
        statement.commandType != pg_sys::CmdType::CMD_SELECT || statement.hasModifyingCTE
    }

    /// Starts the plan, which checks the user's rights as EXPLAIN does, and with `run` runs it.
    pub fn execute(&self, run: bool) -> Outcome {
        unsafe {
            let instrument: i32 = if run { pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32 } else { 0 };
            let (snapshot, nowhere) = (pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
            let query = pg_sys::CreateQueryDesc(
                self.statement,
                self.source,
                snapshot,
                std::ptr::null_mut(),
                nowhere,
                std::ptr::null_mut(),
                std::ptr::null_mut(),
                instrument,
            );
            let started: Instant = Instant::now();
            pg_sys::ExecutorStart(query, if run { 0 } else { pg_sys::EXEC_FLAG_EXPLAIN_ONLY as i32 });
            if run {
                #[cfg(not(feature = "pg18"))]
                pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
                #[cfg(feature = "pg18")]
                pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0);
                pg_sys::ExecutorFinish(query);
            }
            let milliseconds: Option<f64> = run.then(|| started.elapsed().as_secs_f64() * 1e3);
            let mut outcome: Outcome = Outcome { steps: Vec::new(), outline: Vec::new(), milliseconds };
            let subplans = items::<pg_sys::PlanState>((*(*query).estate).es_subplanstates);
            for top in std::iter::once((*query).planstate).chain(subplans).filter(|top| !top.is_null()) {
                self.walk(top, None, &mut outcome);
            }
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            outcome
        }
    }

    /// Gives the relations beneath `node`. `gathers` is the runs of the Gather that it is a partial plan for.
    unsafe fn walk(
        &self,
        node: *mut pg_sys::PlanState,
        gathers: Option<f64>,
        outcome: &mut Outcome,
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
            outcome.outline.push(((*plan).type_, scanned, index));
            let place: usize = outcome.steps.len();
            let is_gather: bool = matches!((*plan).type_, NodeTag::T_Gather | NodeTag::T_GatherMerge);
            let mut beneath: Vec<(Root, Rel)> = Vec::new();
            for child in children(node) {
                // The inner side of a join runs whole in each process, unless they share a hash table.
                let is_whole: bool = child == (*node).righttree && !(*plan).parallel_aware;
                let gathers: Option<f64> =
                    if is_gather { counts.map(|own| own.1) } else { gathers.filter(|_| !is_whole) };
                beneath.extend(self.walk(child, gathers, outcome));
            }
            if let Some(own) = self.scanned(scanned) {
                beneath = vec![own];
            }
            if let Some((node, (root, rels))) = name.zip(covering(&beneath, scanned == 0)) {
                let per_run = |(rows, loops): (f64, f64)| {
                    (loops > 0.0).then(|| (rows / gathers.unwrap_or(loops), gathers.unwrap_or(loops)))
                };
                outcome.steps.insert(place, Step { node, root, rels, actual: counts.and_then(per_run) });
            }
            beneath
        }
    }

    /// The finished plan has one range table, whose entries share their names with the planner's.
    fn scanned(&self, number: u32) -> Option<(Root, Rel)> {
        let entry: *mut pg_sys::RangeTblEntry =
            unsafe { items((*self.statement).rtable) }.nth((number as usize).checked_sub(1)?)?;
        let mut rels = self.roots.iter().flat_map(|&root| root.rels().map(move |rel| (root, rel)));
        rels.find(|&(root, rel)| root.raw_entry(rel).eref == unsafe { (*entry).eref })
    }
}

/// The level at which the relations meet, and what they are there. A join is between `parents`.
fn covering(beneath: &[(Root, Rel)], parents: bool) -> Option<(Root, Vec<u32>)> {
    let outwards = |start: (Root, Rel)| {
        std::iter::successors(Some(start), |(root, _)| {
            let outer: Root = root.parent()?;
            Some((outer, outer.rels().find(|rel| rel.subquery() == Some(*root))?))
        })
    };
    outwards(*beneath.first()?).find_map(|(root, _)| {
        let top = |rel: Rel| {
            std::iter::successors(Some(rel), |&rel| root.parent_of(rel).filter(|_| parents)).last()
        };
        let number = |own: &(Root, Rel)| Some(top(outwards(*own).find(|level| level.0 == root)?.1)?.number());
        let mut rels: Vec<u32> = beneath.iter().map(number).collect::<Option<_>>()?;
        rels.sort_unstable();
        rels.dedup();
        Some((root, rels))
    })
}

/// The name of a table scan or a join, and the range table entry that any scan reads.
unsafe fn describe(plan: *mut pg_sys::Plan) -> (Option<&'static str>, u32) {
    let scan = |name: Option<&'static str>| (name, unsafe { (*plan.cast::<pg_sys::Scan>()).scanrelid });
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
        NodeTag::T_CteScan | NodeTag::T_NamedTuplestoreScan | NodeTag::T_WorkTableScan => scan(None),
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
            NodeTag::T_SubqueryScanState => vec![(*node.cast::<pg_sys::SubqueryScanState>()).subplan],
            _ => [(*node).lefttree, (*node).righttree].into_iter().filter(|child| !child.is_null()).collect(),
        }
    }
}
