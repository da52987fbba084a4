//! Services of the operating system: clocks, resource usage, mapped files and threads. Each file stands alone.

pub(in crate::pg) mod cpu_timer;
pub mod mmap;
pub mod rusage;
pub mod threads;

pub use self::rusage::ResourceUsage;
