//! The cumulative statistics' counts of changed rows, and what they miss.

use pgrx::pg_sys;

use super::catalog::OpenRelation;
use super::{Finally, Oid};

/// Rows inserted, updated and deleted.
pub type Counts = [i64; 3];

#[derive(Clone, Copy, Default)]
pub struct Activity {
    /// What all connections have reported.
    pub reported: Counts,
    /// What this one has yet to report.
    pub pending: Counts,
    pub live_rows: i64,
}

pub fn of(relation: Oid) -> Activity {
    // SAFETY: the entries are copied at once. Reading without the transaction's statistics snapshot
    // gives current counts, and leaves what the user sees in the statistics views alone.
    unsafe {
        let before: i32 = pg_sys::pgstat_fetch_consistency;
        let _restore = Finally(|| pg_sys::pgstat_fetch_consistency = before);
        pg_sys::pgstat_fetch_consistency =
            pg_sys::PgStat_FetchConsistency::PGSTAT_FETCH_CONSISTENCY_NONE as i32;
        let mut activity: Activity = Activity::default();
        if let Some(entry) = pg_sys::pgstat_fetch_stat_tabentry(relation).as_ref() {
            activity.reported = [
                entry.tuples_inserted,
                entry.tuples_updated,
                entry.tuples_deleted,
            ];
            #[cfg(feature = "pg15")]
            let live_rows: i64 = entry.n_live_tuples;
            #[cfg(not(feature = "pg15"))]
            let live_rows: i64 = entry.live_tuples;
            activity.live_rows = live_rows;
        }
        if let Some(status) = pg_sys::find_tabstat_entry(relation).as_ref() {
            #[cfg(feature = "pg15")]
            let ended: Counts = [
                status.t_counts.t_tuples_inserted,
                status.t_counts.t_tuples_updated,
                status.t_counts.t_tuples_deleted,
            ];
            #[cfg(not(feature = "pg15"))]
            let ended: Counts = [
                status.counts.tuples_inserted,
                status.counts.tuples_updated,
                status.counts.tuples_deleted,
            ];
            activity.pending = ended;
            for open in std::iter::successors(status.trans.as_ref(), |level| level.upper.as_ref()) {
                let own: Counts = [
                    open.tuples_inserted,
                    open.tuples_updated,
                    open.tuples_deleted,
                ];
                activity.pending = std::array::from_fn(|at| activity.pending[at] + own[at]);
            }
        }
        activity
    }
}

/// Whether a table that has storage has no pages, as after TRUNCATE.
pub fn is_empty(relation: Oid) -> bool {
    // SAFETY: the relation is open, and has storage.
    OpenRelation::without_waiting(relation).is_some_and(|open| unsafe {
        pg_sys::RelationGetNumberOfBlocksInFork(open.raw(), pg_sys::ForkNumber::MAIN_FORKNUM) == 0
    })
}
