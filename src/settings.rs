//! The `monom.*` settings.

use std::time::Duration;

use once_cell::sync::OnceCell;
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg::backend::{shared_memory, transaction};

/// The default of `monom.stale_fraction`. It is shown as 0.2, yet differs from a 0.2 that a user has set.
const UNSET_STALE_FRACTION: f64 = 0.2_f64.next_up();

/// The pause between the worker's rounds under `monom.auto_train`, unless `monom.refresh_interval` is set.
const DEFAULT_ROUND_INTERVAL: Duration = Duration::from_secs(60);

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
/// `monom.watch` has two variables, since pgrx takes a variable's initial value as the setting's default.
static WATCH_IF_PRELOADED: GucSetting<bool> = GucSetting::<bool>::new(true);
static WATCH_OTHERWISE: GucSetting<bool> = GucSetting::<bool>::new(false);
static ROW_SECURITY: GucSetting<bool> = GucSetting::<bool>::new(false);
static AUTO_TRAIN: GucSetting<bool> = GucSetting::<bool>::new(false);
static STALE_FRACTION: GucSetting<f64> = GucSetting::<f64>::new(UNSET_STALE_FRACTION);
static CACHE_KILOBYTES: GucSetting<i32> = GucSetting::<i32>::new(256 << 10);
static REFRESH_SECONDS: GucSetting<i32> = GucSetting::<i32>::new(0);

static DEFINED: OnceCell<()> = OnceCell::new();

/// Defines the settings once, and returns whether they are defined. That is put off during a parallel query, in which
/// PostgreSQL would discard the values that the user has already set.
pub fn define() -> bool {
    if DEFINED.get().is_none() && !transaction::is_parallel() && DEFINED.set(()).is_ok() {
        register();
    }
    DEFINED.get().is_some()
}

pub fn is_enabled() -> bool {
    define() && ENABLED.get()
}

/// Returns `monom.watch`. Call this only where the library was preloaded.
pub fn is_watching() -> bool {
    WATCH_IF_PRELOADED.get()
}

pub fn serves_under_row_security() -> bool {
    ROW_SECURITY.get()
}

pub fn trains_automatically() -> bool {
    AUTO_TRAIN.get()
}

pub fn stale_fraction() -> f64 {
    define();
    STALE_FRACTION.get()
}

pub fn is_stale_fraction_set() -> bool {
    stale_fraction() != UNSET_STALE_FRACTION
}

pub fn cache_bytes() -> usize {
    define();
    CACHE_KILOBYTES.get() as usize * 1024
}

/// Returns the pause between the worker's rounds, or `None` if the worker is off.
pub fn round_interval() -> Option<Duration> {
    match REFRESH_SECONDS.get() {
        0 => trains_automatically().then_some(DEFAULT_ROUND_INTERVAL),
        seconds => Some(Duration::from_secs(seconds as u64)),
    }
}

fn register() {
    GucRegistry::define_bool_guc(
        c"monom.enabled",
        c"Lets the planner use monom's row estimates.",
        c"When off, plans are exactly PostgreSQL's own.",
        &ENABLED,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"monom.watch",
        c"Times statements, and chooses for each the fastest way to plan it.",
        c"It needs monom in shared_preload_libraries. The view monom_queries shows what it has seen.",
        if shared_memory::is_preloading() { &WATCH_IF_PRELOADED } else { &WATCH_OTHERWISE },
        GucContext::Userset,
        GucFlags::default(),
    );
    GucRegistry::define_bool_guc(
        c"monom.row_security",
        c"Lets models serve queries under row security.",
        c"Estimates then count the rows that policies hide, and so can reveal how common a value is.",
        &ROW_SECURITY,
        GucContext::Suset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_bool_guc(
        c"monom.auto_train",
        c"Has the background worker follow monom_advise() and refresh models.",
        c"It needs monom in shared_preload_libraries. The view monom_status shows any problem.",
        &AUTO_TRAIN,
        GucContext::Sighup,
        GucFlags::default(),
    );
    GucRegistry::define_float_guc(
        c"monom.stale_fraction",
        c"Share of a table's rows that may change before its model is stale.",
        c"monom_refresh() trains a stale model again. If this is set, the planner does not use one.",
        &STALE_FRACTION,
        0.0,
        1e6,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_int_guc(
        c"monom.cache_size",
        c"Memory for the models that each connection keeps loaded.",
        c"Past it, those used longest ago are let go and read again when needed.",
        &CACHE_KILOBYTES,
        0,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_KB,
    );
    GucRegistry::define_int_guc(
        c"monom.refresh_interval",
        c"Time between the background worker's rounds, in which it refreshes stale models.",
        c"Zero means a minute if monom.auto_train is on, and otherwise turns the worker off.",
        &REFRESH_SECONDS,
        0,
        i32::MAX,
        GucContext::Sighup,
        GucFlags::UNIT_S,
    );
}
