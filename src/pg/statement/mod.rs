//! A whole statement, from its text and its analysed query to its plan and its execution.
//!
//! Start at [`hooks`], which watching is built on with [`fast_path`], or at [`explain`], which plans a query for monom's own reports.

pub mod analysis;
pub mod explain;
#[cfg(feature = "pg18")]
pub mod explain_option;
pub mod fast_path;
pub mod hooks;
mod own_routines;
pub mod plain_explain;
pub mod plan;
pub mod plan_reader;
pub mod plan_state;
pub mod planned_stmt;
pub mod planner_call;
pub mod query;
pub mod query_desc;
mod query_scope;
pub mod scanner;
pub mod worker_time;

pub use self::explain::{ExplainedPlan, RecordedPlan};
pub use self::hooks::{FetchResult, Interruption, PlanningMode, StatementHooks};
pub use self::plan::Plan;
pub use self::plan_reader::{BaseRels, PlanNode};
pub use self::planned_stmt::PlannedStmt;
pub use self::planner_call::PlannerCall;
pub use self::query::{Query, TableRef};
pub use self::query_desc::{QueryDesc, QueryDescId, StartedQuery};
pub use self::query_scope::{QueryScope, TableColumn};
