//! Fitting learned joins to a new model of one of their tables, with no row read.

use monom_models::join::JoinModel;
use monom_models::query::{NULL_RANK, Place, Rank, gap_rank, is_gap, value_rank};
use monom_models::summary::{Marginal, Reranking};
use monom_models::table::TableModel;

use super::learned;
use crate::catalog::Table;
use crate::database::Database;
use crate::error::{Error, Result};
use crate::scan::{Placed, place};

/// Changes `joins` to go with the `new` model of `table`, which has this `position` in them. They were
/// learned on `known_share` of its rows. Gives false if the two models' columns differ.
pub fn carry(
    database: &dyn Database,
    joins: &mut JoinModel,
    (table, position): (u32, usize),
    [old, new]: [&TableModel; 2],
    known_share: f64,
) -> Result<bool> {
    let operands = learned::operands(database, &Table::describe(database, table)?, new)?;
    let Some(operands) = operands.filter(|_| old.description.columns == new.description.columns)
    else {
        return Ok(false);
    };
    let mut rerankings = Vec::new();
    for (column, counts) in joins
        .summary_of(position, old.summary())
        .marginals()
        .iter()
        .enumerate()
    {
        let values: Vec<_> = old.dictionaries()[column].iter().collect();
        let rank = |placed: Placed| match placed.place {
            Place::Value(index) => value_rank(index),
            Place::Gap { index, .. } => gap_rank(index),
        };
        let placed = place(
            database,
            &operands[column],
            &new.dictionaries()[column],
            &values,
        )?;
        let ranks: Vec<_> = placed.into_iter().map(rank).collect();
        if !ranks.is_sorted() {
            return Ok(false);
        }
        let present = &new.summary().marginals()[column];
        let moved = present.with_counts(&moved(counts, &ranks, present));
        let reranking = moved.and_then(|moved| Reranking::new(counts.clone(), moved));
        rerankings.push(reranking.map_err(Error::internal)?);
    }
    let summaries = [old.summary(), new.summary()];
    joins
        .carry(position, summaries, &rerankings, known_share)
        .map_err(Error::internal)?;
    Ok(true)
}

/// The `old` rows by their rank in the `present` dictionary, given the `ranks` of the old named values.
/// A gap's rows are spread between its two values as the present rows are.
fn moved(old: &Marginal, ranks: &[Rank], present: &Marginal) -> Vec<u32> {
    let mut counts = vec![0; present.ranks().into()];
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
            .map_or(present.ranks(), |&next| next + Rank::from(is_gap(next)));
        let (rows, all) = (old.count(gap_rank(index)), present.within(first..end));
        let before = |rank: Rank| match all {
            0 => rows * u64::from(rank > first),
            _ => rows * present.within(first..rank) / all,
        };
        for rank in first..end {
            counts[usize::from(rank)] += (before(rank + 1) - before(rank)) as u32;
        }
    }
    counts
}
