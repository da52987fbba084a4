//! Clauses and relations in, rows out. Nothing here changes the planner's structures.
//!
//! A table's way reads forwards: [`serving`] finds its model, [`clause`] reads its clauses and
//! [`bounds`] those of its partition, and [`scan`] asks the model and adds the [`new_rows`].
//! On a table that has changed, it holds the result to what is [`observed`] on its pages.
//! A clause that is no plain comparison becomes a [`trial`] if it keeps to the [`allow_list`], and is
//! evaluated [`on_values`] or [`on_specimens`], and [`on_new_rows`].
//! [`index`], [`joins`], [`groups`], [`walk`] and [`spread`] build on a scan's estimate.

pub mod clause;
pub mod fallback;
pub mod groups;
pub mod joins;
pub mod partition;
pub mod paths;
pub mod scan;
pub mod serving;
pub mod table_size;
