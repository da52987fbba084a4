//! Clauses and relations in, rows out. Nothing here changes the planner's structures.
//!
//! A table's way reads forwards: [`serving`] finds its model, [`clause`] reads its clauses and
//! [`bounds`] those of its partition, and [`scan`] asks the model and adds the [`new_rows`].
//! On a table that has changed, it holds the result to what is [`observed`] on its pages.
//! A clause that is no plain comparison becomes a [`trial`] if it keeps to the [`allow_list`], and is
//! evaluated [`on_values`] or [`on_specimens`], and [`on_new_rows`].
//! [`index`], [`joins`], [`groups`], [`walk`] and [`spread`] build on a scan's estimate.

pub mod allow_list;
mod allowance;
pub mod average;
mod bounds;
mod clause;
mod constants;
mod day;
mod fields;
pub mod group_key;
pub mod groups;
pub mod index;
pub mod joins;
pub mod left_out;
mod like;
mod links;
mod new_rows;
mod observed;
mod on_fields;
mod on_new_rows;
mod on_specimens;
mod on_values;
mod partition_key;
pub mod scan;
pub mod serving;
pub mod spread;
mod table_size;
mod trial;
mod tried_set;
pub mod walk;
