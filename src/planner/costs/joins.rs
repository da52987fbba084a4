//! Making the costs of a join's paths agree with its rows.
//!
//! PostgreSQL costs a path by its clauses' selectivities and by the rows of one probe, and never by the join's rows.
//! The selectivities and the probe's rows are right for one pair of tables. They can be far off once a side is itself a
//! join, as when it repeats the commonest values of a key, and for a join that has a correction.

use pgrx::pg_sys::JoinType::{JOIN_ANTI, JOIN_INNER, JOIN_LEFT, JOIN_SEMI};

use crate::pg::optimizer::join_paths::{
    ClauseSelectivity, JoinCosting, MemoizedProbe, SavedPaths, ScaledProbe,
};
use crate::pg::optimizer::{IndexPath, Join, Path, RestrictInfo, grouping, rows};
use crate::planner::query_level::QueryLevel;

/// Paths are built again only for an error of this factor.
const MIN_ERROR: f64 = 2.0;
/// A probe's rows are most of what a nested loop costs, so a smaller error in them matters.
const MIN_PROBE_ERROR: f64 = 1.5;
/// The error must also amount to this fraction of what the join costs, and to more than building its paths does.
const MIN_COST_FRACTION: f64 = 0.1;
const MIN_COST: f64 = 20.0;
/// An inner side of this cost takes some milliseconds.
const MIN_REPEATED_COST: f64 = 1000.0;

/// Builds the paths for this pair of inputs again if they were costed for far more or fewer rows than the join has.
pub fn rebuild_if_miscosted<'p>(level: &mut QueryLevel<'p>, join: Join<'p, '_>) {
    let Some(cheapest) = join.paths().cheapest().filter(|_| join.can_rebuild_paths()) else {
        return;
    };
    let min_cost = (MIN_COST_FRACTION * cheapest.total_cost()).max(MIN_COST);
    let mut costing = match (join.join_type(), join.path_type) {
        (JOIN_INNER | JOIN_LEFT, _) => JoinCosting {
            selectivity: selectivity_of_pairs(join, level.corrections.of_pairs(join), min_cost),
            memoized: memoized_probes(join, min_cost),
            ..JoinCosting::default()
        },
        (_, JOIN_SEMI | JOIN_ANTI) => JoinCosting {
            selectivity: selectivity_of_outer_rows(join, min_cost),
            ..JoinCosting::default()
        },
        _ => return,
    };
    costing.materialises_inner = has_loop_over_one_estimated_row(join);
    let has_other_error =
        costing.selectivity.is_some() || !costing.memoized.is_empty() || costing.materialises_inner;
    // A nested loop that has lost may win once its rivals cost more, so every rebuilding needs the right probes.
    if has_other_error || join.probes().any(|probe| is_kept(join, probe)) {
        costing.scaled = undercosted_probes(level, join);
    }
    if has_other_error || costing.scaled.iter().any(|it| is_far_too_cheap(join, it)) {
        let earlier = level.saved_paths.get(&join.joinrel.relids());
        join.rebuild_paths(earlier.unwrap_or(&SavedPaths::default()), &costing);
    }
}

/// Keeps the join's paths, in case those of its next pair of inputs must be built again.
pub fn save_paths<'p>(level: &mut QueryLevel<'p>, join: Join<'p, '_>) {
    if join.can_rebuild_paths() {
        join.save_paths(level.saved_paths.entry(join.joinrel.relids()).or_default());
    }
}

/// Returns the clauses that decide which rows match, and have been estimated, each with its selectivity.
fn estimated_quals<'p>(join: Join<'p, '_>, is_for_semi_join: bool) -> Vec<(RestrictInfo<'p>, f64)> {
    let (relids, is_outer) = (
        join.joinrel.relids(),
        matches!(join.join_type(), JOIN_LEFT | JOIN_ANTI),
    );
    let quals = join
        .clauses()
        .filter(|clause| !(is_outer && clause.is_pushed_down(&relids)));
    quals
        .filter_map(|clause| Some((clause, clause.cached_selectivity(is_for_semi_join)?)))
        .collect()
}

/// Returns a higher selectivity for an equality, which makes a hash or merge join pay for the pairs of rows that it finds.
/// `correction` is the factor for those pairs. The selectivity is never lowered, since the join's rows may be too few.
fn selectivity_of_pairs<'p>(
    join: Join<'p, '_>,
    correction: f64,
    min_cost: f64,
) -> Option<ClauseSelectivity<'p>> {
    let (quals, pairs) = (
        estimated_quals(join, false),
        join.left.rows() * join.right.rows(),
    );
    let &(clause, selectivity) = quals.iter().find(|(clause, _)| clause.is_equality())?;
    let costed = pairs
        * quals
            .iter()
            .map(|(_, selectivity)| selectivity)
            .product::<f64>();
    // A left join's rows say nothing of its matches unless they are more than those of its preserved side.
    let is_known =
        join.join_type() == JOIN_INNER || join.joinrel.rows() > MIN_ERROR * join.left.rows();
    let factor = correction.max(if is_known {
        join.joinrel.rows() / costed
    } else {
        1.0
    });
    let unpaid_pairs =
        (factor - 1.0) * pairs * RestrictInfo::equalities_selectivity(join.clauses());
    let is_off = factor.is_finite()
        && factor > MIN_ERROR
        && rows::cost_of_returning(unpaid_pairs) > min_cost;
    is_off.then(|| ClauseSelectivity {
        clause,
        selectivity: (selectivity * factor).min(1.0),
        is_for_semi_join: false,
    })
}

