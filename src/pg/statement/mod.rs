pub mod analysis;
pub mod explain;
#[cfg(feature = "pg18")]
pub mod explain_option;
pub mod hooks;
pub mod plan_reader;
pub mod planned_stmt;
pub mod query;
pub mod query_desc;
pub mod row_counts;

pub use self::explain::{ExplainedPlan, RecordedPlan};
pub use self::hooks::{FetchResult, StatementHooks};
pub use self::plan_reader::{BaseRels, PlanNode};
pub use self::planned_stmt::PlannedStmt;
pub use self::query::{InSubquery, Query, QueryScope, TableColumn, TableRef};
pub use self::query_desc::{QueryDesc, QueryDescId};
pub use self::row_counts::RowCounts;
