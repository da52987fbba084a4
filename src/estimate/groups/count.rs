//! The groups that some keys form among a query's rows, and the share of them that passes HAVING.
//!
//! The keys fall into factors: the columns of one star of learned joins, those of each other table,
//! and all that is not learned. Each factor's groups are counted on a sample, or by PostgreSQL, and the
//! factors are taken to be independent.

use monom_models::query::Op;
use monom_models::summary::GroupProfile;
use pgrx::pg_sys;

use super::key::LearnedKey;
use crate::estimate::joins::JoinEstimates;
use crate::estimate::scan::ScanEstimate;
use crate::pg::catalog::{BtreeOrder, measure};
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::optimizer::{Root, grouping};

/// One row in this many is sampled, within the limits below, so that the work stays small beside the query's.
const ROWS_PER_SAMPLED_ROW: f64 = 16.0;
const FEWEST_SAMPLED_ROWS: f64 = 512.0;
const MOST_SAMPLED_ROWS: f64 = 4096.0;

pub struct Groups {
    pub count: f64,
    rows: f64,
    /// If one sample shows all the keys.
    profile: Option<GroupProfile>,
}

impl Groups {
    /// The groups among `rows` rows of the level's whole join. There must be a `learned` key.
    pub fn new(
        root: Root,
        joins: Option<&mut JoinEstimates>,
        mut learned: Vec<LearnedKey<'_>>,
        others: &[Expr],
        rows: f64,
    ) -> Self {
        let sampled =
            (rows / ROWS_PER_SAMPLED_ROW).clamp(FEWEST_SAMPLED_ROWS, MOST_SAMPLED_ROWS) as usize;
        let is_joined = joins.is_some();
        let mut factors = Vec::new();
        if let Some((profile, in_star)) =
            joins.and_then(|joins| joins.take_group_profile(&mut learned, sampled))
        {
            let count = profile
                .groups_among(rows.min(profile.population()))
                .min(most_groups(&in_star));
            factors.push(Self {
                count,
                rows,
                profile: Some(profile),
            });
        }
        learned.sort_by_key(|key| key.table.scan.rel.rti());
        for keys in learned.chunk_by(|left, right| left.table.scan.rel == right.table.scan.rel) {
            let passing = keys[0].table.rows().max(1.0);
            let reached = if is_joined {
                occupied(passing, rows)
            } else {
                passing
            };
            factors.push(Self::of_table(keys, reached, sampled));
        }
        if !others.is_empty() {
            factors.push(Self {
                count: grouping::estimate_num_groups(root, others, rows),
                rows,
                profile: None,
            });
        }
        let largest = factors
            .iter()
            .map(|factor| factor.count)
            .fold(1.0, f64::max);
        let combinations: f64 = factors.iter().map(|factor| factor.count.max(1.0)).product();
        match factors.pop().filter(|_| factors.is_empty()) {
            Some(only) => Self {
                count: largest.min(rows),
                rows,
                ..only
            },
            None => Self {
                count: occupied(combinations, rows).max(largest).min(rows),
                rows,
                profile: None,
            },
        }
    }

    /// The groups among `rows` of those that pass one table's filters.
    fn of_table(keys: &[LearnedKey<'_>], rows: f64, sampled: usize) -> Self {
        let ScanEstimate { scan, learned, .. } = keys[0].table;
        let (query, most) = (scan.query_within_bounds(learned), most_groups(keys));
        let columns: Vec<_> = keys.iter().map(|key| key.column).collect();
        let profile = scan.serving.model().summary().group_profile(
            &query,
            &columns,
            scan.tuples * learned.selectivity,
            sampled,
        );
        let count = profile.as_ref().map_or(rows, |profile| {
            // Where nothing else is filtered, one column's values are known.
            let is_known = query.alternatives.is_empty()
                && columns.len() == 1
                && query
                    .filters
                    .iter()
                    .all(|filter| filter.column == columns[0]);
            let correction = if is_known {
                most / profile.groups_among(profile.population())
            } else {
                1.0
            };
            profile.groups_among(rows) * correction
        });
        Self {
            count: count.min(most).min(rows),
            rows,
            profile,
        }
    }

    /// Those that pass HAVING. Of its conditions, those that compare `count(*)` with a number are learned.
    pub fn passing_having(&self, root: Root, having: &[Expr]) -> f64 {
        let Some(profile) = &self.profile else {
            return self.count * grouping::having_selectivity(root, having);
        };
        let (mut least, mut past, mut others) = (1.0f64, f64::INFINITY, Vec::new());
        for &condition in having {
            match compared_with_number(condition)
                .filter(|compared| grouping::is_count_star(compared.operand))
            {
                Some(Compared {
                    op: Op::Gt, number, ..
                }) => least = least.max(number + 1.0),
                Some(Compared {
                    op: Op::Ge, number, ..
                }) => least = least.max(number),
                Some(Compared {
                    op: Op::Lt, number, ..
                }) => past = past.min(number),
                Some(Compared {
                    op: Op::Le, number, ..
                }) => past = past.min(number + 1.0),
                Some(Compared {
                    op: Op::Eq, number, ..
                }) => (least, past) = (least.max(number), past.min(number + 1.0)),
                _ => others.push(condition),
            }
        }
        let at_least = |size: f64| profile.fraction_with_at_least(size, self.rows);
        self.count
            * (at_least(least) - at_least(past)).max(0.0)
            * grouping::having_selectivity(root, &others)
    }
}

/// `operand op number`, for an operand of type bigint.
pub struct Compared<'p> {
    pub operand: Expr<'p>,
    pub op: Op,
    pub number: f64,
}

pub fn compared_with_number(condition: Expr) -> Option<Compared> {
    let ExprKind::Binary(binary) = ExprKind::of(condition) else {
        return None;
    };
    let op = BtreeOrder::of(pg_sys::INT8OID)?
        .comparison(binary.operator)?
        .op;
    let (operand, op, value) = match binary.right.constant() {
        Some(value) => (binary.left, op, value),
        None => (binary.right, op.commuted(), binary.left.constant()?),
    };
    Some(Compared {
        operand,
        op,
        number: measure::of(value?)?.number,
    })
}

/// The product of each column's values within its own filter, grown as its table has.
fn most_groups(keys: &[LearnedKey<'_>]) -> f64 {
    let values = |LearnedKey { table, column }: &LearnedKey<'_>| {
        let serving = &table.scan.serving;
        let summary = serving.model().summary();
        let values = summary
            .max_distinct(&table.scan.query_within_bounds(&table.learned), *column)
            .max(1.0);
        let is_like_a_key = values > 0.1 * summary.rows() as f64;
        if is_like_a_key {
            values * serving.change.rows / summary.rows() as f64
        } else {
            values
        }
    };
    keys.iter().map(values).product()
}

/// How many of some equally likely `bins` get any of so many `balls`.
fn occupied(bins: f64, balls: f64) -> f64 {
    -bins * (-balls / bins).exp_m1()
}
