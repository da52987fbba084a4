//! Learned joins.
//!
//! Keys that are joined to each other form a group, whose values are put in buckets. Each key keeps
//! its table's rows by (unit, bucket), where a unit is a cluster, or a row of a small table. Passing
//! soft bitmaps through these counts estimates any acyclic join with no training for its shape.

mod estimator;
mod forest;
mod graph;
mod inputs;
mod member;
mod messages;
mod model;
mod schema;
mod walk;

pub use estimator::Estimator;
pub use forest::{Branch, End, Kind, Tree};
pub use member::{Member, NewRows};
pub use model::JoinModel;
pub use schema::{Counts, Edge, JoinSchema, JoinedTable, Key, NULL_BUCKET};
