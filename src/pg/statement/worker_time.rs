//! The CPU time of a backend's parallel workers, which they add to a counter in shared memory as they finish.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use pgrx::pg_sys;

use crate::pg::backend::shared_memory;
use crate::pg::os::ResourceUsage;

/// Returns the counter of this backend, or in a worker that of its leader. Leaders rarely share one.
fn counter() -> Option<&'static AtomicU64> {
    // SAFETY: a backend's `PGPROC` is null or valid, and so is its leader's for as long as it is in the group.
    let leader = unsafe { pg_sys::MyProc.as_ref()?.lockGroupLeader.as_ref() };
    let pid = leader.map_or(std::process::id(), |leader| leader.pid as u32);
    let counters = &shared_memory::counters()?.worker_microseconds;
    counters.get(pid as usize % counters.len())
}

/// Reports all the CPU time of this parallel worker, its start included.
pub(super) fn report() {
    counter().map(|counter| counter.fetch_add((ResourceUsage::now().cpu_ms * 1e3) as u64, Relaxed));
}

/// Returns a total that rises by the time of each of this backend's workers that finishes.
pub fn total_ms() -> f64 {
    counter().map_or(0.0, |counter| counter.load(Relaxed) as f64 / 1e3)
}
