//! State that lasts as long as the backend.

use once_cell::sync::Lazy;
use parking_lot::Mutex;

/// A value behind a lock that is held only for the length of a closure. A backend has one thread,
/// so finding it locked is a bug, and fails rather than waiting for ever.
pub struct BackendLocal<T>(Lazy<Mutex<T>>);

impl<T: Default> BackendLocal<T> {
    pub const fn new() -> Self {
        Self(Lazy::new(Mutex::default))
    }

    /// `work` must not call PostgreSQL, which may deliver an invalidation or exit without unwinding.
    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        work(
            &mut self
                .0
                .try_lock()
                .expect("process-wide state is not used from within itself"),
        )
    }
}
