//! Planning a query ourselves, so as to keep the planner's relations beside the plan.
//!
//! SAFETY, for this whole file: the calls are EXPLAIN's, in its order; nodes are read as their tags
//! say; and a `Planned` is used only while the memory context that it was made in lasts.

use std::ffi::c_char;
use std::time::Instant;

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;

use super::plan_reader::{BaseRels, PlanNode, PlanReader};
use super::planned_stmt::PlannedStmt;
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
    /// Where its plans are made. The other pointers live at least as long.
    pub(in crate::pg) memory: MemoryContext<'m>,
    pub(in crate::pg) query: *mut pg_sys::Query,
    pub(in crate::pg) source: *const c_char,
    pub(in crate::pg) cursor_options: i32,
    pub(in crate::pg) parameters: pg_sys::ParamListInfo,
    pub(in crate::pg) environment: *mut pg_sys::QueryEnvironment,
    /// For starting the plan without running it.
    pub(in crate::pg) explain_flags: u32,
}

pub struct RecordedPlan<'m> {
    input: AnalysedQuery<'m>,
    statement: *mut pg_sys::PlannedStmt,
    pub record: PlanningRecord<'m>,
}

pub struct ExplainedPlan<'m> {
    /// Parents before their children.
    pub nodes: Vec<PlanNode<'m>>,
    pub milliseconds: Option<f64>,
}

impl ExplainedPlan<'_> {
    /// Whether two plans do the same things in the same order.
    pub fn has_same_nodes(&self, other: &Self) -> bool {
        self.nodes
            .iter()
            .map(|node| node.signature)
            .eq(other.nodes.iter().map(|node| node.signature))
    }
}

impl<'m> AnalysedQuery<'m> {
    fn parse(sql: &str, memory: MemoryContext<'m>) -> Result<Self> {
        let refusal = || {
            Error::new(Cause::BadInput, "the text is not a single query")
                .hint("Give one SELECT, INSERT, UPDATE or DELETE.")
        };
        memory.enter(|| unsafe {
            let source = text::palloc_server_string(sql);
            let [parsed] =
                items::<pg_sys::RawStmt>(pg_sys::pg_parse_query(source)).collect::<Vec<_>>()[..]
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
            Ok(Self {
                memory,
                query,
                source,
                cursor_options: pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
                parameters: std::ptr::null_mut(),
                environment: std::ptr::null_mut(),
                explain_flags: pg_sys::EXEC_FLAG_EXPLAIN_ONLY,
            })
        })
    }

    /// For SQL of ours that may hold an expression's printed text.
    pub(in crate::pg) fn parse_printed(sql: &str, memory: MemoryContext<'m>) -> Result<Self> {
        let statement = Self::parse(sql, memory)?;
        unsafe {
            name_ownership::check_after_analysis(
                statement.query.cast(),
                OtherRoles::UnlessOverloaded,
            )
        }?;
        Ok(statement)
    }

    pub fn plan(self) -> RecordedPlan<'m> {
        require_command();
        let (statement, observations) = recorder::record(self.memory, || unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast();
            pg_sys::pg_plan_query(query, self.source, self.cursor_options, self.parameters)
        });
        RecordedPlan {
            input: self,
            statement,
            record: observations,
        }
    }
}

impl<'m> RecordedPlan<'m> {
    pub fn new(sql: &str, memory: MemoryContext<'m>) -> Result<Self> {
        AnalysedQuery::parse(sql, memory).map(AnalysedQuery::plan)
    }

    /// Returns the relation of one of this plan's query levels that joins exactly these base relations, in ascending order.
    pub fn find_rel(&self, root: Root<'m>, rtis: &[u32]) -> Option<Rel<'m>> {
        if let [only] = rtis {
            return root.rel(*only);
        }
        // SAFETY: planning is over, so the list holds no join that GEQO will free.
        let mut joins =
            unsafe { items(root.get().join_rel_list).map(|join| Rel::from_raw(root.raw(), join)) };
        joins.find(|&join| root.base_rels_of(join) == rtis)
    }

    /// What `other`, a plan of the same query, has for the relation that one of our nodes gives.
    pub fn matching_rel(&self, other: &Self, covered: &BaseRels<'m>) -> Option<Rel<'m>> {
        let level = self
            .record
            .roots
            .iter()
            .position(|&root| root == covered.root)?;
        other.find_rel(*other.record.roots.get(level)?, &covered.rtis)
    }

    pub fn rows(&self) -> f64 {
        unsafe { (*(*self.statement).planTree).plan_rows }
    }

    pub fn writes(&self) -> bool {
        // SAFETY: the plan is in the input's memory context.
        unsafe { PlannedStmt::from_raw(self.statement) }.writes()
    }

    /// Starts the plan, which checks the user's rights as EXPLAIN does, and with `run` runs it.
    pub fn execute(&self, run: bool) -> ExplainedPlan<'m> {
        unsafe {
            let instrument = if run {
                pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32
            } else {
                0
            };
            let (snapshot, nowhere) = (pg_sys::GetActiveSnapshot(), pg_sys::None_Receiver);
            let query = pg_sys::CreateQueryDesc(
                self.statement,
                self.input.source,
                snapshot,
                std::ptr::null_mut(),
                nowhere,
                self.input.parameters,
                self.input.environment,
                instrument,
            );
            let started = Instant::now();
            pg_sys::ExecutorStart(
                query,
                if run {
                    0
                } else {
                    self.input.explain_flags as i32
                },
            );
            if run {
                #[cfg(not(feature = "pg18"))]
                pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0, true);
                #[cfg(feature = "pg18")]
                pg_sys::ExecutorRun(query, pg_sys::ScanDirection::ForwardScanDirection, 0);
                pg_sys::ExecutorFinish(query);
            }
            let milliseconds = run.then(|| started.elapsed().as_secs_f64() * 1e3);
            let mut reader = PlanReader::new((*self.statement).rtable, &self.record.roots);
            let subplans = items::<pg_sys::PlanState>((*(*query).estate).es_subplanstates);
            for top in std::iter::once((*query).planstate)
                .chain(subplans)
                .filter(|top| !top.is_null())
            {
                reader.read(top, None);
            }
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            ExplainedPlan {
                nodes: reader.nodes,
                milliseconds,
            }
        }
    }
}
