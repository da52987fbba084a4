//! Draws filters centred on a row, much as Wang et al. do in "Are We Ready For Learned Cardinality Estimation?", but
//! over ranks, and with IN lists and NULL tests.

use monom_models::query::{Filter, NULL_RANK, Query, Rank, Selection, value_rank};
use monom_models::summary::Marginal;
use rand::Rng;

use crate::context::Random;
use crate::scan::Source;

/// Cumulative probabilities of the kinds of filter: IS NOT NULL, equality and IN list. The remainder are ranges.
struct Thresholds {
    not_null: f64,
    equality: f64,
    list: f64,
}

const CATEGORICAL: Thresholds = Thresholds {
    not_null: 0.02,
    equality: 0.8,
    list: 0.94,
};
const ORDERED: Thresholds = Thresholds {
    not_null: 0.02,
    equality: 0.15,
    list: 0.18,
};
/// An IN list has the centre value, and fewer than this many others.
const LIST_VALUES: i32 = 5;
/// The rate of the exponential distribution of a range's radius, whose mean is thus 1/20 of the column.
const RADIUS_RATE: f64 = 20.0;
/// The fraction of ranges whose radius is measured in dictionary values; the rest are measured in rows.
const RADIUS_IN_VALUES: f64 = 0.6;
/// One range in this many has no upper end, and as many have no lower one.
const OPEN_END_ODDS: i32 = 10;

/// Draws filters on `count` random columns, centred on `row`. With no row, each column gets its own random centre.
pub fn around(source: &Source, row: Option<&[Rank]>, count: usize, random: &mut Random) -> Query {
    let width = source.operands.len();
    let columns = rand::seq::index::sample(random, width, count.min(width));
    on_columns(source, row, columns, random)
}

/// Draws a filter on each of `columns`, centred as in [`around`].
pub fn on_columns(
    source: &Source,
    row: Option<&[Rank]>,
    columns: impl IntoIterator<Item = usize>,
    random: &mut Random,
) -> Query {
    let filter = |column: usize| {
        let marginal = &source.marginals[column];
        let centre = row.map_or_else(|| random_value(marginal, random), |row| row[column]);
        let is_categorical = source.operands[column].base_type.is_categorical;
        Filter {
            column,
            selection: selection(marginal, is_categorical, centre, random),
        }
    };
    Query::conjunction(columns.into_iter().map(filter).collect())
}

/// Returns the number of values in a column's dictionary.
fn dictionary_len(marginal: &Marginal) -> usize {
    usize::from(marginal.ranks() / 2) - 1
}

/// Selects dictionary values `low` to `high` inclusive. An end that is `None` or past the last value is unbounded.
fn between(marginal: &Marginal, low: Option<usize>, high: Option<usize>) -> Selection {
    let start = low.map_or(NULL_RANK + 1, value_rank);
    let end = high
        .filter(|&high| high < dictionary_len(marginal))
        .map_or(marginal.ranks(), |high| value_rank(high) + 1);
    Selection::of_ranks(std::iter::once(start..end))
}

/// Returns the rank of a random dictionary value, or NULL's rank if the dictionary is empty.
fn random_value(marginal: &Marginal, random: &mut Random) -> Rank {
    if dictionary_len(marginal) == 0 {
        NULL_RANK
    } else {
        value_rank(random.random_range(0..dictionary_len(marginal)))
    }
}

/// Draws a filter of a random kind that accepts the rank `centre`.
fn selection(
    marginal: &Marginal,
    is_categorical: bool,
    centre: Rank,
    random: &mut Random,
) -> Selection {
    if centre == NULL_RANK {
        return Selection::of_ranks(std::iter::once(NULL_RANK..NULL_RANK + 1));
    }

    let (below, above) = (value_at_or_below(centre), value_at_or_above(centre));
    let thresholds = if is_categorical { CATEGORICAL } else { ORDERED };
    let draw: f64 = random.random();
    if dictionary_len(marginal) == 0 || draw < thresholds.not_null {
        between(marginal, None, None)
    } else if draw < thresholds.equality {
        between(marginal, below, Some(above))
    } else if below == Some(above) && draw < thresholds.list {
        list(marginal, centre, random)
    } else {
        range(marginal, centre, random)
    }
}

fn list(marginal: &Marginal, centre: Rank, random: &mut Random) -> Selection {
    let others = random.random_range(1..LIST_VALUES);
    let mut ranks: Vec<_> = (0..others)
        .map(|_| random_value(marginal, random))
        .collect();
    ranks.push(centre);
    ranks.sort_unstable();
    Selection::of_ranks(ranks.into_iter().map(|rank| rank..rank + 1))
}

/// Draws a range that extends a random fraction of the column, uniform or exponential, to each side of `centre`.
fn range(marginal: &Marginal, centre: Rank, random: &mut Random) -> Selection {
    let radius = if random.random() {
        random.random::<f64>() / 2.0
    } else {
        -(1.0 - random.random::<f64>()).ln() / RADIUS_RATE
    };
    let (low, high) = if random.random_bool(RADIUS_IN_VALUES) {
        let steps = (radius * dictionary_len(marginal) as f64).round() as usize;
        let low = value_at_or_below(centre).and_then(|below| below.checked_sub(steps));
        (low, value_at_or_above(centre) + steps)
    } else {
        let rows = (radius * marginal.rows() as f64) as u64;
        let position = marginal.rows_below(centre);
        let low = marginal.rank_at(position.saturating_sub(rows));
        let high = marginal.rank_at((position + rows).min(marginal.rows() - 1));
        (
            value_at_or_below(low.min(centre)),
            value_at_or_above(high.max(centre)),
        )
    };
    match random.random_range(0..OPEN_END_ODDS) {
        0 => between(marginal, low, None),
        1 => between(marginal, None, Some(high)),
        _ => between(marginal, low, Some(high)),
    }
}

/// Returns the index of the last dictionary value at or below `rank`, or `None` if there is none.
fn value_at_or_below(rank: Rank) -> Option<usize> {
    usize::from(rank / 2).checked_sub(1)
}

/// Returns the index of the first dictionary value at or above the non-NULL `rank`, or the dictionary's length.
fn value_at_or_above(rank: Rank) -> usize {
    usize::from((rank - 1) / 2)
}
