//! Setting the rows of GROUP BY, DISTINCT, and a window that keeps only the first rows of each partition.

use monom_models::query::Op;

use super::costs::subplans;
use super::groups::{GroupedRows, num_groups};
use super::having::Grouping;
use super::query_level::QueryLevel;
use crate::estimate::groups::aggregate::Tested;
use crate::pg::nodes::tree;
use crate::pg::optimizer::{UpperRel, UpperStage, grouping};

/// A query with more grouping sets than this keeps PostgreSQL's estimate for all of them.
const MAX_GROUPING_SETS: usize = 32;
/// A number of groups within this factor of PostgreSQL's leaves the paths' costs as they are.
const MIN_GROUPS_CHANGE: f64 = 1.5;

/// Replaces the rows of an upper relation's paths, if we have an estimate for its stage.
pub fn set_rows(level: &mut QueryLevel, upper: UpperRel) {
    let (root, input_rows) = (level.root, upper.input_rows());
    // The first upper relation's input is the join of all the level's relations.
    if level.joined_rows.is_none() {
        level.joined_rows = Some(input_rows);
        subplans::charge_for_loops(root, upper.paths());
    }
    let learned = match upper.stage {
        _ if input_rows == 0.0 => None,
        UpperStage::Grouping => grouped_rows(level, input_rows),
        UpperStage::Window => window_rows(level, upper, input_rows).map(StageRows::without_having),
        UpperStage::Distinct if !grouping::is_aggregated(root) => {
            GroupedRows::new(&grouping::distinct_keys(root), input_rows)
                .learned_groups(level, None)
                .map(|groups| StageRows::without_having(groups.count))
        }
        UpperStage::Distinct | UpperStage::Other => None,
    };
    level.learned_stages.extend(learned.map(|_| upper.stage));
    match upper.stage {
        UpperStage::Grouping | UpperStage::Distinct => set_groups(level, upper, learned),
        UpperStage::Window => learned.into_iter().for_each(|it| upper.set_rows(it.rows)),
        UpperStage::Other if upper.is_final => {
            if level.has_fractional_paths {
                upper.paths().round_up_fractional_rows();
            }
            let factor = level.corrections.of_stage(root, upper.stage);
            if factor != 1.0 {
                upper.scale_rows(factor);
            }
        }
        UpperStage::Other => {}
    }
}

/// The groups that a stage forms, and those of them that it returns.
#[derive(Clone, Copy)]
struct StageRows {
    groups: f64,
    rows: f64,
}

impl StageRows {
    fn without_having(rows: f64) -> Self {
        Self { groups: rows, rows }
    }
}

/// Gives a GROUP BY or a DISTINCT its learned and corrected rows, and lets their number decide whether it hashes.
fn set_groups(level: &mut QueryLevel, upper: UpperRel, learned: Option<StageRows>) {
    let (root, factor) = (
        level.root,
        level.corrections.of_stage(level.root, upper.stage),
    );
    let Some(old_rows) = upper.rows().filter(|_| learned.is_some() || factor != 1.0) else {
        return;
    };
    let StageRows { groups, rows } = learned.unwrap_or(StageRows::without_having(old_rows));
    let max_rows = upper.input_rows() * grouping::grouping_sets(root).len().max(1) as f64;
    let rows = (rows.max(1.0) * factor).min(max_rows.max(rows));
    // Where HAVING filters the groups, an execution does not show which of the two estimates was wrong.
    let having = if upper.stage == UpperStage::Grouping {
        grouping::having_quals(root)
    } else {
        Vec::new()
    };
    let has_having = !having.is_empty();
    match has_having {
        false if (rows / old_rows).max(old_rows / rows) < MIN_GROUPS_CHANGE => {}
        false => upper.recost_for_groups(rows),
        // Each new path estimates HAVING again, which would run its stable functions.
        true if learned.is_some() && !having.into_iter().any(tree::calls_user_function) => {
            upper.recost_for_groups(groups.max(rows))
        }
        true => {}
    }
    upper.set_rows(rows);
}

/// Returns the groups, summed over the grouping sets. A set with no learned key gets PostgreSQL's estimate, and the
/// result is `None` if no set has one.
fn grouped_rows(level: &mut QueryLevel, rows: f64) -> Option<StageRows> {
    let (root, sets) = (level.root, grouping::grouping_sets(level.root));
    if sets.len() > MAX_GROUPING_SETS {
        return None;
    }
    let needs_sizes = root.parent().is_some() && !grouping::having_quals(root).is_empty();
    let inputs = sets.iter().map(|keys| GroupedRows {
        keys,
        rows,
        needs_sizes,
    });
    let learned: Vec<_> = inputs
        .clone()
        .map(|input| input.learned_groups(level, None))
        .collect();
    if learned.iter().all(Option::is_none) {
        return None;
    }
    let mut sum = StageRows::without_having(0.0);
    for (input, groups) in inputs.zip(&learned) {
        let having = grouping::having_quals(root).into_iter();
        let mut having: Vec<_> = having.map(|qual| root.with_estimated_value(qual)).collect();
        let (count, selectivity) = match groups {
            Some(groups) => (
                groups.count,
                Grouping { input, groups }.take_learned(level, &mut having),
            ),
            None => (grouping::estimate_num_groups(root, input.keys, rows), 1.0),
        };
        sum.groups += count;
        sum.rows += count * selectivity * grouping::having_selectivity(root, &having);
    }
    Some(sum)
}

/// Returns the rows that a window keeps under a run condition such as `row_number() <= k`: k for each partition.
fn window_rows(level: &mut QueryLevel, upper: UpperRel, rows: f64) -> Option<f64> {
    let (winref, max_rank) = upper.run_conditions().into_iter().find_map(|condition| {
        let compared = Tested::of(condition)?;
        let winref = grouping::ranking_winref(compared.operand)?;
        match compared.op {
            Op::Le => Some((winref, compared.number)),
            Op::Lt => Some((winref, compared.number - 1.0)),
            _ => None,
        }
    })?;
    let keys = grouping::window_partition_keys(level.root, winref);
    let partitions = num_groups(level, &keys, rows);
    level.max_window_rank = Some(max_rank.max(1.0));
    Some(rows.min(partitions * max_rank))
}
