//! Correcting a column's `n_distinct`, from which PostgreSQL costs repeated index probes, hash buckets and Memoize,
//! and estimates whatever is not learned.

use std::cell::Cell;

use super::groups::num_groups;
use super::query_level::{self, QueryLevel, with_level};
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::{StatsOverride, distinct};
use crate::pg::nodes::{Expr, tree};
use crate::pg::optimizer::{Arm, RangeTblEntry, Rel, Root, grouping, subquery};

/// ANALYZE's `n_distinct` stands unless training counted this many times more values.
const MIN_UNDERCOUNT: f64 = 1.25;
/// Looking up a subquery's column leads PostgreSQL to look up those below it. We answer to this depth.
const MAX_DEPTH: u32 = 8;
/// The most nested lookups that we answer for one outermost lookup.
const MAX_LOOKUPS: u32 = 256;

thread_local! {
    static DEPTH: Cell<u32> = const { Cell::new(0) };
    static LOOKUPS: Cell<u32> = const { Cell::new(0) };
}

/// Counts a lookup of a subquery's column in `DEPTH` while it is under way.
struct Lookup;

impl Lookup {
    fn begin() -> Option<Self> {
        let depth = DEPTH.get();
        let lookups = if depth == 0 { 0 } else { LOOKUPS.get() };
        (depth < MAX_DEPTH && lookups < MAX_LOOKUPS).then(|| {
            DEPTH.set(depth + 1);
            LOOKUPS.set(lookups + 1);
            Self
        })
    }
}

impl Drop for Lookup {
    fn drop(&mut self) {
        DEPTH.set(DEPTH.get() - 1);
    }
}

/// Returns better statistics than PostgreSQL's for a column of a table or a subquery, if we have any.
pub fn stats_override(root: Root, rte: RangeTblEntry, attnum: i16) -> Option<StatsOverride> {
    if !query_level::any_exists() {
        return None;
    }
    let compute = |rel: Rel, serving: &ServingModel| of_table(root, rel, serving, attnum);
    query_level::cached_stats(root, rte, attnum, compute)
        .or_else(|| of_subquery(root, subquery::find_by_rte(root, rte)?, attnum))
}

/// Returns training's count of a column's values if it is well above ANALYZE's, which reads too few rows to see many
/// rare values. A lower count is not passed on, since the column may have gained values since training.
fn of_table(root: Root, rel: Rel, serving: &ServingModel, attnum: i16) -> Option<StatsOverride> {
    let (relation, column) = (serving.layout.relation, serving.layout.column(attnum)?);
    let analysed = match distinct::analysed_n_distinct(relation, attnum)? {
        fraction @ ..0.0 => -fraction * rel.tuples(),
        count => count,
    };
    let distinct = (serving.value_counts(column).distinct_values() as f64).min(rel.tuples());
    let is_better =
        distinct > MIN_UNDERCOUNT * analysed && !distinct::is_set_by_user(relation, attnum);
    (is_better && !serving.change.is_stale() && serving.is_visible(root, rel, 1 << column, &[]))
        .then_some(StatsOverride::Corrected { relation, distinct })
}

/// Returns an `n_distinct` where PostgreSQL has none: for a column of a set operation, of a grouped subquery, or
/// (before version 17) of a CTE. Arms are assumed to share their values, so it is the largest arm's, plus one for each
/// different constant.
fn of_subquery(root: Root, rel: Rel, attnum: i16) -> Option<StatsOverride> {
    let _lookup = Lookup::begin()?;
    let arms = subquery::arms(root, rel, attnum);
    let is_plain =
        |arm: &Arm| arm.output.var().is_some() && !grouping::is_aggregated_or_distinct(arm.root);
    if !arms
        .iter()
        .any(|arm| query_level::has_replaced_rows(arm.root))
        || (subquery::has_postgres_statistics(root, rel) && arms.iter().all(is_plain))
    {
        return None;
    }
    let (mut constants, mut largest) = (Vec::<Expr>::new(), 0.0f64);
    for arm in arms {
        if arm.output.constant().is_none() {
            largest = largest.max(n_distinct_in_arm(arm)?.min(arm.rows));
        } else if !constants.iter().any(|known| known.equals(arm.output)) {
            constants.push(arm.output);
        }
    }
    let n_distinct = largest + constants.len() as f64;
    Some(StatsOverride::OnlyDistinct(n_distinct.round().max(1.0)))
}

/// Returns the distinct values of one arm's output, or `None` for an aggregate, of whose values nothing is known.
fn n_distinct_in_arm(arm: Arm) -> Option<f64> {
    if !arm.is_flattened
        && let Some(ours) = with_level(arm.root, |level| n_distinct_in_level(level, arm.output))
    {
        return ours;
    }
    tree::vars(arm.output).map(|_| grouping::estimate_num_groups(arm.root, &[arm.output], arm.rows))
}

/// Counts the groups that one of a planned level's outputs forms in its joined rows, and caches the result.
fn n_distinct_in_level<'p>(level: &mut QueryLevel<'p>, output: Expr<'p>) -> Option<f64> {
    let mut cached = level.n_distinct_by_output.iter();
    if let Some(&(_, n_distinct)) = cached.find(|(known, _)| known.equals(output)) {
        return Some(n_distinct);
    }
    let (root, rows) = (level.root, level.joined_rows?);
    let n_distinct = match grouping::ranking_winref(output) {
        // A rank goes as high as its window's partitions are large.
        Some(winref) if !grouping::is_aggregated(root) => {
            let size =
                rows / num_groups(level, &grouping::window_partition_keys(root, winref), rows);
            level
                .max_window_rank
                .map_or(size, |max_rank| size.min(max_rank))
        }
        _ => tree::vars(output).map(|_| num_groups(level, &[output], rows))?,
    };
    level.n_distinct_by_output.push((output, n_distinct));
    Some(n_distinct)
}
