//! A relation's rows before any filter, now and at training.

use super::partition::bounds::PartitionBounds;
use super::serving::ServingModel;
use crate::pg::optimizer::Rel;

/// The planner's own size is kept when ours is this close, so that the two agree where they can.
const SAME_SIZE: f64 = 0.02;

pub fn current_tuples(rel: Rel, serving: &ServingModel, bounds: &PartitionBounds) -> f64 {
    let (planners, class) = (rel.tuples().max(0.0), serving.layout.class);
    let ours = if !serving.is_child {
        serving.change.rows
    } else if class.is_partition && class.tuples < 0.0 {
        bounds.tuples(serving).unwrap_or(planners)
    } else {
        planners
    };
    if (ours - planners).abs() <= SAME_SIZE * ours {
        planners
    } else {
        ours
    }
}

/// The relation's rows at training; for a part, whose size then is not kept, at its last ANALYZE.
pub fn trained_rows(serving: &ServingModel, bounds: &PartitionBounds, tuples: f64) -> f64 {
    let model_rows = serving.model().description.rows as f64;
    match serving.layout.class.tuples {
        _ if !serving.is_child => model_rows,
        analysed if analysed >= 0.0 => analysed,
        _ if bounds.is_new() => 0.0,
        _ => tuples * model_rows / serving.change.rows,
    }
}
