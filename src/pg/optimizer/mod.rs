//! Wrappers around the planner's structures and hooks. Start at [`hooks`], then [`root`], [`rel`] and [`path`].
//!
//! By convention `'p` is the life of the planner's memory, and `'h` is that of one hook call.

mod constant_folding;
pub mod deparse;
pub mod evaluable;
mod group_paths;
pub mod grouping;
pub mod hook_time;
pub mod hooks;
pub mod index;
pub mod index_path;
pub mod initplan;
pub mod join;
pub mod join_paths;
mod memoize;
pub mod param_path_info;
pub mod path;
pub mod pathlist;
pub mod plan_cache;
pub mod plan_source;
pub mod policy;
pub mod recorder;
pub mod rel;
pub mod relids;
pub mod restrict_info;
pub mod root;
pub mod root_state;
pub mod rows;
pub mod set_function;
pub mod statistics;
pub mod subplans;
pub mod subquery;
pub mod upper;

pub use self::evaluable::{EvaluableExpr, EvaluationError, InputBinding};
pub use self::grouping::UpperStage;
pub use self::hooks::PlannerHooks;
pub use self::index::Index;
pub use self::index_path::{IndexClause, IndexCost, IndexPath, QualSelectivity};
pub use self::join::Join;
pub use self::param_path_info::ParamPathInfo;
pub use self::path::Path;
pub use self::pathlist::{BaseRelPaths, Pathlist};
pub use self::recorder::RecordedStage;
pub use self::rel::Rel;
pub use self::relids::Relids;
pub use self::restrict_info::{EquivalenceClass, RestrictInfo};
pub use self::root::{RangeTblEntry, Root, TableEntry};
pub use self::root_state::{RootState, StateType};
pub use self::statistics::ColumnStatistics;
pub use self::subquery::Arm;
pub use self::upper::UpperRel;
