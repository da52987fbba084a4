//! Planning a query ourselves, so as to keep the planner's relations beside the plan.
//!
//! SAFETY, for this whole file: the calls are EXPLAIN's, in its order; nodes are read as their tags
//! say; and a `Planned` is used only while the memory context that it was made in lasts.

use std::ffi::c_char;
use std::time::Instant;

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;

use super::plan_reader::{Covered, Node, PlanReader};
use super::planned_stmt::FinishedPlan;
use crate::pg::base::error_boundary::require_command;
use crate::pg::base::list::items;
use crate::pg::base::text;
use crate::pg::nodes::name_ownership;
use crate::pg::nodes::name_ownership::OtherRoles;
use crate::pg::optimizer::recorder;
use crate::pg::optimizer::recorder::Observations;
use crate::pg::optimizer::rel::Rel;

/// A query after analysis and rewriting. It can be planned any number of times.
#[derive(Clone, Copy)]
pub struct Statement {
    pub(in crate::pg) query: *mut pg_sys::Query,
    pub(in crate::pg) source: *const c_char,
    pub(in crate::pg) cursor_options: i32,
    pub(in crate::pg) parameters: pg_sys::ParamListInfo,
    pub(in crate::pg) environment: *mut pg_sys::QueryEnvironment,
    /// For starting the plan without running it.
    pub(in crate::pg) explain_flags: u32,
}

pub struct Planned {
    input: Statement,
    statement: *mut pg_sys::PlannedStmt,
    pub observations: Observations,
}

pub struct Outcome {
    /// Parents before their children.
    pub nodes: Vec<Node>,
    pub milliseconds: Option<f64>,
}

impl Outcome {
    /// Whether two plans do the same things in the same order.
    pub fn has_shape_of(&self, other: &Self) -> bool {
        self.nodes
            .iter()
            .map(|node| node.shape)
            .eq(other.nodes.iter().map(|node| node.shape))
    }
}

impl Statement {
    fn parse(sql: &str) -> Result<Self> {
        let refusal = || {
            Error::new(Cause::BadInput, "the text is not a single query")
                .hint("Give one SELECT, INSERT, UPDATE or DELETE.")
        };
        unsafe {
            let source = text::allocated(sql);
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
                query,
                source,
                cursor_options: pg_sys::CURSOR_OPT_PARALLEL_OK as i32,
                parameters: std::ptr::null_mut(),
                environment: std::ptr::null_mut(),
                explain_flags: pg_sys::EXEC_FLAG_EXPLAIN_ONLY,
            })
        }
    }

    /// For SQL of ours that may hold an expression's printed text.
    pub(in crate::pg) fn parse_printed(sql: &str) -> Result<Self> {
        let statement = Self::parse(sql)?;
        unsafe {
            name_ownership::check_after_analysis(
                statement.query.cast(),
                OtherRoles::UnlessOverloaded,
            )
        }?;
        Ok(statement)
    }

    pub fn plan(self) -> Planned {
        require_command();
        let (statement, observations) = recorder::observe(|| unsafe {
            let query = pg_sys::copyObjectImpl(self.query.cast()).cast();
            pg_sys::pg_plan_query(query, self.source, self.cursor_options, self.parameters)
        });
        Planned {
            input: self,
            statement,
            observations,
        }
    }
}

impl Planned {
    pub fn new(sql: &str) -> Result<Self> {
        Statement::parse(sql).map(Statement::plan)
    }

    /// What `other`, a plan of the same query, has for the relation that one of our nodes gives.
    pub fn rel_in(&self, other: &Self, covered: &Covered) -> Option<Rel> {
        let level = self
            .observations
            .roots
            .iter()
            .position(|&root| root == covered.root)?;
        other
            .observations
            .roots
            .get(level)?
            .rel_of(&covered.base_rels)
    }

    pub fn rows(&self) -> f64 {
        unsafe { (*(*self.statement).planTree).plan_rows }
    }

    pub fn writes(&self) -> bool {
        FinishedPlan(self.statement).writes()
    }

    /// Starts the plan, which checks the user's rights as EXPLAIN does, and with `run` runs it.
    pub fn execute(&self, run: bool) -> Outcome {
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
            let mut reader = PlanReader::new((*self.statement).rtable, &self.observations.roots);
            let subplans = items::<pg_sys::PlanState>((*(*query).estate).es_subplanstates);
            for top in std::iter::once((*query).planstate)
                .chain(subplans)
                .filter(|top| !top.is_null())
            {
                reader.read(top, None);
            }
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            Outcome {
                nodes: reader.nodes,
                milliseconds,
            }
        }
    }
}
