//! A limit on CPU time. Unlike a limit on wall-clock time, it does not run out sooner on a busy machine.

use std::time::{Duration, Instant};

pub struct CpuTimer {
    /// The thread's CPU time at which the timer expires.
    deadline: Duration,
    /// The timer cannot expire before this. The wall clock is much cheaper to read than the CPU clock.
    next_check: Instant,
}

impl CpuTimer {
    pub fn start(budget: Duration) -> Self {
        Self {
            deadline: cpu_time() + budget,
            next_check: Instant::now() + budget,
        }
    }

    pub fn left(&self) -> Duration {
        self.deadline.saturating_sub(cpu_time())
    }

    pub fn has_run_out(&mut self) -> bool {
        let now = Instant::now();
        if now < self.next_check {
            return false;
        }
        let remaining = self.left();
        self.next_check = now + remaining;
        remaining.is_zero()
    }
}

fn cpu_time() -> Duration {
    // SAFETY: a `timespec` holds only integers, so zeros are valid.
    let mut time = unsafe { std::mem::zeroed() };
    // SAFETY: the call writes only to `time`.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
