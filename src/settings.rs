//! The `monom.*` settings.

use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::pg::session;

pub static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
pub static STALE_FRACTION: GucSetting<f64> = GucSetting::<f64>::new(0.2);
/// In kilobytes.
pub static CACHE_SIZE: GucSetting<i32> = GucSetting::<i32>::new(256 << 10);
/// In seconds; zero is never.
pub static REFRESH_INTERVAL: GucSetting<i32> = GucSetting::<i32>::new(0);

pub fn define() {
    GucRegistry::define_bool_guc(
        c"monom.enabled",
        c"Lets the planner use monom's row estimates.",
        c"When off, plans are exactly PostgreSQL's own.",
        &ENABLED,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    GucRegistry::define_float_guc(
        c"monom.stale_fraction",
        c"Share of a table's rows that may change before its model is stale.",
        c"The planner does not use a stale model, and monom_refresh() trains it again.",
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
        &CACHE_SIZE,
        0,
        i32::MAX,
        GucContext::Userset,
        GucFlags::UNIT_KB,
    );
    GucRegistry::define_int_guc(
        c"monom.refresh_interval",
        c"Time between the background worker's searches for stale models.",
        c"Zero turns the worker off. It needs monom in shared_preload_libraries.",
        &REFRESH_INTERVAL,
        0,
        i32::MAX,
        GucContext::Sighup,
        GucFlags::UNIT_S,
    );
}

pub fn while_enabled_is<T>(enabled: bool, work: impl FnOnce() -> T) -> T {
    session::with_settings(
        &[("monom.enabled", if enabled { "on" } else { "off" })],
        work,
    )
}
