//! Learned estimates for joins.
//!
//! Keys that are joined to each other form a *group*, whose values are divided into *buckets*. Each key counts its
//! table's rows by unit and bucket, where a *unit* is a cluster, or a single row of a small table. Passing soft bitmaps
//! through these counts, as in belief propagation, estimates any acyclic join with no training for its join graph. The
//! counts forget which row a key refers to, so a star or snowflake join is also evaluated on a synopsis.
//!
//! A *member* is one occurrence of a table in a query, and a set of members is a `u64` bitmask. An *end* is one
//! member's key in a join. A *message* holds, for each bucket, the rows that one side of a join offers to the other.

mod carried;
mod estimator;
mod forest;
mod graph;
mod inputs;
mod member;
mod messages;
mod model;

mod schema;
mod star;
mod synopsis;
mod synopsis_hits;
mod traversal;

pub(crate) use carried::CarriedSummary;
pub use estimator::{Estimator, GroupByColumn, MatchesPerRow};
pub use forest::{Branch, JoinEnd, JoinKind, JoinTree, OuterFilter};
pub use member::{Matches, Member};
pub use model::JoinModel;

pub use schema::{Edge, JoinSchema, JoinedTable, Key, KeyCounts, NULL_BUCKET};
pub use synopsis::{MAX_REFERENCE_DEPTH, NO_ROW, References, Synopsis};
