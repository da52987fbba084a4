//! The range that a row estimate is clamped to.

/// The minimum and maximum number of rows that a query can return.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub least: f64,
    pub most: f64,
}

impl Bounds {
    /// Bounds that leave any estimate unchanged.
    pub const NONE: Self = Self {
        least: 0.0,
        most: f64::INFINITY,
    };

    /// Returns the nearest count within the bounds. NaN becomes `min`, and `max` wins if the bounds cross.
    pub fn clamp(self, rows: f64) -> f64 {
        rows.max(self.least).min(self.most)
    }

    /// Whether the bounds meet, which leaves nothing to estimate.
    pub fn is_exact(self) -> bool {
        self.least >= self.most
    }
}
