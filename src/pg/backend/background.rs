//! Background processes: starting, watching and being one.
//!
//! SAFETY, for this whole file: the calls are those of PostgreSQL's own workers, in their order, and
//! each function says in which process it belongs.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::time::Duration;

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{BackgroundWorker, BackgroundWorkerHandle, BgwHandleStatus, Datum, Oid};

use super::role_settings::ServerSettings;
use super::{session, shared_memory};
use crate::pg::base::{error_boundary, ffi, text};

const RESTART_SECONDS: i32 = 10;
/// What an interrupted DROP DATABASE leaves as the connection limit.
const INVALID_DATABASE: i32 = -2;

thread_local! {
    static RUNNING: Cell<*mut BackgroundWorkerHandle> = const { Cell::new(std::ptr::null_mut()) };
}

/// Exports the two `fn()`s that a launcher and a worker live in, once they have connected.
macro_rules! export {
    (launcher => $launcher:path, worker => $worker:path $(,)?) => {
        const _: () = {
            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn monom_launcher_main(_argument: pgrx::pg_sys::Datum) {
                // SAFETY: the postmaster calls this and the next, in a new process.
                unsafe { $crate::pg::backend::background::run_process(None, $launcher) }
            }

            #[unsafe(no_mangle)]
            unsafe extern "C-unwind" fn monom_worker_main(database: pgrx::pg_sys::Datum) {
                unsafe {
                    $crate::pg::backend::background::run_process(
                        Some((database.value() as u32).into()),
                        $worker,
                    )
                }
            }
        };
    };
}
pub(crate) use export;

/// Has the postmaster keep a launcher running whenever the server can write.
pub fn register_launcher() {
    unsafe {
        if shared_memory::is_preloading() {
            let launcher = describe(c"monom launcher", c"monom_launcher_main");
            pg_sys::RegisterBackgroundWorker(&mut BackgroundWorker {
                bgw_restart_time: RESTART_SECONDS,
                ..launcher
            });
        }
    }
}

fn describe(name: &CStr, function: &CStr) -> BackgroundWorker {
    fn padded<const N: usize>(text: &CStr) -> [c_char; N] {
        std::array::from_fn(|at| text.to_bytes().get(at).map_or(0, |&byte| byte as c_char))
    }
    BackgroundWorker {
        bgw_name: padded(name),
        bgw_type: padded(name),
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION)
            as i32,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: pg_sys::BGW_NEVER_RESTART,
        bgw_library_name: padded(c"monom"),
        bgw_function_name: padded(function),
        ..BackgroundWorker::default()
    }
}

/// Connects, and runs `life`. With no database, only the shared catalogs can be read.
///
/// # Safety
/// Must be the first thing that a background process does.
pub unsafe fn run_process(database: Option<Oid>, life: fn()) {
    unsafe {
        error_boundary::in_command(|| {
            pg_guard_ffi_boundary(|| {
                ffi::pqsignal(libc::SIGTERM, ffi::die);
                ffi::pqsignal(libc::SIGHUP, ffi::SignalHandlerForConfigReload);
            });
            pg_sys::BackgroundWorkerUnblockSignals();
            let server_settings = ServerSettings::now();
            pg_sys::BackgroundWorkerInitializeConnectionByOid(
                database.unwrap_or(Oid::INVALID),
                Oid::INVALID,
                0,
            );
            if database.is_some() {
                in_transaction(|| server_settings.restore());
            } else {
                pg_sys::before_shmem_exit(Some(stop_running_worker), 0.into());
            }
            life();
        });
    }
}

/// Without its launcher, a worker would not give way to anyone.
unsafe extern "C-unwind" fn stop_running_worker(_code: c_int, _argument: Datum) {
    if !RUNNING.get().is_null() {
        unsafe { error_boundary::in_command(|| pg_sys::TerminateBackgroundWorker(RUNNING.get())) }
    }
}

