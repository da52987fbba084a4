//! Estimates the groups that some keys form among a query's rows, and how many of them pass HAVING.
//!
//! The keys are split into factors: the columns of one star of learned joins, those of each other table, and all that
//! are not learned. A factor's groups are counted on a sample, or by PostgreSQL. Factors are assumed to be independent.

use std::ops::Range;

use monom_models::query::Op;
use monom_models::summary::GroupProfile;
use pgrx::pg_sys::INT8OID;

use super::key::LearnedKey;
use crate::estimate::joins::JoinEstimates;
use crate::estimate::scan::ScanEstimate;
use crate::pg::catalog::{BtreeOrder, measure};
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::optimizer::{Root, grouping};

/// One row in this many is sampled, within the limits below, so that the work stays small beside the query's.
const ROWS_PER_SAMPLED_ROW: f64 = 16.0;
const MIN_SAMPLED: f64 = 512.0;
const MAX_SAMPLED: f64 = 4096.0;
/// A column with more distinct values than this fraction of the rows gains values as the table grows, as in ANALYZE.
const GROWING_DISTINCT_FRACTION: f64 = 0.1;

pub struct Groups {
    pub count: f64,
    rows: f64,
    /// The groups' sizes, if one sample shows all the keys.
    profile: Option<GroupProfile>,
}

impl Groups {
    /// Estimates the groups among `rows` rows of the query level's whole join. There must be a `learned` key.
    ///
    /// With several factors, the rows fall at random on the product of their counts. The result is at least the
    /// largest factor's count, and at most `rows`.
    pub fn new(
        root: Root,
        joins: Option<&mut JoinEstimates>,
        mut learned: Vec<LearnedKey<'_>>,
        others: &[Expr],
        rows: f64,
    ) -> Self {
        let sampled = (rows / ROWS_PER_SAMPLED_ROW).clamp(MIN_SAMPLED, MAX_SAMPLED) as usize;
        let is_joined = joins.is_some();
        let (mut factors, mut largest, mut combinations, mut profile) = (0, 1.0_f64, 1.0, None);
        let mut add_factor = |count: f64, sizes| {
            factors += 1;
            largest = largest.max(count);
            combinations *= count.max(1.0);
            profile = if factors == 1 { sizes } else { None };
        };
        if let Some(joins) = joins
            && let Some((profile, in_star)) = joins.take_group_profile(&mut learned, sampled)
        {
            let count = profile.groups_among(rows.min(profile.population()));
            add_factor(count.min(max_groups(&in_star)), Some(profile));
        }
        learned.sort_by_key(|key| key.table.scan.rel.rti());
        for keys in learned.chunk_by(|left, right| left.table.scan.rel == right.table.scan.rel) {
            let mut table_rows = keys[0].table.rows().max(1.0);
            if is_joined {
                // A join repeats some of the table's rows, and drops others.
                table_rows = occupied_bins(table_rows, rows);
            }
            let (count, profile) = Self::in_table(keys, table_rows, sampled);
            add_factor(count, profile);
        }
        if !others.is_empty() {
            add_factor(grouping::estimate_num_groups(root, others, rows), None);
        }
        let count = match factors {
            1 => largest.min(rows),
            _ => occupied_bins(combinations, rows).max(largest).min(rows),
        };
        Self {
            count,
            rows,
            profile,
        }
    }

