//! Writing the rows of GROUP BY, DISTINCT, and a window that keeps only its partitions' first rows.

use monom_models::query::Op;

use super::joins;
use super::query_level::QueryLevel;
use crate::estimate::groups::count::{Compared, Groups, compared_with_number};
use crate::estimate::groups::key::LearnedKey;
use crate::pg::nodes::{Expr, tree};
use crate::pg::optimizer::{UpperRel, UpperStage, grouping, subplans};

/// With more grouping sets than this, all keep PostgreSQL's estimate.
const MOST_GROUPING_SETS: usize = 32;

pub fn correct(level: &mut QueryLevel, upper: UpperRel) {
    let rows = upper.input_rows();
    if level.joined_rows.is_none() {
        level.joined_rows = Some(rows);
        // A loop that stops early repeats its scan less often than its rows say.
        if level.root.has_joins()
            && (level.root.tuple_fraction().is_none()
                || grouping::is_aggregated_or_distinct(level.root))
        {
            subplans::count_loops(level.root, upper.paths());
        }
    }
    let learned = match upper.stage {
        _ if rows == 0.0 => None,
        UpperStage::Grouping => grouped_rows(level, rows),
        UpperStage::Window => kept_by_window(level, upper, rows),
        UpperStage::Distinct if !grouping::is_aggregated(level.root) => {
            groups(level, &grouping::distinct_keys(level.root), rows).map(|groups| groups.count)
        }
        UpperStage::Distinct | UpperStage::Other => None,
    };
    if let Some(learned) = learned {
        upper.set_rows(learned);
        level.learned_stages.push(upper.stage);
    }
    if upper.is_final && level.has_fractional_paths {
        upper.paths().round_up_fractional_rows();
    }
}

/// The sum over the grouping sets. `None` unless one of them has a learned key.
fn grouped_rows(level: &mut QueryLevel, rows: f64) -> Option<f64> {
    let (root, sets) = (level.root, grouping::grouping_sets(level.root));
    (sets.len() <= MOST_GROUPING_SETS).then_some(())?;
    let learned: Vec<_> = sets.iter().map(|keys| groups(level, keys, rows)).collect();
    learned.iter().any(Option::is_some).then_some(())?;
    let having = grouping::having_quals(root);
    let passing = |(keys, learned): (&Vec<Expr>, Option<Groups>)| match learned {
        Some(groups) => groups.passing_having(root, &having),
        None => {
            grouping::estimate_num_groups(root, keys, rows)
                * grouping::having_selectivity(root, &having)
        }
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
        let window = grouping::window_call(operand)
            .filter(|call| call.is_ranking)?
            .window;
        matches!(op, Op::Le | Op::Lt)
            .then_some((window, if op == Op::Lt { number - 1.0 } else { number }))
    })?;
    let partitions = count_of_groups(
        level,
        &grouping::window_partition_keys(level.root, window),
        rows,
    );
    level.highest_rank = Some(kept.max(1.0));
    Some(rows.min(partitions * kept))
}

/// Ours if any key is learned, and else PostgreSQL's.
pub fn count_of_groups(level: &mut QueryLevel, keys: &[Expr], rows: f64) -> f64 {
    groups(level, keys, rows).map_or_else(
        || grouping::estimate_num_groups(level.root, keys, rows),
        |groups| groups.count,
    )
}

/// `None` unless a key is learned.
fn groups(level: &mut QueryLevel, keys: &[Expr], rows: f64) -> Option<Groups> {
    let root = level.root;
    let table_of = |level: &QueryLevel, key: Expr| {
        let vars = tree::vars(key)?;
        let rel = root
            .rel(vars.first()?.rti)
            .filter(|rel| !rel.is_dummy() && vars.iter().all(|var| var.rti == rel.rti()))?;
        level.position(rel)
    };
    let places: Vec<_> = keys.iter().map(|&key| table_of(level, key)).collect();
    places.iter().any(Option::is_some).then_some(())?;
    let is_joined = root
        .rels()
        .filter(|rel| rel.is_base_or_join())
        .nth(1)
        .is_some();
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
