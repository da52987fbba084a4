//! Planning a query ourselves, so as to keep the planner's relations beside the plan.
//!
//! SAFETY, for this whole file: the calls are EXPLAIN's, in its order; nodes are read as their tags
//! say; and a `Planned` is used only while the memory context that it was made in lasts.

use std::cell::RefCell;
use std::ffi::c_char;
use std::time::Instant;

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;

use super::node::Node;
use super::rel::{Rel, Root};
use super::{Finally, items, text};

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

/// A query after analysis and rewriting. It can be planned any number of times.
#[derive(Clone, Copy)]
pub struct Statement {
    pub(super) query: *mut pg_sys::Query,
    pub(super) source: *const c_char,
    pub(super) cursor_options: i32,
    pub(super) parameters: pg_sys::ParamListInfo,
    pub(super) environment: *mut pg_sys::QueryEnvironment,
    /// For starting the plan without running it.
    pub(super) explain_flags: u32,
}

pub struct Planned {
    input: Statement,
    pub(super) statement: *mut pg_sys::PlannedStmt,
    /// In the order of planning, which is the same whatever the estimates.
    pub roots: Vec<Root>,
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
    pub fn parse(sql: &str) -> Result<Self> {
        let refusal = || {
            Error::new(Cause::BadInput, "the text is not a single query")
                .hint("Give one SELECT, INSERT, UPDATE or DELETE.")
        };
        unsafe {
            let source: *mut c_char = text::allocated(sql);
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

    pub fn plan(self) -> Planned {
        unsafe {
            let mut outer = OBSERVED.replace(Some((pg_sys::CurrentMemoryContext, Vec::new())));
            let _restore = Finally(|| OBSERVED.set(outer.take()));
            let query: *mut pg_sys::Query = pg_sys::copyObjectImpl(self.query.cast()).cast();
            let statement =
                pg_sys::pg_plan_query(query, self.source, self.cursor_options, self.parameters);
            Planned {
                input: self,
                statement,
                roots: OBSERVED
                    .take()
                    .map(|observed| observed.1)
                    .unwrap_or_default(),
            }
        }
    }
}

impl Planned {
    pub fn new(sql: &str) -> Result<Self> {
        Statement::parse(sql).map(Statement::plan)
    }

    /// What `other`, a plan of the same query, has for the relation that one of our nodes gives.
    pub fn rel_in(&self, other: &Self, (root, rels): &(Root, Vec<u32>)) -> Option<Rel> {
        other
            .roots
            .get(self.roots.iter().position(|own| own == root)?)?
            .rel_of(rels)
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
            let instrument: i32 = if run {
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
            let started: Instant = Instant::now();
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
            let milliseconds: Option<f64> = run.then(|| started.elapsed().as_secs_f64() * 1e3);
            let mut outcome: Outcome = Outcome {
                nodes: Vec::new(),
                milliseconds,
            };
            let subplans = items::<pg_sys::PlanState>((*(*query).estate).es_subplanstates);
            for top in std::iter::once((*query).planstate)
                .chain(subplans)
                .filter(|top| !top.is_null())
            {
                self.walk(top, None, &mut outcome.nodes);
            }
            pg_sys::ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            outcome
        }
    }
}