    /// Estimates the groups among `rows` of the rows that pass one table's filters, from the model's sample. If no
    /// sample row passes, each row is assumed to be a group, up to [`max_groups`].
    fn in_table(keys: &[LearnedKey<'_>], rows: f64, sampled: usize) -> (f64, Option<GroupProfile>) {
        let ScanEstimate { scan, learned, .. } = keys[0].table;
        let (query, max) = (scan.query_within_bounds(learned), max_groups(keys));
        let columns: Vec<_> = keys.iter().map(|key| key.column).collect();
        let summary = scan.serving.model().summary();
        let population = scan.tuples * learned.selectivity;
        let Some(profile) = summary.group_profile(&query, &columns, population, sampled) else {
            return (rows.min(max), None);
        };
        let mut count = profile.groups_among(rows);
        // With one key and no filter on another column, the true total is known, so scale the sample's to it.
        let is_on_key = query.filters.iter().all(|it| it.column == columns[0]);
        if columns.len() == 1 && is_on_key && query.alternatives.is_empty() {
            count *= max / profile.groups_among(profile.population());
        }
        (count.min(max).min(rows), Some(profile))
    }

    /// Estimates the groups that pass HAVING. Comparisons of `count(*)` with a number are answered from the groups'
    /// sizes, if those are known. Everything else keeps PostgreSQL's selectivity.
    pub fn passing_having(&self, root: Root, having: &[Expr]) -> f64 {
        let Some(profile) = &self.profile else {
            return self.count * grouping::having_selectivity(root, having);
        };
        let (mut sizes, mut others) = (ANY_SIZE, Vec::new());
        for &qual in having {
            let compared = compared_with_number(qual);
            let on_count = compared.filter(|it| grouping::is_count_star(it.operand));
            match on_count.and_then(|it| restrict_sizes(&sizes, it.op, it.number)) {
                Some(restricted) => sizes = restricted,
                None => others.push(qual),
            }
        }
        let at_least = |size| profile.fraction_with_at_least(size, self.rows);
        let selectivity = (at_least(sizes.start) - at_least(sizes.end)).max(0.0);
        self.count * selectivity * grouping::having_selectivity(root, &others)
    }
}

const ANY_SIZE: Range<f64> = 1.0..f64::INFINITY;

/// Intersects a range of group sizes with `count(*) op number`. Returns `None` for `<>`, which is no range.
fn restrict_sizes(sizes: &Range<f64>, op: Op, number: f64) -> Option<Range<f64>> {
    let allowed = match op {
        Op::Gt => number + 1.0..f64::INFINITY,
        Op::Ge => number..f64::INFINITY,
        Op::Eq => number..number + 1.0,
        Op::Le => 1.0..number + 1.0,
        Op::Lt => 1.0..number,
        Op::Ne => return None,
    };
    Some(sizes.start.max(allowed.start)..sizes.end.min(allowed.end))
}

/// `operand op number`, for an integer operand such as `count(*)` or `row_number()`.
pub struct Compared<'p> {
    pub operand: Expr<'p>,
    pub op: Op,
    pub number: f64,
}

/// Recognises a comparison of an integer expression with a constant, which may be on either side.
pub fn compared_with_number(condition: Expr) -> Option<Compared> {
    let ExprKind::Binary(binary) = ExprKind::of(condition) else {
        return None;
    };
    let op = BtreeOrder::of(INT8OID)?.comparison(binary.operator)?.op;
    let (operand, op, value) = match binary.right.constant() {
        Some(value) => (binary.left, op, value),
        None => (binary.right, op.commuted(), binary.left.constant()?),
    };
    let number = measure::of(value?)?.number;
    Some(Compared {
        operand,
        op,
        number,
    })
}

/// Returns an upper bound on the groups: the product of each key's distinct values within its own filter.
fn max_groups(keys: &[LearnedKey<'_>]) -> f64 {
    let distinct = |LearnedKey { table, column }: &LearnedKey<'_>| {
        let serving = &table.scan.serving;
        let query = table.scan.query_within_bounds(&table.learned);
        let summary = serving.model().summary();
        let distinct = summary.max_distinct(&query, *column).max(1.0);
        match distinct > GROWING_DISTINCT_FRACTION * summary.rows() as f64 {
            true => distinct * serving.change.rows / summary.rows() as f64,
            false => distinct,
        }
    };
    keys.iter().map(distinct).product()
}

/// Returns the expected number of non-empty bins, if each ball falls in a random one: bins (1 - exp(-balls / bins)).
fn occupied_bins(bins: f64, balls: f64) -> f64 {
    -bins * (-balls / bins).exp_m1()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimate::clause::logic::tests::{OPS, holds};

    #[test]
    fn two_having_quals_leave_the_sizes_that_pass_both() {
        let ops = OPS.into_iter().filter(|&op| op != Op::Ne);
        let quals: Vec<_> = ops
            .flat_map(|op| [-1.0, 0.0, 1.0, 3.0, 5.0].map(|number| (op, number)))
            .collect();
        for &(op, number) in &quals {
            let first = restrict_sizes(&ANY_SIZE, op, number).unwrap();
            for &(other_op, other) in &quals {
                let both = restrict_sizes(&first, other_op, other).unwrap();
                assert!(both.start >= 1.0, "no group is empty");
                for size in (1..8).map(f64::from) {
                    let passes = holds(size, op, number) && holds(size, other_op, other);
                    assert_eq!(
                        both.contains(&size),
                        passes,
                        "{size} {op:?} {number}, {other_op:?} {other}"
                    );
                }
            }
        }
        assert_eq!(restrict_sizes(&ANY_SIZE, Op::Ne, 2.0), None);
    }

    #[test]
    fn occupied_bins_tend_to_the_fewer_of_bins_and_balls() {
        assert!((occupied_bins(1e18, 1000.0) - 1000.0).abs() < 1e-6);
        assert!((occupied_bins(10.0, 1e6) - 10.0).abs() < 1e-6);
        assert_eq!(occupied_bins(1000.0, 1000.0).round(), 632.0);
    }
}
