//! Telling PostgreSQL a column's distinct values, from which it costs repeated index probes, hash
//! buckets and Memoize, and estimates whatever is not learned.

use std::cell::Cell;

use super::query_level;
use super::query_level::{QueryLevel, with_level};
use super::upper::count_of_groups;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::{StatsOverride, distinct};
use crate::pg::nodes::{Expr, Var, tree};
use crate::pg::optimizer::{Arm, Rel, Root, grouping, subquery};

/// ANALYZE's figure stands unless training counted this many times more.
const UNDERCOUNT: f64 = 1.25;

/// One subquery's column leads PostgreSQL to ask about those beneath it. They are followed this far,
/// and this many in all.
const DEEPEST: u32 = 8;
const MOST_LOOKUPS: u32 = 256;

thread_local! {
    static DEPTH: Cell<u32> = const { Cell::new(0) };
    static LOOKUPS: Cell<u32> = const { Cell::new(0) };
}

/// A lookup of a subquery's column that is under way.
struct Lookup;

impl Lookup {
    fn begin() -> Option<Self> {
        let depth = DEPTH.get();
        let before = if depth == 0 { 0 } else { LOOKUPS.get() };
        (depth < DEEPEST && before < MOST_LOOKUPS).then(|| {
            DEPTH.set(depth + 1);
            LOOKUPS.set(before + 1);
            Self
        })
    }
}

impl Drop for Lookup {
    fn drop(&mut self) {
        DEPTH.set(DEPTH.get() - 1);
    }
}

/// ANALYZE reads too few rows to see many rare values, and training reads them all. A lower count is
/// not passed on, since the column may have gained values since.
pub fn of_table(
    root: Root,
    rel: Rel,
    serving: &ServingModel,
    number: i16,
) -> Option<StatsOverride> {
    let (relation, column) = (serving.layout.relation, serving.layout.column(number)?);
    let analysed = distinct::analysed_n_distinct(relation, number)?;
    let analysed = if analysed < 0.0 {
        -analysed * rel.tuples()
    } else {
        analysed
    };
    let distinct = (serving.value_counts(column).distinct_values() as f64).min(rel.tuples());
    let is_better = distinct > UNDERCOUNT * analysed && !distinct::is_set_by_user(relation, number);
    (is_better && !serving.change.is_stale() && serving.is_visible(root, rel, 1 << column, &[]))
        .then_some(StatsOverride::Corrected { relation, distinct })
}

/// PostgreSQL has no statistics for a column of a set operation, of a subquery that merges rows, or
/// (before version 17) of a CTE. Arms are taken to share their values, but for constants.
pub fn of_subquery(root: Root, rel: Rel, number: i16) -> Option<StatsOverride> {
    let _lookup = Lookup::begin()?;
    let arms = subquery::arms(
        root,
        Var {
            rti: rel.rti(),
            attnum: number,
        },
    );
    let is_plain =
        |arm: &Arm| arm.output.var().is_some() && !grouping::is_aggregated_or_distinct(arm.root);
    if !arms.iter().any(|arm| query_level::is_learned(arm.root))
        || (subquery::has_postgres_statistics(root, rel) && arms.iter().all(is_plain))
    {
        return None;
    }
    let (mut constants, mut most) = (Vec::<Expr>::new(), 0.0f64);
    for arm in arms {
        if arm.output.constant().is_none() {
            most = most.max(in_arm(arm)?.min(arm.rows));
        } else if !constants.iter().any(|known| known.equals(arm.output)) {
            constants.push(arm.output);
        }
    }
    Some(StatsOverride::OnlyDistinct(
        (most + constants.len() as f64).round().max(1.0),
    ))
}

/// `None` for an aggregate, of whose values nothing is known.
fn in_arm<'p>(arm: Arm<'p>) -> Option<f64> {
    let by_postgres = || {
        tree::vars(arm.output)
            .map(|_| grouping::estimate_num_groups(arm.root, &[arm.output], arm.rows))
    };
    if arm.is_flattened {
        return by_postgres();
    }
    with_level(arm.root, |level| in_level(level, arm.output)).unwrap_or_else(by_postgres)
}

fn in_level<'p>(level: &mut QueryLevel<'p>, output: Expr<'p>) -> Option<f64> {
    if let Some(known) = level
        .output_values
        .iter()
        .find(|known| known.output.equals(output))
    {
        return Some(known.values);
    }
    let rows = level.joined_rows?;
    let values = match grouping::window_call(output)
        .filter(|call| call.is_ranking && !grouping::is_aggregated(level.root))
    {
        // A rank goes as high as its partitions are large.
        Some(call) => {
            let size = rows
                / count_of_groups(
                    level,
                    &grouping::window_partition_keys(level.root, call.window),
                    rows,
                );
            level.highest_rank.map_or(size, |highest| size.min(highest))
        }
        None => tree::vars(output).map(|_| count_of_groups(level, &[output], rows))?,
    };
    level
        .output_values
        .push(query_level::OutputValues { output, values });
    Some(values)
}
