//! Ranks, which number a column's values in order: NULL is 0, gaps are odd, and dictionary values are even.

pub type Rank = u16;

pub const NULL_RANK: Rank = 0;

/// Returns the rank of the dictionary's value at `index`.
pub const fn value_rank(index: usize) -> Rank {
    (2 * index + 2) as Rank
}

/// The rank of everything between value `index - 1` and value `index`.
pub const fn gap_rank(index: usize) -> Rank {
    (2 * index + 1) as Rank
}

pub const fn is_gap(rank: Rank) -> bool {
    rank % 2 == 1
}
