//! The time that a planning spends in our planner hooks, which is what our estimates cost it.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Every hook reads this, which is quicker for a static than for a thread-local.
static IS_TIMING: AtomicBool = AtomicBool::new(false);

thread_local! {
    static TOTAL: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// Adds up the elapsed time of the hooks from its start until it is stopped.
#[derive(Clone, Copy)]
pub struct HookTimer(Duration);

impl HookTimer {
    pub fn start() -> Self {
        IS_TIMING.store(true, Relaxed);
        Self(TOTAL.get())
    }

    pub fn stop(self) -> Duration {
        IS_TIMING.store(false, Relaxed);
        TOTAL.get() - self.0
    }
}

/// Runs a hook, and adds its time if a timer is running. A hook inside it is not counted again.
#[inline]
pub(super) fn timed<T>(hook: impl FnOnce() -> T) -> T {
    let began = IS_TIMING.load(Relaxed).then(Instant::now);
    IS_TIMING.store(false, Relaxed);
    let result = hook();
    if let Some(began) = began {
        TOTAL.set(TOTAL.get() + began.elapsed());
        IS_TIMING.store(true, Relaxed);
    }
    result
}
