//! Learned joins.
//!
//! Keys that are joined to each other form a group, whose values are put in buckets. Each key keeps
//! its table's rows by (unit, bucket), where a unit is a cluster, or a row of a small table. Passing
//! soft bitmaps through these counts estimates any acyclic join with no training for its shape.
//! Counts forget which row a key refers to, so a star or a snowflake is also tried on a synopsis.

mod carried;
mod carry;
mod estimator;
mod forest;
mod graph;
mod inputs;
mod lookups;
mod member;
mod messages;
mod model;
mod new_rows;
mod schema;
mod synopsis;
mod trials;
mod walk;

pub(crate) use carried::Carried;
pub use estimator::{Estimator, GroupColumn};
pub use forest::{Branch, End, Kind, Tree};
pub use member::Member;
pub use model::JoinModel;
pub use new_rows::NewRows;
pub use schema::{Counts, Edge, JoinSchema, JoinedTable, Key, NULL_BUCKET};
pub use synopsis::{DEEPEST_REFERENCE, NO_ROW, References, Synopsis};
