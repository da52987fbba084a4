//! Accounts for the rows that were added to a table after training.

/// The rows of a table that its model has not seen.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct NewRows {
    /// The new rows' fraction of the table.
    pub fraction: f64,
    /// The query's selectivity among the new rows.
    pub selectivity: f64,
}

impl NewRows {
    /// Returns the selectivity over the whole table, given the one over the rows that training saw.
    pub fn blend(self, of_trained: f64) -> f64 {
        (1.0 - self.fraction) * of_trained + self.fraction * self.selectivity
    }
}
