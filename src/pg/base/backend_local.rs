//! State that lasts as long as the backend.

use once_cell::sync::Lazy;
use parking_lot::Mutex;

/// A mutable static. A backend has one thread, so finding it locked is a bug, and panics rather than deadlocking.
pub struct BackendLocal<T>(Lazy<Mutex<T>>);

impl<T: Default> BackendLocal<T> {
    pub const fn new() -> Self {
        Self(Lazy::new(Mutex::default))
    }

    /// Lends the value to `work`, which must not call PostgreSQL: that may deliver an invalidation, or exit without
    /// unwinding.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let value = self.0.try_lock();
        work(&mut value.expect("backend-local state is not used from within itself"))
    }
}
