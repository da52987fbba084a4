//! The last eight items of a series, in a fixed space that suits shared memory.

use serde::{Deserialize, Serialize};

const CAPACITY: usize = 8;

/// The newest item comes first.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ring<T>([Option<T>; CAPACITY]);

impl<T: Copy> Default for Ring<T> {
    fn default() -> Self {
        Self([None; CAPACITY])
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
