//! The cumulative statistics' counts of changed rows.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use crate::pg::base::error_boundary::Finally;
use crate::pg::base::ffi;

/// Rows inserted, updated and deleted.
pub type WriteCounts = [i64; 3];

pub fn sum(left: WriteCounts, right: WriteCounts) -> WriteCounts {
    std::array::from_fn(|at| left[at] + right[at])
}

#[derive(Clone, Copy, Default)]
pub struct TableStats {
    /// What all connections have reported.
    pub reported: WriteCounts,
    /// What this one has yet to report.
    pub pending: WriteCounts,
    pub live_rows: i64,
}

pub fn table_stats(relation: Oid) -> TableStats {
    let mut activity = TableStats::default();
    // SAFETY: the entries are copied at once. Reading without the transaction's statistics snapshot
    // gives current counts. It also marks that snapshot as not taken, which is undone here.
    unsafe {
        // Discards a snapshot that is due to be discarded, so that its mode is not brought back.
        pg_sys::pgstat_get_stat_snapshot_timestamp(&mut false);
        let mode = ffi::pgStatLocal.snapshot_mode;
        let unsnapped = pg_sys::PgStat_FetchConsistency::PGSTAT_FETCH_CONSISTENCY_NONE as i32;
        let consistency = (&raw mut pg_sys::pgstat_fetch_consistency).replace(unsnapped);
        let _restore = Finally(|| {
            pg_sys::pgstat_fetch_consistency = consistency;
            ffi::pgStatLocal.snapshot_mode = mode;
        });
        if let Some(entry) = pg_sys::pgstat_fetch_stat_tabentry(relation).as_ref() {
            activity.reported = [
                entry.tuples_inserted,
                entry.tuples_updated,
                entry.tuples_deleted,
            ];
            #[cfg(feature = "pg15")]
            let live_rows = entry.n_live_tuples;
            #[cfg(not(feature = "pg15"))]
            let live_rows = entry.live_tuples;
            activity.live_rows = live_rows;
        }
        if let Some(status) = pg_sys::find_tabstat_entry(relation).as_ref() {
            #[cfg(feature = "pg15")]
            let ended = [
                status.t_counts.t_tuples_inserted,
                status.t_counts.t_tuples_updated,
                status.t_counts.t_tuples_deleted,
            ];
            #[cfg(not(feature = "pg15"))]
            let ended = [
                status.counts.tuples_inserted,
                status.counts.tuples_updated,
                status.counts.tuples_deleted,
            ];
            let open_transactions =
                std::iter::successors(status.trans.as_ref(), |inner| inner.upper.as_ref());
            activity.pending = open_transactions
                .map(|open| {
                    [
                        open.tuples_inserted,
                        open.tuples_updated,
                        open.tuples_deleted,
                    ]
                })
                .fold(ended, sum);
        }
    }
    activity
}

/// Whether changes are counted at all.
pub fn is_tracking_counts() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::pgstat_track_counts }
}
