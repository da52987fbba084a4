//! Planning and executing a query as EXPLAIN does, while keeping the planner's relations beside the plan.

use std::ffi::c_char;
use std::ptr::{null, null_mut};
use std::time::Instant;

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;

use super::plan_reader;
use super::plan_reader::{BaseRels, PlanNode};
use super::planned_stmt::PlannedStmt;
use super::query_desc::StartedQuery;
use crate::pg::base::error_boundary::require_command;
use crate::pg::base::list::items;
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::text;
use crate::pg::nodes::name_ownership;
use crate::pg::nodes::name_ownership::OtherRoles;
use crate::pg::optimizer::recorder;
use crate::pg::optimizer::recorder::PlanningRecord;
use crate::pg::optimizer::rel::Rel;
use crate::pg::optimizer::root::Root;

/// A query after analysis and rewriting. It can be planned any number of times.
#[derive(Clone, Copy)]
pub struct AnalysedQuery<'m> {
    /// The context that plans are made in. The other pointers live at least as long.
    pub(in crate::pg) memory: MemoryContext<'m>,
    pub(in crate::pg) query: *mut pg_sys::Query,
    pub(in crate::pg) source: *const c_char,
    pub(in crate::pg) cursor_options: i32,
    pub(in crate::pg) parameters: pg_sys::ParamListInfo,
    pub(in crate::pg) environment: *mut pg_sys::QueryEnvironment,
    /// The executor's flags for starting the plan without running it.
    pub(in crate::pg) explain_flags: u32,
}

/// A plan, with what the planner made on the way to it.
pub struct RecordedPlan<'m> {
    input: AnalysedQuery<'m>,
    statement: PlannedStmt<'m>,
    pub record: PlanningRecord<'m>,
}

pub struct ExplainedPlan<'m> {
    /// The plan's nodes, parents first.
    pub nodes: Vec<PlanNode<'m>>,
    /// The execution time, if the plan was run.
    pub milliseconds: Option<f64>,
}

impl ExplainedPlan<'_> {
    /// Whether two plans have the same node types, relations and indexes, in order. Quals and estimates are ignored.
    pub fn has_same_nodes(&self, other: &Self) -> bool {
        let signature = |node: &PlanNode| node.signature;
        let own = self.nodes.iter().map(signature);
        own.eq(other.nodes.iter().map(signature))
    }
}

/// # Safety
/// `list` must be null or a list of `T`s.
unsafe fn only_item<T>(list: *mut pg_sys::List) -> Option<*mut T> {
    // SAFETY: the caller's promise.
    let mut items = unsafe { items(list) };
    items.next().filter(|_| items.len() == 0)
}

impl<'m> AnalysedQuery<'m> {
    fn parse(sql: &str, memory: MemoryContext<'m>) -> Result<Self> {
        let refusal = || {
            Error::new(Cause::BadInput, "the text is not a single query")
                .hint("Give one SELECT, INSERT, UPDATE or DELETE.")
        };
        // SAFETY: these are the calls for a client's statement. Each returns a list of such nodes, in `memory`.
        memory.enter(|| unsafe {
            let source = text::palloc_server_string(sql);
            let parsed = only_item(pg_sys::pg_parse_query(source)).ok_or_else(refusal)?;
            let queries =
                pg_sys::pg_analyze_and_rewrite_fixedparams(parsed, source, null(), 0, null_mut());
            let query = only_item::<pg_sys::Query>(queries).ok_or_else(refusal)?;
            if (*query).commandType == pg_sys::CmdType::CMD_UTILITY {
                return Err(refusal());
            }
            Ok(Self {
                memory,
                query,
                source,
                cursor_options: pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
                parameters: null_mut(),
                environment: null_mut(),
                explain_flags: pg_sys::EXEC_FLAG_EXPLAIN_ONLY,
            })
        })
    }

    /// Parses SQL of ours that may hold a deparsed expression, and checks who owns what its names resolve to.
    pub(in crate::pg) fn parse_printed(sql: &str, memory: MemoryContext<'m>) -> Result<Self> {
        let parsed = Self::parse(sql, memory)?;
        let other_roles = OtherRoles::UnlessOverloaded;
        // SAFETY: the query has been analysed, and lives in `memory`.
        unsafe { name_ownership::check_after_analysis(parsed.query.cast(), other_roles) }?;
        Ok(parsed)
    }

    pub fn plan(self) -> RecordedPlan<'m> {
        require_command();
        // SAFETY: the planner changes only the copy, and makes the plan in `memory`.
        let (statement, record) = recorder::record(self.memory, || unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast();
            let plan =
                pg_sys::pg_plan_query(query, self.source, self.cursor_options, self.parameters);
            PlannedStmt::from_raw(plan)
        });
        RecordedPlan {
            input: self,
            statement,
            record,
        }
    }
}

impl<'m> RecordedPlan<'m> {
    pub fn new(sql: &str, memory: MemoryContext<'m>) -> Result<Self> {
        AnalysedQuery::parse(sql, memory).map(AnalysedQuery::plan)
    }

    /// Returns the relation of a query level that joins exactly these base relations, given in ascending order.
    pub fn find_rel(&self, root: Root<'m>, rtis: &[u32]) -> Option<Rel<'m>> {
        if let [only] = rtis {
            return root.rel(*only);
        }
        // SAFETY: planning is over, so the list holds no join that GEQO will free.
        let mut joins =
            unsafe { items(root.get().join_rel_list).map(|join| Rel::from_raw(root.raw(), join)) };
        joins.find(|&join| root.base_rels_of(join) == rtis)
    }

    /// Returns the relation that joins the same base relations in `other`, another plan of the same query.
    pub fn matching_rel(&self, other: &Self, covered: &BaseRels<'m>) -> Option<Rel<'m>> {
        let mut roots = self.record.roots.iter();
        let level = roots.position(|&root| root == covered.root)?;
        other.find_rel(*other.record.roots.get(level)?, &covered.rtis)
    }

    pub fn rows(&self) -> f64 {
        self.statement.top().get().plan_rows
    }

    pub fn writes(&self) -> bool {
        self.statement.writes()
    }

    /// Starts the plan, which checks the user's privileges as EXPLAIN does. With `run`, also runs it and counts rows.
    pub fn execute(&self, run: bool) -> ExplainedPlan<'m> {
        let (instrument, flags) = match run {
            true => (pg_sys::InstrumentOption::INSTRUMENT_ROWS, 0),
            false => (0, self.input.explain_flags),
        };
        // SAFETY: these are `ExplainOnePlan`'s calls, in its order. The nodes are read before the executor ends.
        unsafe {
            let query = pg_sys::CreateQueryDesc(
                self.statement.raw(),
                self.input.source,
                pg_sys::GetActiveSnapshot(),
                null_mut(),
                pg_sys::None_Receiver,
                self.input.parameters,
                self.input.environment,
                instrument as i32,
            );
            let started = Instant::now();
            pg_sys::ExecutorStart(query, flags as i32);
            if run {
                #[cfg(not(feature = "pg18"))]
                pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
                #[cfg(feature = "pg18")]
                pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0);
                pg_sys::ExecutorFinish(query);
            }
            let milliseconds = run.then(|| started.elapsed().as_secs_f64() * 1e3);
            let nodes = plan_reader::read(StartedQuery::from_raw(query), &self.record.roots);
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            ExplainedPlan {
                nodes,
                milliseconds,
            }
        }
    }
}
