//! An array in the server's shared memory, with a spinlock for each item.
//!
//! SAFETY, for this whole file: the postmaster makes the array before it starts any other process, and
//! again after a crash. An item is reached only under its lock, or once no other process is left.

use std::cell::UnsafeCell;
use std::ffi::{CStr, c_int};
use std::sync::atomic::{AtomicPtr, Ordering, fence};

use once_cell::sync::OnceCell;
use pgrx::pg_sys;

use crate::pg::base::error_boundary::Finally;
use crate::pg::base::{error_boundary, ffi};

const NAME: &CStr = c"monom";

/// The items of a [`SharedArray`]. They may hold no pointer.
pub trait Resident: Copy + Default + 'static {
    const COUNT: usize;

    fn array() -> &'static SharedArray<Self>;

    /// In the postmaster, once the array is there.
    fn server_started();

    /// In the postmaster, at a clean shutdown.
    fn server_stopping();
}

#[repr(C, align(64))]
struct Locked<T> {
    lock: UnsafeCell<pg_sys::slock_t>,
    item: UnsafeCell<T>,
}

pub struct SharedArray<T>(AtomicPtr<Locked<T>>);

struct Previous {
    request: pg_sys::shmem_request_hook_type,
    startup: pg_sys::shmem_startup_hook_type,
}

static PREVIOUS: OnceCell<Previous> = OnceCell::new();

impl<T: Resident> SharedArray<T> {
    pub const fn new() -> Self {
        Self(AtomicPtr::new(std::ptr::null_mut()))
    }

    /// Empty unless the library was preloaded.
    fn items(&self) -> &[Locked<T>] {
        match self.0.load(Ordering::Relaxed) {
            first if first.is_null() => &[],
            first => unsafe { std::slice::from_raw_parts(first, T::COUNT) },
        }
    }

    pub fn exists(&self) -> bool {
        !self.items().is_empty()
    }

    /// `work` must take microseconds at most, and must not call PostgreSQL.
    pub fn with<R>(&self, at: usize, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        let Locked { lock, item } = self.items().get(at)?;
        unsafe { ffi::s_lock(lock.get(), NAME.as_ptr(), 0, NAME.as_ptr()) };
        let _release = Finally(|| unsafe {
            fence(Ordering::Release);
            lock.get().write_volatile(0);
        });
        Some(work(unsafe { &mut *item.get() }))
    }
}

/// Whether the postmaster is loading the library, which is the only time to ask for shared memory.
pub fn is_preloading() -> bool {
    unsafe { pg_sys::process_shared_preload_libraries_in_progress && !pg_sys::IsBinaryUpgrade }
}

/// Needs [`is_preloading`].
pub fn request<T: Resident>() {
    PREVIOUS.get_or_init(|| unsafe {
        Previous {
            request: (&raw mut pg_sys::shmem_request_hook).replace(Some(reserve::<T>)),
            startup: (&raw mut pg_sys::shmem_startup_hook).replace(Some(create::<T>)),
        }
    });
}

fn bytes<T: Resident>() -> usize {
    T::COUNT * size_of::<Locked<T>>()
}

unsafe extern "C-unwind" fn reserve<T: Resident>() {
    unsafe {
        if let Some(previous) = PREVIOUS.get().and_then(|previous| previous.request) {
            previous();
        }
        error_boundary::in_command(|| pg_sys::RequestAddinShmemSpace(bytes::<T>()));
    }
}

unsafe extern "C-unwind" fn create<T: Resident>() {
    unsafe {
        if let Some(previous) = PREVIOUS.get().and_then(|previous| previous.startup) {
            previous();
        }
        error_boundary::in_command(|| {
            // PostgreSQL aligns it to a cache line.
            let first = pg_sys::ShmemInitStruct(NAME.as_ptr(), bytes::<T>(), &mut false);
            let first = first.cast::<Locked<T>>();
            for at in 0..T::COUNT {
                first.add(at).write(Locked {
                    lock: UnsafeCell::new(0),
                    item: UnsafeCell::default(),
                });
            }
            T::array().0.store(first, Ordering::Relaxed);
            pg_sys::on_shmem_exit(Some(stop::<T>), 0.into());
        });
        error_boundary::in_planner_hook(T::server_started);
    }
}

unsafe extern "C-unwind" fn stop<T: Resident>(code: c_int, _argument: pg_sys::Datum) {
    // An immediate shutdown may have ended a process in the middle of a change.
    let is_whole = |item: &Locked<T>| unsafe { item.lock.get().read_volatile() } == 0;
    if code == 0 && T::array().items().iter().all(is_whole) {
        unsafe { error_boundary::in_planner_hook(T::server_stopping) };
    }
}
