//! What the operating system has counted of this process.

use std::ops::{Add, Sub};

#[derive(Clone, Copy, Default)]
pub struct ResourceUsage {
    pub cpu_ms: f64,
    /// The times that it gave up the processor, to wait for anything.
    pub waits: i64,
    pub disk_reads: i64,
}

impl ResourceUsage {
    pub fn now() -> Self {
        // SAFETY: zeros are a valid struct, which the call fills in.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_SELF, &mut usage);
            usage
        };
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
