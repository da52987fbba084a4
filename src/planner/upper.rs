//! Writing the rows of GROUP BY, DISTINCT, and a window that keeps only its partitions' first rows.

use monom_models::query::Op;

use super::joins;
use super::query_level::QueryLevel;
use crate::estimate::groups::count::{Compared, Groups, compared_with_number};
use crate::estimate::groups::key::LearnedKey;
use crate::pg::nodes::expr::Expr;
use crate::pg::optimizer::subplans;
use crate::pg::optimizer::upper::{Step, UpperRel};

/// With more grouping sets than this, all keep PostgreSQL's estimate.
const MOST_GROUPING_SETS: usize = 32;

pub fn correct(level: &mut QueryLevel, upper: UpperRel) {
    let rows = upper.input_rows();
    if level.joined_rows.is_none() {
        level.joined_rows = Some(rows);
        // A loop that stops early repeats its scan less often than its rows say.
        if level.root.has_joins() && (level.root.demand().is_none() || level.root.merges_rows()) {
            subplans::count_loops(level.root, upper.output);
        }
    }
    let learned = match upper.step {
        _ if rows == 0.0 => None,
        Step::Grouping => grouped_rows(level, rows),
        Step::Window => kept_by_window(level, upper, rows),
        Step::Distinct if !level.root.is_aggregated() => {
            groups(level, &level.root.distinct_keys(), rows).map(|groups| groups.count)
        }
        Step::Distinct | Step::Other => None,
    };
    if let Some(learned) = learned {
        upper.set_rows(learned);
        level.learned_steps.push(upper.step);
    }
    if upper.is_final && level.has_fractional_paths {
        upper.output.round_up_fractional_paths();
    }
}

/// The sum over the grouping sets. `None` unless one of them has a learned key.
fn grouped_rows(level: &mut QueryLevel, rows: f64) -> Option<f64> {
    let (root, sets) = (level.root, level.root.grouping_sets());
    (sets.len() <= MOST_GROUPING_SETS).then_some(())?;
    let learned: Vec<_> = sets.iter().map(|keys| groups(level, keys, rows)).collect();
    learned.iter().any(Option::is_some).then_some(())?;
    let having = root.having();
    let passing = |(keys, learned): (&Vec<Expr>, Option<Groups>)| match learned {
        Some(groups) => groups.passing(root, &having),
        None => root.postgres_groups(keys, rows) * root.having_selectivity(&having),
    };
    Some(sets.iter().zip(learned).map(passing).sum())
}

/// For `row_number() <= k` and its like: the first k rows of each partition.
fn kept_by_window(level: &mut QueryLevel, upper: UpperRel, rows: f64) -> Option<f64> {
    let (window, kept) = upper.run_conditions().into_iter().find_map(|condition| {
        let Compared {
            operand,
            op,
            number,
        } = compared_with_number(condition)?;
        let window = operand.window_call().filter(|call| call.is_ranking)?.window;
        matches!(op, Op::Le | Op::Lt)
            .then_some((window, if op == Op::Lt { number - 1.0 } else { number }))
    })?;
    let partitions = count_of_groups(level, &level.root.partition_keys(window), rows);
    level.highest_rank = Some(kept.max(1.0));
    Some(rows.min(partitions * kept))
}

/// Ours if any key is learned, and else PostgreSQL's.
pub fn count_of_groups(level: &mut QueryLevel, keys: &[Expr], rows: f64) -> f64 {
    groups(level, keys, rows).map_or_else(
        || level.root.postgres_groups(keys, rows),
        |groups| groups.count,
    )
}

/// `None` unless a key is learned.
fn groups(level: &mut QueryLevel, keys: &[Expr], rows: f64) -> Option<Groups> {
    let root = level.root;
    let table_of = |level: &QueryLevel, key: Expr| {
        let vars = key.vars()?;
        let rel = root
            .rel(vars.first()?.rel)
            .filter(|rel| !rel.is_dummy() && vars.iter().all(|var| var.rel == rel.number()))?;
        level.position(rel)
    };
    let places: Vec<_> = keys.iter().map(|&key| table_of(level, key)).collect();
    places.iter().any(Option::is_some).then_some(())?;
    let is_joined = root.rels().filter(|rel| rel.is_top()).nth(1).is_some();
    if is_joined {
        joins::estimates(level);
    }
    // A parent has only the sum of its children so far.
    places
        .iter()
        .flatten()
        .for_each(|&at| _ = level.tables[at].estimate(root));
    let (mut learned, mut others) = (Vec::new(), Vec::new());
    for (&key, place) in keys.iter().zip(places) {
        // The groups of new rows are not known.
        let table = place
            .and_then(|at| level.tables[at].estimated())
            .filter(|table| !table.scan.serving.change.is_stale());
        match table.and_then(|table| LearnedKey::new(root, table, key)) {
            Some(learned_key) => learned.push(learned_key),
            None => others.push(key),
        }
    }
    let joins = level.joins.as_deref_mut().filter(|_| is_joined);
    (!learned.is_empty()).then(|| Groups::new(root, joins, learned, &others, rows))
}
