//! What the planner does with the estimates: paths, costs, generic plans, and what `monom_explain` shows.

mod budget;
mod costs;
mod explain;
mod generated;
mod generic_plans;
mod ordered_scans;
mod scans;
mod unusual_queries;
