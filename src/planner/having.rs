//! Estimating which groups pass HAVING, or a filter above a subquery that groups.
//!
//! Most conditions ask how many of a group's rows pass a filter: `max(a) > 5` holds if one row has `a > 5`, and
//! `count(a) >= 3` if three have `a IS NOT NULL`. So the groups are counted again with that filter.

use monom_models::query::Op;

use super::groups::{self, GroupedRows, Narrowed, sole_rel};
use super::query_level::QueryLevel;
use crate::estimate::groups::aggregate::{AggregateTest, SizeRange, Tested};
use crate::estimate::groups::count::Groups;
use crate::estimate::groups::sums;
use crate::pg::nodes::{Expr, tree};

/// Counting groups again takes about as long as grouping this many rows does.
const MIN_ROWS: f64 = 1000.0;

/// One grouping set of a query level, with its groups.
pub struct Grouping<'a, 'p> {
    pub input: GroupedRows<'a, 'p>,
    pub groups: &'a Groups,
}

impl<'p> Grouping<'_, 'p> {
    /// Returns the fraction of the groups that pass those of the `conditions` that are learned, and removes them.
    pub fn take_learned(&self, level: &mut QueryLevel<'p>, conditions: &mut Vec<Expr<'p>>) -> f64 {
        // Under a limit the passing groups decide how far an ordered scan runs, however few rows pass its filter.
        let is_worth_counting =
            self.input.rows >= MIN_ROWS || level.root.tuple_fraction().is_some();
        let mut tests = Vec::<(AggregateTest, Vec<Expr>)>::new();
        for &condition in conditions.iter() {
            if let Some(test) =
                AggregateTest::of(condition).filter(|test| is_worth_counting || test.is_on_size())
            {
                // The two ends of a range of counts are not independent.
                match tests
                    .iter_mut()
                    .find_map(|(known, sources)| known.absorb(&test).then_some(sources))
                {
                    Some(sources) => sources.push(condition),
                    None => tests.push((test, vec![condition])),
                }
            }
        }
        let mut selectivity = 1.0;
        for (test, sources) in tests {
            if let Some(fraction) = self.passing(level, test) {
                selectivity *= fraction.clamp(0.0, 1.0);
                conditions.retain(|condition| !sources.contains(condition));
            }
        }
        selectivity
    }

    fn passing(&self, level: &mut QueryLevel<'p>, test: AggregateTest<'p>) -> Option<f64> {
        match test {
            AggregateTest::Count { counted, sizes } => self.with_count(level, counted, sizes),
            AggregateTest::AnyRow(condition) => {
                self.with_count(level, Some(condition), SizeRange::NOT_EMPTY)
            }
            AggregateTest::AllRows(condition) => {
                let others = self.narrow(level, tree::negation(condition))?;
                // The difference of two counts is too noisy for a rare outcome, which independence puts a floor under.
                let by_chance = 1.0 - self.groups.fraction_left(others.selectivity)?;
                let without_others =
                    1.0 - self.with_rows(level, Some(&others), SizeRange::NOT_EMPTY)?;
                let with_any = self.with_count(level, Some(condition), SizeRange::NOT_EMPTY)?;
                Some(without_others.max(by_chance).min(with_any))
            }
            AggregateTest::Sum {
                tested:
                    Tested {
                        operand,
                        op,
                        number,
                    },
                is_mean,
            } => {
                let rel = sole_rel(level.root, operand)?;
                let root = level.root;
                let values =
                    sums::sampled_values(root, level.table_mut(rel)?.estimate(root)?, operand)?;
                let limit = |size: f64| if is_mean { number * size } else { number };
                let above = sums::fraction_above(
                    &values,
                    |size| self.groups.fraction_with_at_least(size),
                    limit,
                )?;
                Some(if matches!(op, Op::Gt | Op::Ge) {
                    above
                } else {
                    1.0 - above
                })
            }
        }
    }

    fn narrow(&self, level: &mut QueryLevel<'p>, condition: Expr<'p>) -> Option<Narrowed<'p>> {
        groups::narrow(
            level,
            sole_rel(level.root, condition)?,
            &mut vec![condition],
        )
    }

    /// Returns the fraction of the groups in which a number of rows within `sizes` pass a condition.
    fn with_count(
        &self,
        level: &mut QueryLevel<'p>,
        counted: Option<Expr<'p>>,
        sizes: SizeRange,
    ) -> Option<f64> {
        let narrowed = match counted {
            Some(condition) => Some(self.narrow(level, condition)?),
            None => None,
        };
        self.with_rows(level, narrowed.as_ref(), sizes)
    }

    fn with_rows(
        &self,
        level: &mut QueryLevel<'p>,
        narrowed: Option<&Narrowed<'p>>,
        sizes: SizeRange,
    ) -> Option<f64> {
        let table = narrowed.map(|it| &it.table);
        // A group that a left join fills with NULLs has one row, which passes no condition on the inner table.
        if let Some(matches) = level
            .joins
            .as_ref()
            .and_then(|joins| joins.matches_per_group(self.input.keys, table))
        {
            return sizes.fraction(|size| match table {
                None if size <= 1.0 => Some(1.0),
                _ => Some(sums::fraction_with_at_least(&matches, size)),
            });
        }
        let Some(narrowed) = narrowed else {
            return sizes.fraction(|size| self.groups.fraction_with_at_least(size));
        };
        if level.root.is_nullable(narrowed.table.scan.rel) {
            return None;
        }
        let with_any = self.input.learned_groups(level, Some(narrowed))?;
        let fraction = (with_any.count / self.groups.count).min(1.0);
        sizes.fraction(|size| Some(fraction * with_any.fraction_with_at_least(size)?))
    }
}
