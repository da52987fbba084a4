//! Threads for training, inside a process that expects to have one.

use std::sync::atomic::{AtomicBool, Ordering};

use monom_pipeline::context::Workers;
use monom_pipeline::error::{Cause, Error, Result};

use crate::pg::base::error_boundary::Finally;

/// Set to 1, these keep candle from starting threads.
const THREAD_VARIABLES: [&str; 2] = ["RAYON_NUM_THREADS", "CANDLE_NUM_THREADS"];

static IS_TRAINING: AtomicBool = AtomicBool::new(false);

/// Runs `work` with threads of our own, which never see a signal and are gone afterwards.
pub fn with_workers<T>(count: usize, work: impl FnOnce(&Workers) -> Result<T>) -> Result<T> {
    if IS_TRAINING.swap(true, Ordering::Relaxed) {
        let message = "a table cannot be trained or scored from within another's training";
        return Err(Error::new(Cause::Unsupported, message));
    }
    let variables = THREAD_VARIABLES.map(|name| (name, std::env::var_os(name)));
    // SAFETY: the environment changes only while this is the process's one thread: the workers
    // start after it is set and are dropped before `_restore`. They inherit the blocked mask.
    unsafe {
        THREAD_VARIABLES
            .iter()
            .for_each(|name| std::env::set_var(name, "1"));
        let _restore = Finally(|| {
            for (name, value) in &variables {
                match value {
                    Some(value) => std::env::set_var(name, value),
                    None => std::env::remove_var(name),
                }
            }
            IS_TRAINING.store(false, Ordering::Relaxed);
            // Training's freed memory would otherwise stay with the connection.
            #[cfg(target_env = "gnu")]
            libc::malloc_trim(0);
        });
        let [mut every_signal, mut mask]: [libc::sigset_t; 2] = std::mem::zeroed();
        libc::sigfillset(&mut every_signal);
        libc::pthread_sigmask(libc::SIG_BLOCK, &every_signal, &mut mask);
        let workers = Workers::new(count);
        libc::pthread_sigmask(libc::SIG_SETMASK, &mask, std::ptr::null_mut());
        work(&workers?)
    }
}
