//! What the hooks keep for each query level: [`level`] is the state, and [`registry`] finds it from a `PlannerInfo`.

mod level;
mod registry;

pub use self::level::{BaseRelSize, QueryLevel, StartupKey};
pub use self::registry::{
    add_table, any_exists, cached_stats, has_replaced_rows, mark_rows_replaced, with_level,
};