/// Sleeps until a signal, a worker's start or end, or the timeout, and then obeys any signal.
pub fn wait(timeout: Duration) {
    let events = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let milliseconds = timeout.as_millis().clamp(1, i32::MAX as u128) as i64;
    unsafe {
        pg_sys::WaitLatch(
            pg_sys::MyLatch,
            events as i32,
            milliseconds,
            pg_sys::PG_WAIT_EXTENSION,
        );
        pg_sys::ResetLatch(pg_sys::MyLatch);
        session::check_for_interrupts();
        if (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0 {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
    }
}

/// Runs `work` in a transaction of its own. Any error rolls that back, and gives its message.
pub fn transaction<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    let result =
        error_boundary::catch(|| in_transaction(work)).map_err(|failure| failure.message());
    unsafe {
        pg_sys::AbortOutOfAnyTransaction();
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_IDLE, std::ptr::null());
    }
    result
}

fn in_transaction<T>(work: impl FnOnce() -> T) -> T {
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let result = work();
        pg_sys::PopActiveSnapshot();
        pg_sys::CommitTransactionCommand();
        result
    }
}

/// Shows in pg_stat_activity until the transaction ends.
pub fn report_activity(activity: &str) {
    let activity = text::to_server(activity);
    unsafe {
        pg_sys::pgstat_report_activity(pg_sys::BackendState::STATE_RUNNING, activity.as_ptr())
    }
}

pub fn is_read_only() -> bool {
    unsafe { pg_sys::XactReadOnly }
}

/// Those that take connections and are no templates. Needs a transaction.
pub fn databases() -> Vec<Oid> {
    let (mut found, lock) = (Vec::new(), pg_sys::AccessShareLock as i32);
    unsafe {
        let catalog = pg_sys::table_open(pg_sys::DatabaseRelationId, lock);
        let scan = pg_sys::table_beginscan_catalog(catalog, 0, std::ptr::null_mut());
        while let Some(tuple) =
            pg_sys::heap_getnext(scan, pg_sys::ScanDirection::ForwardScanDirection).as_mut()
        {
            let row: &pg_sys::FormData_pg_database = &*pg_sys::GETSTRUCT(tuple).cast();
            if row.datallowconn && !row.datistemplate && row.datconnlimit != INVALID_DATABASE {
                found.push(row.oid);
            }
        }
        pg_sys::heap_endscan(scan);
        pg_sys::table_close(catalog, lock);
    }
    found
}

pub fn database_name() -> String {
    unsafe { text::from_server_pointer(pg_sys::get_database_name(pg_sys::MyDatabaseId)) }
        .unwrap_or_default()
}

/// The launcher's hold on the one worker that it has started.
pub struct Worker(*mut BackgroundWorkerHandle);

pub enum Status {
    Starting,
    Running { pid: i32 },
    Ended,
}

impl Worker {
    /// `None` if max_worker_processes allows no more.
    pub fn start(database: Oid) -> Option<Self> {
        let mut handle = std::ptr::null_mut();
        unsafe {
            let mut worker = BackgroundWorker {
                bgw_main_arg: database.into(),
                bgw_notify_pid: pg_sys::MyProcPid,
                ..describe(c"monom worker", c"monom_worker_main")
            };
            pg_sys::CurrentMemoryContext = pg_sys::TopMemoryContext;
            pg_sys::RegisterDynamicBackgroundWorker(&mut worker, &mut handle).then_some(())?;
        }
        RUNNING.set(handle);
        Some(Self(handle))
    }

    pub fn status(&self) -> Status {
        let mut pid = 0;
        match unsafe { pg_sys::GetBackgroundWorkerPid(self.0, &mut pid) } {
            BgwHandleStatus::BGWH_NOT_YET_STARTED => Status::Starting,
            BgwHandleStatus::BGWH_STARTED => Status::Running { pid },
            _ => Status::Ended,
        }
    }

    /// Ends its present transaction.
    pub fn cancel(&self) {
        if let Status::Running { pid } = self.status() {
            unsafe { libc::kill(pid, libc::SIGINT) };
        }
    }

    pub fn terminate(&self) {
        unsafe { pg_sys::TerminateBackgroundWorker(self.0) }
    }
}

impl Drop for Worker {
    /// After an error the launcher exits, and needs the handle to stop the worker.
    fn drop(&mut self) {
        if !std::thread::panicking() {
            RUNNING.set(std::ptr::null_mut());
            unsafe { pg_sys::pfree(self.0.cast()) }
        }
    }
}
