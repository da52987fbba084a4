//! The CPU time, waits and disk reads of this process, from `getrusage`.

use std::ops::{Add, Sub};

#[derive(Clone, Copy, Default)]
pub struct ResourceUsage {
    pub cpu_ms: f64,
    /// Voluntary context switches: how often the process gave up the CPU to wait for something.
    pub waits: i64,
    pub disk_reads: i64,
}

impl ResourceUsage {
    pub fn now() -> Self {
        // SAFETY: an `rusage` holds only integers, so zeros are valid.
        let mut usage = unsafe { std::mem::zeroed() };
        // SAFETY: the call writes only to `usage`.
        unsafe { libc::getrusage(libc::RUSAGE_SELF, &mut usage) };
        let ms = |time: libc::timeval| time.tv_sec as f64 * 1e3 + time.tv_usec as f64 / 1e3;
        Self {
            cpu_ms: ms(usage.ru_utime) + ms(usage.ru_stime),
            waits: usage.ru_nvcsw,
            disk_reads: usage.ru_inblock,
        }
    }
}

impl Add for ResourceUsage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            cpu_ms: self.cpu_ms + other.cpu_ms,
            waits: self.waits + other.waits,
            disk_reads: self.disk_reads + other.disk_reads,
        }
    }
}

impl Sub for ResourceUsage {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            cpu_ms: self.cpu_ms - earlier.cpu_ms,
            waits: self.waits - earlier.waits,
            disk_reads: self.disk_reads - earlier.disk_reads,
        }
    }
}
