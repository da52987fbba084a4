//! Sending a quick statement's calls down the [`fast_path`], and adding what they counted to its history.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::history::{QuickCalls, SLOW_MS};
use super::key::StatementKey;
use super::plans::info::PlanInfo;
use crate::pg::backend::session;
use crate::pg::backend::shared_memory::CallCounter;
use crate::pg::statement::fast_path::{self, Permit};

/// A permit ends after this many calls or this long, so that the next call sees what other backends have decided.
const MAX_CALLS: u32 = 255;
const MAX_AGE: Duration = Duration::from_secs(1);

/// Lets the next calls like this one take the fast path.
pub fn permit(key: StatementKey, info: PlanInfo, query_id: u64, counter: &'static CallCounter) {
    let for_new_plans = PlanInfo {
        lists_estimates: false,
        ..info
    };
    let header = for_new_plans.header(query_id);
    fast_path::grant(Permit {
        query_id,
        tables: (query_id == key.query_id).then_some(key.tables),
        roles: [key.user(), key.outer_user()],
        hash: info.key_hash,
        is_cacheable: info.provenance.is_cacheable,
        words: std::array::from_fn(|index| header.get(index).copied().unwrap_or(0)),
        word_count: header.len(),
        cached_flags: info.header(query_id)[0],
        counter,
        calls: MAX_CALLS,
        until: Instant::now() + MAX_AGE,
        slow: Duration::from_secs_f64(SLOW_MS / 1e3),
    });
}

/// Returns what has been counted for a statement since it was last taken.
pub fn read(key: StatementKey, counter: &CallCounter) -> Option<QuickCalls> {
    let calls = counter.calls.load(Relaxed);
    (calls > 0 && counter.owner.load(Relaxed) == key.hash_value()).then(|| QuickCalls {
        calls,
        planning_ns: counter.planning_ns.load(Relaxed),
        execution_ns: counter.execution_ns.load(Relaxed),
        last_call: session::seconds_since_1970(counter.last_call.load(Relaxed)),
    })
}

/// Takes what has been counted, and makes the counter this statement's. The caller holds the entry's exclusive lock.
pub fn take(key: StatementKey, counter: &CallCounter) -> Option<QuickCalls> {
    let is_own = counter.owner.swap(key.hash_value(), Relaxed) == key.hash_value();
    let taken = QuickCalls {
        calls: counter.calls.swap(0, Relaxed),
        planning_ns: counter.planning_ns.swap(0, Relaxed),
        execution_ns: counter.execution_ns.swap(0, Relaxed),
        last_call: session::seconds_since_1970(counter.last_call.load(Relaxed)),
    };
    (is_own && taken.calls > 0).then_some(taken)
}
