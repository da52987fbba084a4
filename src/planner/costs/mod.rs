//! Costs that do not follow from rows alone: of joins, of scans that stop early, of subplans in a loop, and of generic plans.

pub mod generic_plan;
pub mod joins;
pub mod plan_cache;
pub mod startup;
pub mod subplans;
