//! An array in the server's shared memory, with an LWLock from the tranche "monom" for each item, and some counters.
//!
//! The postmaster creates them before it starts any other process, and again after a crash.

use std::cell::UnsafeCell;
use std::ffi::{CStr, c_int};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU32, AtomicU64, compiler_fence};
use std::time::Duration;

use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use pgrx::pg_sys::{LWLockMode, Oid};

use super::session;
use crate::pg::base::error_boundary;
use crate::pg::base::error_boundary::Finally;

const NAME: &CStr = c"monom";

/// What backends count without taking a lock.
#[repr(C)]
pub struct Counters {
    /// By a hash of a table's OID: its invalidations, and the trainings of its partitions.
    invalidations: [AtomicU32; TABLE_COUNTERS],
    partition_trainings: [AtomicU32; TABLE_COUNTERS],
    /// By a hash of a process ID: the CPU time of the backend's parallel workers.
    pub(in crate::pg) worker_microseconds: [AtomicU64; 1024],
    /// Whether `max_worker_processes` allowed no worker when the launcher last tried to start one.
    pub lacks_worker_slot: AtomicBool,
    pub calls: [CallCounter; CALL_COUNTERS],
}

const TABLE_COUNTERS: usize = 1024;
pub const CALL_COUNTERS: usize = 2048;

/// Some calls of one statement.
#[repr(C, align(32))]
pub struct CallCounter {
    /// A hash that identifies the statement.
    pub owner: AtomicU32,
    pub calls: AtomicU32,
    pub planning_ns: AtomicU64,
    pub execution_ns: AtomicU64,
    /// The start of the last call's statement, as a `TimestampTz`.
    pub last_call: AtomicI64,
}

impl Counters {
    /// Returns a table's counter of invalidations. That of the invalid OID stands for all tables.
    pub fn invalidations(&self, table: Oid) -> &AtomicU32 {
        &self.invalidations[table_index(table)]
    }

    pub fn partition_trainings(&self, table: Oid) -> &AtomicU32 {
        &self.partition_trainings[table_index(table)]
    }
}

fn table_index(table: Oid) -> usize {
    match table {
        Oid::INVALID => 0,
        _ => 1 + table.to_u32() as usize % (TABLE_COUNTERS - 1),
    }
}

/// Counts a change of models or pins once it has committed. `parents` are the tables that the model's table is a
/// partition of.
pub fn count_change_at_commit(parents: Vec<Oid>) {
    let Some(counters) = counters() else {
        return;
    };
    pgrx::register_xact_callback(pgrx::PgXactCallbackEvent::Commit, move || {
        for &parent in &parents {
            counters.partition_trainings(parent).fetch_add(1, Relaxed);
        }
        counters.invalidations(Oid::INVALID).fetch_add(1, Relaxed);
    });
}

impl CallCounter {
    #[inline]
    pub fn add(&self, planning: Duration, execution: Duration) {
        self.calls.fetch_add(1, Relaxed);
        self.planning_ns
            .fetch_add(planning.as_nanos() as u64, Relaxed);
        self.execution_ns
            .fetch_add(execution.as_nanos() as u64, Relaxed);
        self.last_call.store(session::statement_start(), Relaxed);
    }
}

static COUNTERS: AtomicPtr<Counters> = AtomicPtr::new(std::ptr::null_mut());

/// The item type of a [`SharedArray`]. An item must not hold pointers.
pub trait SharedItem: Copy + Default + 'static {
    const COUNT: usize;

    fn array() -> &'static SharedArray<Self>;
}

/// What the postmaster calls.
#[derive(Clone, Copy)]
pub struct ServerEvents {
    /// Runs once the array exists.
    pub started: fn(),
    /// Runs at shutdown, unless the server crashed or an item was left half changed.
    pub stopping: fn(),
}

#[repr(C, align(64))]
struct Slot<T> {
    lock: *mut pg_sys::LWLock,
    /// Stays set if an immediate shutdown ends a process in the middle of a change.
    is_changing: AtomicBool,
    item: UnsafeCell<T>,
}

/// The closures that read and write items must not call PostgreSQL or reach the array again.
pub struct SharedArray<T>(AtomicPtr<Slot<T>>);

struct PreviousHooks {
    request: pg_sys::shmem_request_hook_type,
    startup: pg_sys::shmem_startup_hook_type,
    events: ServerEvents,
}

static PREVIOUS: OnceCell<PreviousHooks> = OnceCell::new();

impl<T> Slot<T> {
    /// Holds the lock until the result is dropped. An abort may call this, since it first releases all LWLocks.
    /// The postmaster cannot wait for a lock, and takes none: it uses the array only while it has no children.
    fn lock(&self, mode: LWLockMode::Type) -> Option<impl Sized> {
        // SAFETY: the flag is only read. The lock is initialised, and a child of the postmaster has a `PGPROC`.
        unsafe {
            pg_sys::IsUnderPostmaster.then(|| {
                pg_sys::LWLockAcquire(self.lock, mode);
                Finally(|| pg_sys::LWLockRelease(self.lock))
            })
        }
    }
}

