//! The last few of something, in a fixed space.

use serde::{Deserialize, Serialize};

const KEPT: usize = 8;

/// The newest first.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ring<T>([Option<T>; KEPT]);

impl<T: Copy> Default for Ring<T> {
    fn default() -> Self {
        Self([None; KEPT])
    }
}

impl<T: Copy> Ring<T> {
    pub fn add(&mut self, item: T) {
        self.0.rotate_right(1);
        self.0[0] = Some(item);
    }

    pub fn iter(&self) -> impl Iterator<Item = T> + Clone {
        self.0.into_iter().flatten()
    }
}
