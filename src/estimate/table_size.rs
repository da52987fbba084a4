//! A relation's rows before any filter, now and at training.

use super::partition::bounds::PartitionBounds;
use super::serving::ServingModel;
use crate::pg::optimizer::Rel;

/// The planner's own row count is kept when ours is within this fraction of it, so that the two agree where they can.
const SAME_SIZE: f64 = 0.02;

/// Returns the relation's current rows. A child keeps the planner's count, unless it is a partition that was never
/// analysed, or whose pages have grown by dead rows alone.
pub fn current_tuples(rel: Rel, serving: &ServingModel, bounds: &PartitionBounds) -> f64 {
    let (planners, class) = (rel.tuples().max(0.0), serving.layout.class);
    // The planner scales by pages, but a model that has seen every write knows better.
    let is_as_analysed = |learned: f64| {
        serving.change.fraction == 0.0 && (learned - class.tuples).abs() <= SAME_SIZE * learned
    };
    let ours = if !serving.is_child {
        serving.change.rows
    } else if class.is_partition && class.tuples < 0.0 {
        bounds.tuples(serving).unwrap_or(planners)
    } else if class.is_partition && bounds.tuples(serving).is_some_and(is_as_analysed) {
        class.tuples
    } else {
        planners
    };
    if (ours - planners).abs() <= SAME_SIZE * ours {
        planners
    } else {
        ours
    }
}

/// Returns the relation's rows at training. A child's were not recorded, so those of its last ANALYZE stand in.
pub fn trained_rows(serving: &ServingModel, bounds: &PartitionBounds, tuples: f64) -> f64 {
    let model_rows = serving.bound.rows();
    match serving.layout.class.tuples {
        _ if !serving.is_child => model_rows,
        analysed if analysed >= 0.0 => analysed,
        _ if bounds.is_new() => 0.0,
        _ => tuples * model_rows / serving.change.rows,
    }
}
