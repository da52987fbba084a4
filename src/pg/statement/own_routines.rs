//! A flag that is set while one of monom's own SQL or PL/pgSQL routines runs, so that their statements are not watched.
//!
//! PostgreSQL calls `fmgr_hook` around each routine that has a SET clause, as all our triggers have. Our procedures
//! commit, which rules a SET clause out, so `needs_fmgr_hook` asks for those.

use std::cell::Cell;
use std::ffi::CStr;

use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use pgrx::pg_sys::{FmgrHookEventType, Oid};

use crate::pg::base::error_boundary::in_hook;

const KNOWN_ROUTINES: usize = 64;

static PREVIOUS: OnceCell<(pg_sys::needs_fmgr_hook_type, pg_sys::fmgr_hook_type)> = OnceCell::new();

thread_local! {
    /// The number of nested hooked calls since one of our routines was entered, or zero outside them.
    static DEPTH: Cell<u32> = const { Cell::new(0) };
    /// Recent answers of [`is_own`], by the low bits of the routine's OID.
    static KNOWN: [Cell<(Oid, bool)>; KNOWN_ROUTINES] = const { [const { Cell::new((Oid::INVALID, false)) }; KNOWN_ROUTINES] };
}

pub(super) fn install() {
    // SAFETY: hooks are installed while the library loads, and each calls the one that it replaces.
    PREVIOUS.get_or_init(|| unsafe {
        let needs = (&raw mut pg_sys::needs_fmgr_hook).replace(Some(needs_hook));
        (needs, (&raw mut pg_sys::fmgr_hook).replace(Some(on_call)))
    });
}

pub(super) fn are_running() -> bool {
    DEPTH.get() > 0
}

/// Whether a routine is in `monom_internal` or is the extension's `monom_refresh`. The other public ones are in C.
fn is_own(routine: Oid) -> bool {
    // SAFETY: these only read the catalogs, and the name is null or a C string that is ours to free.
    unsafe {
        let name = pg_sys::get_func_name(routine);
        if name.is_null() {
            return false;
        }
        let is_refresh = CStr::from_ptr(name) == c"monom_refresh";
        pg_sys::pfree(name.cast());
        let internal = pg_sys::get_namespace_oid(c"monom_internal".as_ptr(), true);
        let extension = || pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, routine);
        pg_sys::get_func_namespace(routine) == internal || is_refresh && extension() != Oid::INVALID
    }
}

/// Caches [`is_own`], since a user's SECURITY DEFINER function may be called for each row.
///
/// # Safety
/// The caller's frames must have nothing to drop, since an error leaves them by `longjmp`.
unsafe fn is_own_cached(routine: Oid) -> bool {
    let slot = routine.to_u32() as usize % KNOWN_ROUTINES;
    let (known, answer) = KNOWN.with(|all| all[slot].get());
    if known == routine {
        return answer;
    }
    // SAFETY: the caller's promise.
    let Some(answer) = (unsafe { in_hook(|| is_own(routine)) }) else {
        return false;
    };
    KNOWN.with(|all| all[slot].set((routine, answer)));
    answer
}

extern "C-unwind" fn needs_hook(routine: Oid) -> bool {
    let previous = PREVIOUS.get().and_then(|&(needs, _)| needs);
    // SAFETY: PostgreSQL has just looked the routine up, and this frame has nothing to drop.
    unsafe {
        let is_procedure = || pg_sys::get_func_prokind(routine) as u8 == pg_sys::PROKIND_PROCEDURE;
        previous.is_some_and(|previous| previous(routine))
            || in_hook(|| is_procedure() && is_own(routine)) == Some(true)
    }
}

/// # Safety
/// The arguments must be those of `fmgr_hook`.
unsafe extern "C-unwind" fn on_call(
    event: FmgrHookEventType::Type,
    routine: *mut pg_sys::FmgrInfo,
    private: *mut pg_sys::Datum,
) {
    let is_start = event == FmgrHookEventType::FHET_START;
    if !is_start {
        DEPTH.set(DEPTH.get().saturating_sub(1));
    }
    // SAFETY: the caller's promise, and this frame has nothing to drop.
    unsafe {
        if let Some(previous) = PREVIOUS.get().and_then(|&(_, hook)| hook) {
            previous(event, routine, private);
        }
        // Count only after the previous hook has returned: if it raises an error, PostgreSQL reports no end.
        if is_start && (are_running() || is_own_cached((*routine).fn_oid)) {
            DEPTH.set(DEPTH.get() + 1);
        }
    }
}
