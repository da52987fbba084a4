//! Handles Ctrl-C: lets any file write finish, cancels the running statements, and exits.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use monom_pipeline::error::{Cause, Error, Result};

use crate::terminal;

/// The status that a shell reports for a program killed by SIGINT.
const EXIT_STATUS: i32 = 130;
/// How long to wait for the cancel requests, so that an unresponsive server cannot prevent the exit.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(3);

type Action = Box<dyn FnOnce() + Send>;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);
static WRITING: Mutex<()> = Mutex::new(());
static ACTIONS: Mutex<Vec<Action>> = Mutex::new(Vec::new());

pub fn install() -> Result<(), ctrlc::Error> {
    ctrlc::set_handler(|| exit("interrupted", EXIT_STATUS))
}

/// Ends the process from any thread as Ctrl-C does, and prints `message` as an error.
pub fn exit(message: &str, status: i32) -> ! {
    let _no_more_writes = hold_off();
    INTERRUPTED.store(true, Ordering::SeqCst);
    let (running, all_done) = mpsc::channel::<()>();
    for action in lock(&ACTIONS).drain(..) {
        let running = running.clone();
        thread::spawn(move || {
            action();
            drop(running);
        });
    }
    drop(running);
    let _ = all_done.recv_timeout(CANCEL_TIMEOUT);
    terminal::hide_bars();
    terminal::print("ERROR", message);
    // Not `exit`, whose destructors would tear down Kerberos and OpenSSL while another thread may be inside libpq.
    // SAFETY: `_exit` has no preconditions, and runs no more code in this process.
    unsafe { libc::_exit(status) }
}

pub fn on_interrupt(action: impl FnOnce() + Send + 'static) {
    lock(&ACTIONS).push(Box::new(action));
}

/// Defers Ctrl-C while the guard lives, like `HOLD_INTERRUPTS()`. After a Ctrl-C, blocks until the process ends.
pub fn hold_off() -> MutexGuard<'static, ()> {
    lock(&WRITING)
}

/// Fails once Ctrl-C has been pressed, so that no new statement starts.
pub fn check() -> Result<()> {
    if INTERRUPTED.load(Ordering::SeqCst) {
        Err(Error::new(Cause::Interrupted, "interrupted"))
    } else {
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
