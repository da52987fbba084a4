//! Rows as ranks, in the form that every stage of training reads.

use monom_models::query::Rank;

/// The ranks of some rows, in row-major order. `width` is the number of columns.
#[derive(Clone, Default)]
pub struct Block {
    pub width: usize,
    pub ranks: Vec<Rank>,
}

impl Block {
    pub(super) fn blank(width: usize, rows: usize) -> Self {
        Self {
            width,
            ranks: vec![0; width * rows],
        }
    }

    pub(super) fn set_column(&mut self, column: usize, ranks: &[Rank]) {
        for (row, &rank) in self.ranks.chunks_exact_mut(self.width).zip(ranks) {
            row[column] = rank;
        }
    }

    pub fn len(&self) -> usize {
        self.ranks.len() / self.width
    }

    pub fn is_empty(&self) -> bool {
        self.ranks.is_empty()
    }

    pub fn row(&self, row: usize) -> &[Rank] {
        &self.ranks[row * self.width..][..self.width]
    }

    /// Returns a copy of the first `rows` rows, or of all if there are fewer.
    pub fn first(&self, rows: usize) -> Self {
        Self {
            width: self.width,
            ranks: self.ranks[..rows.min(self.len()) * self.width].to_vec(),
        }
    }

    pub fn rows(&self) -> std::slice::ChunksExact<'_, Rank> {
        self.ranks.chunks_exact(self.width)
    }
}
