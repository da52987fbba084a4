//! Adapting learned joins to a new model of one of their tables, without reading a row.

use monom_models::join::JoinModel;
use monom_models::query::{DictionaryPosition, NULL_RANK, Rank, gap_rank, is_gap, value_rank};
use monom_models::summary::{Marginal, Reranking};
use monom_models::table::TableModel;

use super::learned_operands;
use crate::catalog::Table;
use crate::database::Database;
use crate::error::{Error, Result};
use crate::scan::{LocatedValue, locate_values};

/// Adapts `joins` to the `new` model of `table`, which has this `position` among their tables. They were learned on
/// `known_fraction` of its current rows. Returns false if the two models' columns, or their sort orders, differ.
pub fn carry_over_joins(
    database: &dyn Database,
    joins: &mut JoinModel,
    (table, position): (u32, usize),
    [old, new]: [&TableModel; 2],
    known_fraction: f64,
) -> Result<bool> {
    let operands = learned_operands(database, &Table::describe(database, table)?, new)?;
    let Some(operands) = operands.filter(|_| old.description.columns == new.description.columns)
    else {
        return Ok(false);
    };
    let mut rerankings = Vec::new();
    let learned = joins.counted_summary(position, old.summary());
    for (column, counts) in learned.marginals().iter().enumerate() {
        let values: Vec<_> = old.dictionaries()[column].iter().collect();
        let rank = |located: LocatedValue| match located.position {
            DictionaryPosition::Value(index) => value_rank(index),
            DictionaryPosition::Gap { index, .. } => gap_rank(index),
        };
        let dictionary = &new.dictionaries()[column];
        let located = locate_values(database, &operands[column], dictionary, &values)?;
        let ranks: Vec<_> = located.into_iter().map(rank).collect();
        if !ranks.is_sorted() {
            return Ok(false);
        }
        let current = &new.summary().marginals()[column];
        let recounted = current.with_counts(&recount(counts, &ranks, current));
        let reranking = recounted.and_then(|recounted| Reranking::new(counts.clone(), recounted));
        rerankings.push(reranking.map_err(Error::internal)?);
    }
    let summaries = [old.summary(), new.summary()];
    joins
        .carry_over(position, summaries, &rerankings, known_fraction)
        .map_err(Error::internal)?;
    Ok(true)
}

/// Returns the `old` rows counted by their rank in the `current` dictionary, given the `ranks` there of the old
/// dictionary's values. An old gap's rows are spread between its two values in proportion to the current rows.
fn recount(old: &Marginal, ranks: &[Rank], current: &Marginal) -> Vec<u32> {
    let mut counts = vec![0; current.ranks().into()];
    counts[usize::from(NULL_RANK)] = old.count(NULL_RANK) as u32;
    for (index, &rank) in ranks.iter().enumerate() {
        counts[usize::from(rank)] += old.count(value_rank(index)) as u32;
    }
    for index in 0..=ranks.len() {
        let first = index
            .checked_sub(1)
            .map_or(gap_rank(0), |before| ranks[before] | 1);
        let end = ranks
            .get(index)
            .map_or(current.ranks(), |&next| next + Rank::from(is_gap(next)));
        let (rows, all) = (old.count(gap_rank(index)), current.rows_within(first..end));
        let before = |rank: Rank| match all {
            0 => rows * u64::from(rank > first),
            _ => rows * current.rows_within(first..rank) / all,
        };
        for rank in first..end {
            counts[usize::from(rank)] += (before(rank + 1) - before(rank)) as u32;
        }
    }
    counts
}
