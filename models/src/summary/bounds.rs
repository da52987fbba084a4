//! The range that an estimate is held to.

/// The least and the most rows that a query can return.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub least: f64,
    pub most: f64,
}

impl Bounds {
    /// For a network whose output is served as it is.
    pub const NONE: Self = Self {
        least: 0.0,
        most: f64::INFINITY,
    };

    /// The nearest count within the bounds. A NaN gives the least, and if they cross, `most` wins.
    pub fn clamp(self, rows: f64) -> f64 {
        rows.max(self.least).min(self.most)
    }

    /// Whether they leave nothing to estimate.
    pub fn is_exact(self) -> bool {
        self.least >= self.most
    }
}
