//! Running threads for training inside a backend, which expects to be single-threaded.

use std::env;
use std::sync::atomic::{AtomicBool, Ordering};

use monom_pipeline::context::Workers;
use monom_pipeline::error::{Cause, Error, Result};

use crate::pg::base::error_boundary::Finally;

/// Environment variables that, when set to 1, keep candle from starting threads of its own.
const THREAD_VARIABLES: [&str; 2] = ["RAYON_NUM_THREADS", "CANDLE_NUM_THREADS"];

static IS_TRAINING: AtomicBool = AtomicBool::new(false);

/// Runs `work` with a pool of `count` threads, which never receive a signal and have exited when this returns.
pub fn with_workers<T>(count: usize, work: impl FnOnce(&Workers) -> Result<T>) -> Result<T> {
    if IS_TRAINING.swap(true, Ordering::Relaxed) {
        let message = "a table cannot be trained or scored from within another's training";
        return Err(Error::new(Cause::Unsupported, message));
    }
    let saved = THREAD_VARIABLES.map(|name| (name, env::var_os(name)));
    for name in THREAD_VARIABLES {
        // SAFETY: the workers have not started, so no other thread reads the environment.
        unsafe { env::set_var(name, "1") };
    }
    // SAFETY: the workers are dropped before `_restore`, so the process has one thread again.
    let _restore = Finally(|| unsafe {
        for (name, value) in &saved {
            match value {
                Some(value) => env::set_var(name, value),
                None => env::remove_var(name),
            }
        }
        IS_TRAINING.store(false, Ordering::Relaxed);
        // The memory that training has freed would otherwise stay with the backend.
        #[cfg(target_env = "gnu")]
        libc::malloc_trim(0);
    });
    // SAFETY: zeros are valid signal sets. The new threads inherit the full mask, and this one gets its own back.
    let workers = unsafe {
        let [mut every_signal, mut mask]: [libc::sigset_t; 2] = std::mem::zeroed();
        libc::sigfillset(&mut every_signal);
        libc::pthread_sigmask(libc::SIG_BLOCK, &every_signal, &mut mask);
        let workers = Workers::new(count);
        libc::pthread_sigmask(libc::SIG_SETMASK, &mask, std::ptr::null_mut());
        workers
    }?;
    work(&workers)
}
