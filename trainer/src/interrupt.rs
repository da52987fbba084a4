//! Ctrl-C: let any write finish, cancel what the server is running, and exit.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, mpsc};
use std::thread;
use std::time::Duration;

use monom_pipeline::error::{Cause, Error, Result};

use crate::terminal;

/// What a shell reports for a program that SIGINT ended.
const EXIT_STATUS: i32 = 130;
/// A server that no longer answers must not keep us from exiting.
const CANCEL_PATIENCE: Duration = Duration::from_secs(3);

type Action = Box<dyn FnOnce() + Send>;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);
static WRITING: Mutex<()> = Mutex::new(());
static ACTIONS: Mutex<Vec<Action>> = Mutex::new(Vec::new());

pub fn install() -> Result<(), ctrlc::Error> {
    ctrlc::set_handler(|| exit("interrupted", EXIT_STATUS))
}

/// Ends the process from any thread, as Ctrl-C does, with this error.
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
    let _ = all_done.recv_timeout(CANCEL_PATIENCE);
    terminal::clear();
    terminal::say("ERROR", message);
    // SAFETY: ends the process. `exit` would first run the destructors of Kerberos and OpenSSL,
    // which another thread may be using inside libpq.
    unsafe { libc::_exit(status) }
}

pub fn on_interrupt(action: impl FnOnce() + Send + 'static) {
    lock(&ACTIONS).push(Box::new(action));
}

/// Delays Ctrl-C while the guard lives. After a Ctrl-C this waits for the process to end.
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
