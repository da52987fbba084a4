//! A running mean of times. It is not a median, since one call in a hundred may hold all of a gain or a loss.

use serde::{Deserialize, Serialize};

/// From this many calls on, older ones lose weight, so that the mean follows the data.
const MAX_COUNT: u16 = 256;
const MAX_RARE_COUNT: u16 = 2;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Mean {
    pub ms: f32,
    pub variance: f32,
    pub count: u16,
}

impl Mean {
    pub fn is_empty(self) -> bool {
        self.count == 0
    }

    pub fn get(self) -> Option<f32> {
        (self.count > 0).then_some(self.ms)
    }

    /// Returns the time of a slow call: two standard deviations above the mean.
    pub fn high(self) -> Option<f32> {
        self.get().map(|ms| ms + 2.0 * self.variance.sqrt())
    }

    pub fn add(&mut self, ms: f32) {
        self.add_among(MAX_COUNT, ms);
    }

    /// Adds a time that is measured so rarely that the older ones may be out of date.
    pub fn add_rare(&mut self, ms: f32) {
        self.add_among(MAX_RARE_COUNT, ms);
    }

    fn add_among(&mut self, max_count: u16, ms: f32) {
        self.count = (self.count + 1).min(MAX_COUNT);
        let (weight, deviation) = (f32::from(self.count.min(max_count)).recip(), ms - self.ms);
        self.ms += weight * deviation;
        self.variance = (1.0 - weight) * (self.variance + weight * deviation * deviation);
    }
}
