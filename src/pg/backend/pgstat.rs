//! The cumulative statistics system's counts of a table's changed rows.

use pgrx::pg_sys::PgStat_FetchConsistency::PGSTAT_FETCH_CONSISTENCY_NONE;
use pgrx::pg_sys::{self, Oid, pgstat_fetch_consistency};

use crate::pg::base::error_boundary::Finally;
use crate::pg::base::ffi;

/// The numbers of rows inserted, updated and deleted.
pub type WriteCounts = [i64; 3];

/// Reads the [`WriteCounts`] from any of the several structs that have these fields.
macro_rules! write_counts {
    ($of:expr) => {
        [$of.tuples_inserted, $of.tuples_updated, $of.tuples_deleted]
    };
}

pub fn sum(left: WriteCounts, right: WriteCounts) -> WriteCounts {
    std::array::from_fn(|index| left[index] + right[index])
}

#[derive(Clone, Copy, Default)]
pub struct TableStats {
    /// The writes that all backends have flushed to shared memory.
    pub reported: WriteCounts,
    /// The writes that this backend has yet to flush, including those of its open transaction.
    pub pending: WriteCounts,
    /// The rows that have been written since the last ANALYZE.
    pub not_analysed: i64,
    pub live_rows: i64,
}

/// Returns a table's current counts, without using or disturbing the transaction's statistics snapshot.
pub fn table_stats(relation: Oid) -> TableStats {
    let mut stats = TableStats::default();
    // SAFETY: the entries are copied at once, and both globals are restored, after an error too.
    unsafe {
        // Fetching without the snapshot also marks it as not taken, so its mode is saved. This call first discards a
        // snapshot that is due to be discarded, whose mode must not come back.
        pg_sys::pgstat_get_stat_snapshot_timestamp(&mut false);
        let (mode, consistency) = (ffi::pgStatLocal.snapshot_mode, pgstat_fetch_consistency);
        pgstat_fetch_consistency = PGSTAT_FETCH_CONSISTENCY_NONE as i32;
        let _restore = Finally(|| {
            (ffi::pgStatLocal.snapshot_mode, pgstat_fetch_consistency) = (mode, consistency)
        });
        if let Some(entry) = pg_sys::pgstat_fetch_stat_tabentry(relation).as_ref() {
            stats.reported = write_counts!(entry);
            stats.live_rows = cfg_select! {
                feature = "pg15" => entry.n_live_tuples,
                _ => entry.live_tuples,
            };
            stats.not_analysed = cfg_select! {
                feature = "pg15" => entry.changes_since_analyze,
                _ => entry.mod_since_analyze,
            };
        }
        if let Some(status) = pg_sys::find_tabstat_entry(relation).as_ref() {
            let ended = cfg_select! {
                feature = "pg15" => {{
                    let ended = &status.t_counts;
                    [ended.t_tuples_inserted, ended.t_tuples_updated, ended.t_tuples_deleted]
                }}
                _ => write_counts!(status.counts),
            };
            let open = std::iter::successors(status.trans.as_ref(), |inner| inner.upper.as_ref());
            stats.pending = open.map(|xact| write_counts!(xact)).fold(ended, sum);
            stats.not_analysed += stats.pending.iter().sum::<i64>();
        }
    }
    stats
}

/// Whether `track_counts` is on. If it is off, writes are not counted.
pub fn is_tracking_counts() -> bool {
    // SAFETY: only this thread changes settings.
    unsafe { pg_sys::pgstat_track_counts }
}