/// Whether one of the join's paths is a nested loop over this probe.
fn is_kept(join: Join, probe: Path) -> bool {
    let paths = join.paths().complete().chain(join.paths().partial());
    let mut inners = paths.filter_map(|path| Some(path.join_inputs()?[1]));
    inners.any(|inner| inner == probe || inner.sole_input() == Some(probe))
}

/// Whether a nested loop has been kept that is far too cheap because of this probe.
fn is_far_too_cheap(join: Join, scaled: &ScaledProbe) -> bool {
    let run_cost = scaled.probe.total_cost() - scaled.probe.startup_cost();
    let unpaid = join.outer.rows() * run_cost * (scaled.cost_factor - 1.0);
    scaled.cost_factor > MIN_PROBE_ERROR && unpaid > MIN_COST && is_kept(join, scaled.probe)
}

/// Returns the probes that do more for each outer row than they are costed for.
fn undercosted_probes<'p, 'h>(
    level: &mut QueryLevel<'p>,
    join: Join<'p, 'h>,
) -> Vec<ScaledProbe<'h>> {
    if !matches!(join.path_type, JOIN_INNER | JOIN_LEFT) {
        return Vec::new();
    }
    let rows = join.joinrel.rows() / join.outer.rows();
    // A filter can hide from the join's rows how many entries the index finds.
    let mut by_entries = |probe: Path| {
        let skew = level
            .joins
            .as_mut()?
            .probe_skew(join, probe.param_info()?)?;
        let entries = IndexPath::all_of(probe)?.1 * join.inner.tuples();
        Some(entries * skew / entries.max(1.0))
    };
    let scaled = |probe: Path<'h>| ScaledProbe {
        probe,
        rows: rows.max(probe.rows()),
        cost_factor: (rows / probe.rows()).max(by_entries(probe).unwrap_or(1.0)),
    };
    join.probes()
        .map(scaled)
        .filter(|it| it.cost_factor > 1.0)
        .collect()
}

/// Whether a nested loop has been kept that is cheap only if its outer join has one row, since a second would run a
/// costly inner side again. Multiplying selectivities often gives less than one row where there are many.
fn has_loop_over_one_estimated_row(join: Join) -> bool {
    let is_fragile = |path: Path| {
        path.join_inputs().is_some_and(|[outer, inner]| {
            path.is_nest_loop()
                && outer.rows() <= 1.0
                && inner.total_cost() > MIN_REPEATED_COST
                && inner.is_costly_to_repeat()
                && inner.rel(join.root) == join.inner
        })
    };
    join.outer.rti() == 0 && join.outer.rows() <= 1.0 && join.paths().complete().any(is_fragile)
}

/// Returns the probes that a Memoize would make far cheaper than PostgreSQL expects. It takes a cache miss to fetch as
/// many rows as the average probe. But on a skewed key most rows come from the cache, since all misses together fetch
/// each inner row at most once.
fn memoized_probes<'h>(join: Join<'_, 'h>, min_cost: f64) -> Vec<MemoizedProbe<'h>> {
    let loops = join.outer.rows();
    let memoized = |probe: Path<'h>| {
        let rows = probe.rows().max(join.joinrel.rows() / loops);
        let run_cost = (probe.total_cost() - probe.startup_cost()) * rows / probe.rows();
        if rows < MIN_ERROR
            || loops * rows < MIN_ERROR * join.inner.rows()
            || loops * run_cost < min_cost
        {
            return None;
        }
        let misses = grouping::estimate_num_groups(join.root, &join.memoize_columns(probe)?, loops);
        let rows_per_miss = join.inner.rows() / misses;
        (rows > MIN_ERROR * rows_per_miss).then_some(MemoizedProbe {
            probe,
            rows,
            rows_per_miss,
        })
    };
    let probes = join
        .probes()
        .filter(|_| matches!(join.path_type, JOIN_INNER | JOIN_LEFT));
    probes.filter_map(memoized).collect()
}

/// Returns the selectivity that makes the nested loop of a semi or anti join pay for the outer rows without a match,
/// each of which reads all of the inner side.
fn selectivity_of_outer_rows<'p>(
    join: Join<'p, '_>,
    min_cost: f64,
) -> Option<ClauseSelectivity<'p>> {
    let quals = estimated_quals(join, true);
    let &(clause, selectivity) = quals.first()?;
    let costed: f64 = quals.iter().map(|(_, selectivity)| selectivity).product();
    let returned = (join.joinrel.rows() / join.outer.rows()).min(1.0);
    let matched = if join.path_type == JOIN_SEMI {
        returned
    } else {
        1.0 - returned
    };
    let unpaid_rows = (costed - matched) * join.outer.rows() * join.inner.rows();
    let is_off = 1.0 - matched > MIN_ERROR * (1.0 - costed)
        && rows::cost_of_returning(unpaid_rows) > min_cost;
    (is_off && join.paths().complete().any(Path::is_nest_loop)).then(|| ClauseSelectivity {
        clause,
        selectivity: selectivity * matched / costed,
        is_for_semi_join: true,
    })
}
