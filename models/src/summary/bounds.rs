//! The range that a row estimate is clamped to.

/// The minimum and maximum number of rows that a query can return.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub min: f64,
    pub max: f64,
}

impl Bounds {
    /// Bounds that leave any estimate unchanged.
    pub const UNBOUNDED: Self = Self {
        min: 0.0,
        max: f64::INFINITY,
    };

    /// Returns the nearest count within the bounds. NaN becomes `min`, and `max` wins if the bounds cross.
    pub fn clamp(self, rows: f64) -> f64 {
        rows.max(self.min).min(self.max)
    }

    /// Whether the bounds meet, which leaves nothing to estimate.
    pub fn is_exact(self) -> bool {
        self.min >= self.max
    }
}