impl<T: SharedItem> SharedArray<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()))
    }

    fn slots(&self) -> &[Slot<T>] {
        match self.0.load(Relaxed) {
            first if first.is_null() => &[],
            // SAFETY: `create` initialised this many slots, which stay mapped for the life of the process.
            first => unsafe { std::slice::from_raw_parts(first, T::COUNT) },
        }
    }

    /// Whether the array has been created, which takes preloading.
    pub fn exists(&self) -> bool {
        !self.slots().is_empty()
    }

    /// Reads an item under a shared lock. Returns `None` if the array does not exist.
    pub fn read<R>(&self, index: usize, work: impl FnOnce(&T) -> R) -> Option<R> {
        let slot = self.slots().get(index)?;
        let _lock = slot.lock(LWLockMode::LW_SHARED);
        // SAFETY: the lock keeps writers out.
        Some(work(unsafe { &*slot.item.get() }))
    }

    /// Changes an item under an exclusive lock. Returns `None` if the array does not exist.
    pub fn write<R>(&self, index: usize, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        let slot = self.slots().get(index)?;
        let _lock = slot.lock(LWLockMode::LW_EXCLUSIVE);
        slot.is_changing.store(true, Relaxed);
        compiler_fence(SeqCst);
        // SAFETY: the lock keeps every other process out.
        let result = work(unsafe { &mut *slot.item.get() });
        compiler_fence(SeqCst);
        slot.is_changing.store(false, Relaxed);
        Some(result)
    }
}

/// Returns the counters, which start at zero, or `None` without preloading.
pub fn counters() -> Option<&'static Counters> {
    // SAFETY: `create` zeroed them, and they stay mapped for the life of the process.
    unsafe { COUNTERS.load(Relaxed).as_ref() }
}

fn bytes<T: SharedItem>() -> usize {
    T::COUNT * size_of::<Slot<T>>() + size_of::<Counters>()
}

/// Whether the postmaster is loading the library, which is the only time to ask for shared memory.
pub fn is_preloading() -> bool {
    // SAFETY: only the backend's own thread sets these flags.
    unsafe { pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade }
}

/// Has the postmaster create the array. Call this only if [`is_preloading`].
pub fn request<T: SharedItem>(events: ServerEvents) {
    // SAFETY: hooks are installed while the library loads, and each calls the one that it replaces.
    PREVIOUS.get_or_init(|| unsafe {
        PreviousHooks {
            request: (&raw mut pg_sys::shmem_request_hook).replace(Some(reserve::<T>)),
            startup: (&raw mut pg_sys::shmem_startup_hook).replace(Some(create::<T>)),
            events,
        }
    });
}

extern "C-unwind" fn reserve<T: SharedItem>() {
    // SAFETY: this is `shmem_request_hook`, where requests are allowed, and the frame has nothing to drop.
    unsafe {
        if let Some(previous) = PREVIOUS.get().and_then(|previous| previous.request) {
            previous();
        }
        error_boundary::in_command(|| {
            pg_sys::RequestAddinShmemSpace(bytes::<T>());
            pg_sys::RequestNamedLWLockTranche(NAME.as_ptr(), T::COUNT as c_int);
        });
    }
}

extern "C-unwind" fn create<T: SharedItem>() {
    // SAFETY: `reserve` asked for these bytes and locks, and PostgreSQL aligns the bytes to a cache line. No other
    // process runs yet, and the frame has nothing to drop.
    unsafe {
        if let Some(previous) = PREVIOUS.get().and_then(|previous| previous.startup) {
            previous();
        }
        error_boundary::in_command(|| {
            let slots = pg_sys::ShmemInitStruct(NAME.as_ptr(), bytes::<T>(), &mut false);
            let slots = slots.cast::<Slot<T>>();
            let counters = slots.add(T::COUNT).cast::<Counters>();
            counters.write_bytes(0, 1);
            COUNTERS.store(counters, Relaxed);
            let locks = pg_sys::GetNamedLWLockTranche(NAME.as_ptr());
            for index in 0..T::COUNT {
                slots.add(index).write(Slot {
                    lock: locks.add(index).cast(),
                    is_changing: AtomicBool::new(false),
                    item: UnsafeCell::default(),
                });
            }
            T::array().0.store(slots, Relaxed);
            pg_sys::on_shmem_exit(Some(stop::<T>), 0.into());
        });
        error_boundary::in_hook(|| PREVIOUS.get().map(|hooks| (hooks.events.started)()));
    }
}

extern "C-unwind" fn stop<T: SharedItem>(exit_code: c_int, _argument: pg_sys::Datum) {
    let mut slots = T::array().slots().iter();
    if exit_code == 0 && !slots.any(|slot| slot.is_changing.load(Relaxed)) {
        // SAFETY: this frame has nothing to drop.
        unsafe {
            error_boundary::in_hook(|| PREVIOUS.get().map(|hooks| (hooks.events.stopping)()))
        };
    }
}
