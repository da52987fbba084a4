//! The rows that a model has not seen.

/// The rows of a table that came after training, and that a model cannot speak for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NewRows {
    /// Their share of the table.
    pub share: f64,
    /// The share of them that pass the query.
    pub passing: f64,
}

impl NewRows {
    /// The passing share of the whole table, given that of the rows that training saw.
    pub fn blend(self, learned: f64) -> f64 {
        (1.0 - self.share) * learned + self.share * self.passing
    }
}
