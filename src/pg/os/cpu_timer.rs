//! A limit on the processor time of some work, which a busy machine does not use up.

use std::time::{Duration, Instant};

pub struct CpuTimer {
    /// The thread's processor time at which it runs out.
    limit: Duration,
    /// It cannot run out before this, and the wall clock is much cheaper to read.
    next_look: Instant,
}

impl CpuTimer {
    pub fn start(allowance: Duration) -> Self {
        Self {
            limit: processor_time() + allowance,
            next_look: Instant::now() + allowance,
        }
    }

    pub fn left(&self) -> Duration {
        self.limit.saturating_sub(processor_time())
    }

    pub fn has_run_out(&mut self) -> bool {
        let now = Instant::now();
        if now < self.next_look {
            return false;
        }
        let left = self.left();
        self.next_look = now + left;
        left.is_zero()
    }
}

fn processor_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: fills in the struct.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
