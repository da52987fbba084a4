//! Drawing filters around a row, much as Wang et al. do in "Are We Ready For Learned Cardinality
//! Estimation?", but in ranks, and with lists and NULLs.

use monom_models::query::{Filter, NULL_RANK, Query, Rank, Selection, value_rank};
use monom_models::summary::Marginal;
use rand::Rng;

use crate::context::Random;
use crate::scan::Source;

/// One uniform draw picks a filter's shape: the first of IS NOT NULL, an equality and a list whose
/// threshold it is below, or else a range.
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
/// A list has its centre, and fewer than this many other values.
const LIST_VALUES: i32 = 5;
/// An exponential reach averages one part in this many of the column.
const REACH_RATE: f64 = 20.0;
/// The share of ranges whose reach is measured in values; the rest are measured in rows.
const REACH_IN_VALUES: f64 = 0.6;
/// One range in this many has no upper end, and as many have no lower one.
const OPEN_END_ODDS: i32 = 10;

/// Filters on `count` of the table's columns. With no row, each column has its own random centre.
pub fn around(source: &Source, row: Option<&[Rank]>, count: usize, random: &mut Random) -> Query {
    let width = source.operands.len();
    let columns = rand::seq::index::sample(random, width, count.min(width));
    on_columns(source, row, columns, random)
}

/// The same, on given columns.
pub fn on_columns(
    source: &Source,
    row: Option<&[Rank]>,
    columns: impl IntoIterator<Item = usize>,
    random: &mut Random,
) -> Query {
    let filter = |column: usize| {
        let marginal = &source.marginals[column];
        let centre = row.map_or_else(|| any_value(marginal, random), |row| row[column]);
        let is_categorical = source.operands[column].kind.is_categorical;
        Filter {
            column,
            selection: selection(marginal, is_categorical, centre, random),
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
    let start = low.map_or(NULL_RANK + 1, value_rank);
    let end = high
        .filter(|&high| high < values(marginal))
        .map_or(marginal.ranks(), |high| value_rank(high) + 1);
    Selection::of_ranks(std::iter::once(start..end))
}

/// A named value's rank, or NULL's if there is none.
fn any_value(marginal: &Marginal, random: &mut Random) -> Rank {
    if values(marginal) == 0 {
        NULL_RANK
    } else {
        value_rank(random.random_range(0..values(marginal)))
    }
}

/// A filter of a random shape that holds `centre`.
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
    let shape: f64 = random.random();
    if values(marginal) == 0 || shape < thresholds.not_null {
        between(marginal, None, None)
    } else if shape < thresholds.equality {
        between(marginal, below, Some(above))
    } else if below == Some(above) && shape < thresholds.list {
        list(marginal, centre, random)
    } else {
        range(marginal, centre, random)
    }
}

fn list(marginal: &Marginal, centre: Rank, random: &mut Random) -> Selection {
    let others = random.random_range(1..LIST_VALUES);
    let mut ranks: Vec<_> = (0..others).map(|_| any_value(marginal, random)).collect();
    ranks.push(centre);
    ranks.sort_unstable();
    Selection::of_ranks(ranks.into_iter().map(|rank| rank..rank + 1))
}

/// Reaches a uniform or an exponential share of the column to each side of the centre.
fn range(marginal: &Marginal, centre: Rank, random: &mut Random) -> Selection {
    let reach = if random.random() {
        random.random::<f64>() / 2.0
    } else {
        -(1.0 - random.random::<f64>()).ln() / REACH_RATE
    };
    let (low, high) = if random.random_bool(REACH_IN_VALUES) {
        let steps = (reach * values(marginal) as f64).round() as usize;
        let low = value_at_or_below(centre).and_then(|below| below.checked_sub(steps));
        (low, value_at_or_above(centre) + steps)
    } else {
        let rows = (reach * marginal.rows() as f64) as u64;
        let position = marginal.below(centre);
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

/// `None` before the first named value.
fn value_at_or_below(rank: Rank) -> Option<usize> {
    usize::from(rank / 2).checked_sub(1)
}

/// After the last named value, their number. The rank must not be NULL's.
fn value_at_or_above(rank: Rank) -> usize {
    usize::from((rank - 1) / 2)
}
