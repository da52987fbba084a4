//! The input of clustering: rows of binned features.

/// The weight, in rows, of the whole table's histogram in each cluster's.
pub(super) const SMOOTHING: f32 = 0.5;

/// Rows of `width` features each. A cell is one bin of one feature, numbered across all the features.
pub struct Points {
    pub width: usize,
    pub cells: Vec<u16>,
}

impl Points {
    pub fn rows(&self) -> std::slice::ChunksExact<'_, u16> {
        self.cells.chunks_exact(self.width)
    }

    pub(super) fn row(&self, row: u32) -> &[u16] {
        &self.cells[row as usize * self.width..][..self.width]
    }
}
