//! Drawing filters around a row, much as Wang et al. do in "Are We Ready For Learned Cardinality
//! Estimation?", but in ranks, and with lists and NULLs.

use monom_models::query::{Filter, NULL_RANK, Query, Rank, Selection, value_rank};
use monom_models::summary::Marginal;
use rand::Rng;

use crate::context::Random;
use crate::scan::Source;

/// Filters on `count` of the table's columns. With no row, each column has its own random centre.
pub fn around(source: &Source, row: Option<&[Rank]>, count: usize, random: &mut Random) -> Query {
    let width: usize = source.operands.len();
    let columns = rand::seq::index::sample(random, width, count.min(width));
    let filter = |column: usize| {
        let marginal: &Marginal = &source.marginals[column];
        let centre: Rank = row.map_or_else(|| any_value(marginal, random), |row| row[column]);
        Filter {
            column,
            selection: selection(
                marginal,
                source.operands[column].kind.is_categorical,
                centre,
                random,
            ),
        }
    };
    Query::conjunction(columns.into_iter().map(filter).collect())
}

/// The number of values that the dictionary names.
pub fn values(marginal: &Marginal) -> usize {
    usize::from(marginal.ranks() / 2) - 1
}

/// From value `low` to value `high`; an end with no value, or past the dictionary's, is open.
pub fn between(marginal: &Marginal, low: Option<usize>, high: Option<usize>) -> Selection {
    let start: Rank = low.map_or(NULL_RANK + 1, value_rank);
    let end: Rank = high
        .filter(|&high| high < values(marginal))
        .map_or(marginal.ranks(), |high| value_rank(high) + 1);
    Selection::of_ranks(std::iter::once(start..end))
}

fn any_value(marginal: &Marginal, random: &mut Random) -> Rank {
    if values(marginal) == 0 {
        NULL_RANK
    } else {
        value_rank(random.random_range(0..values(marginal)))
    }
}

fn selection(
    marginal: &Marginal,
    is_categorical: bool,
    centre: Rank,
    random: &mut Random,
) -> Selection {
    if centre == NULL_RANK {
        return Selection::of_ranks(std::iter::once(NULL_RANK..NULL_RANK + 1));
    }
    // The named values at or next to the centre.
    let (below, above): (Option<usize>, usize) = (
        usize::from(centre / 2).checked_sub(1),
        usize::from((centre - 1) / 2),
    );
    let shape: f64 = random.random();
    if values(marginal) == 0 || shape < 0.02 {
        return between(marginal, None, None);
    }
    if shape < if is_categorical { 0.8 } else { 0.15 } {
        return between(marginal, below, Some(above));
    }
    if below == Some(above) && shape < if is_categorical { 0.94 } else { 0.18 } {
        let mut ranks: Vec<Rank> = (0..random.random_range(1..5))
            .map(|_| any_value(marginal, random))
            .collect();
        ranks.push(centre);
        ranks.sort_unstable();
        return Selection::of_ranks(ranks.into_iter().map(|rank| rank..rank + 1));
    }
    // Widths are uniform or exponential, and measured in values or in rows.
    let reach: f64 = if random.random() {
        random.random::<f64>() / 2.0
    } else {
        -(1.0 - random.random::<f64>()).ln() / 20.0
    };
    let (low, high): (Option<usize>, usize) = if random.random_bool(0.6) {
        let steps: usize = (reach * values(marginal) as f64).round() as usize;
        (
            below.and_then(|below| below.checked_sub(steps)),
            above + steps,
        )
    } else {
        let rows: u64 = (reach * marginal.rows() as f64) as u64;
        let low: Rank = marginal
            .rank_at(marginal.below(centre).saturating_sub(rows))
            .min(centre);
        let high: Rank = marginal
            .rank_at((marginal.below(centre) + rows).min(marginal.rows() - 1))
            .max(centre);
        (
            usize::from(low / 2).checked_sub(1),
            usize::from((high - 1) / 2),
        )
    };
    match random.random_range(0..10) {
        0 => between(marginal, low, None),
        1 => between(marginal, None, Some(high)),
        _ => between(marginal, low, Some(high)),
    }
}
