//! The policy for page samples: when a relation is sampled, how much is read, and how long the result is kept.
//!
//! Everything else gets its sample from [`SamplingTarget::sample`], and copes with any size of sample or with none.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustc_hash::FxBuildHasher;
use serde_json::json;

use super::change::Change;
use super::page_sample::{PageReader, PageSample, SampledColumn};
use super::shared_sample::{self, SampledState};
use crate::pg::access::{Heap, OpenRelation, OwnTransaction};
use crate::pg::backend::{fallible, pgstat, session, transaction};
use crate::pg::catalog;
use crate::store::model::bound::BoundModel;
use crate::store::model::column::ColumnSource;
use crate::store::model::layout::Layout;
use crate::store::persist::mapped_copies::MAX_SAMPLE_AGE;

/// Fewer changed rows than this do not change a plan.
const MIN_CHANGED_ROWS: f64 = 16.0;
/// A sample is taken again at once when the change has grown by this fraction.
const MAX_GROWTH: f64 = 0.125;
/// After a smaller change, a sample is kept for this long.
const BUSY_LIFETIME: Duration = Duration::from_secs(1);
/// Even a quiet table is sampled again, since rows come and go as other transactions end, before any count shows it.
const QUIET_LIFETIME: Duration = Duration::from_secs(5);
/// The head is read once this fraction of the table has changed there.
const MIN_HEAD_CHANGE: f64 = 0.002;
/// Row counts that differ by less than this fraction may differ only by their errors.
const SIZE_ERROR: f64 = 0.05;
/// The smallest fraction of a sample's limits that a partition gets.
const MIN_EFFORT: f64 = 1.0 / 32.0;

/// A relation that a model serves: the model's own table, or a partition or child of it.
#[derive(Clone, Copy)]
pub struct SamplingTarget<'a> {
    pub bound: &'a BoundModel,
    pub layout: &'a Layout,
    /// The change in the model's whole table.
    pub change: Change,
    /// The relation's size according to the planner.
    pub pages: u32,
    pub tuples: f64,
    pub is_child: bool,
}

/// A backend's last sample of a relation.
struct CachedSample {
    /// `None` if the pages could not be read.
    sample: Option<Arc<PageSample>>,
    state: SampledState,
    /// The transaction whose uncommitted rows are in the sample.
    writer: Option<OwnTransaction>,
}

impl SamplingTarget<'_> {
    pub fn has_changed(self) -> bool {
        self.changed_rows() >= MIN_CHANGED_ROWS
    }

    /// Returns a recent sample, or `None` if next to nothing has changed or the relation's pages cannot be read.
    pub fn sample(self, open: impl FnOnce() -> Option<OpenRelation>) -> Option<Arc<PageSample>> {
        if !self.has_changed() {
            return None;
        }
        let (relation, mut now) = (self.layout.relation, self.state());
        let cached = self.layout.page_sample.get::<CachedSample>();
        let is_current = |cached: &CachedSample| {
            self.is_current(cached.state, now)
                && !cached.writer.is_some_and(OwnTransaction::was_rolled_back)
        };
        if cached.as_deref().is_some_and(is_current) || !transaction::can_load_models() {
            return cached?.sample.clone();
        }
        // An ACCESS EXCLUSIVE lock ends with the transaction, so the lack of a sample is not cached.
        let open = open().filter(|open| !open.is_locked_exclusively())?;
        let has_written = open
            .uncommitted_writes()
            .is_none_or(|rows| rows as f64 >= MIN_CHANGED_ROWS);
        let writer = OwnTransaction::current().filter(|_| has_written);
        let is_shared = writer.is_none() && !catalog::is_temporary(relation);
        let mut last = cached.map(|cached| cached.state);
        let accept = |state| self.is_current(*last.insert(state), now);
        let shared = is_shared.then(|| shared_sample::read(relation, self.identity(), accept));
        let (state, sample) = match shared.flatten() {
            Some((state, sample)) => (state, Some(sample)),
            None => {
                now.is_settled = self.change.writes.are_complete
                    && !session::is_standby()
                    && writer.is_none()
                    && last
                        .is_some_and(|last| (last.writes, last.pages) == (now.writes, now.pages));
                let read = || Some(self.read(Heap::of(&open)?, writer.is_some()));
                let sample = fallible::try_load(read).flatten();
                if let Some(sample) = sample.as_ref().filter(|_| is_shared) {
                    shared_sample::write(relation, self.identity(), now, sample);
                }
                (now, sample)
            }
        };
        let sample = sample.map(Arc::new);
        let cached = CachedSample {
            sample,
            state,
            writer,
        };
        self.layout.page_sample.set(cached).sample.clone()
    }

    fn state(self) -> SampledState {
        let stats = pgstat::table_stats(self.layout.relation);
        SampledState {
            changed_rows: self.changed_rows(),
            writes: stats.reported.iter().chain(&stats.pending).sum::<i64>() as f64,
            pages: self.pages,
            taken_at: SystemTime::now(),
            is_settled: false,
        }
    }

    /// Hashes all that a sample depends on, apart from the relation's rows. The server's start time is among it, since
    /// files are never synced, and other rows may have been restored.
    fn identity(self) -> u64 {
        let column = |(column, source): (usize, &Option<ColumnSource>)| {
            Some((
                source.as_ref()?.attnums.clone(),
                self.bound.column(column).type_oid,
            ))
        };
        let columns: Vec<_> = self.layout.sources.iter().enumerate().map(column).collect();
        let model = (
            self.bound.file.value_hash,
            json!(self.bound.binding.baseline).to_string(),
        );
        let relation = (self.layout.class.relfilenode, self.is_child);
        FxBuildHasher.hash_one((session::start_time(), model, relation, columns))
    }

    /// Whether a sample is young enough for the amount that was written since.
    fn is_current(self, then: SampledState, now: SampledState) -> bool {
        let added = self.rows_in(now.pages.abs_diff(then.pages));
        // A child's `changed_rows` are those of its whole table.
        let changed = f64::from(!self.is_child) * (now.changed_rows - then.changed_rows).abs();
        let lifetime = match (now.writes - then.writes).abs().max(added).max(changed) {
            0.0 if then.is_settled => MAX_SAMPLE_AGE,
            ..MIN_CHANGED_ROWS => QUIET_LIFETIME,
            written if written < MAX_GROWTH * then.changed_rows => BUSY_LIFETIME,
            _ => return false,
        };
        then.taken_at.elapsed().is_ok_and(|age| age < lifetime)
    }

    /// Whether the relation has changed, and its pages cannot be read to see how.
    pub fn has_unseen_changes(self, open: impl FnOnce() -> Option<OpenRelation>) -> bool {
        self.has_changed() && !open().is_some_and(|open| Heap::is_readable(&open))
    }

    fn rows_in(self, pages: u32) -> f64 {
        f64::from(pages) * (self.tuples / f64::from(self.pages.max(1)))
    }

    /// Returns the table's changed rows, or a child's own growth if that is more, as it is on a standby.
    fn changed_rows(self) -> f64 {
        let in_table = self.change.fraction * self.bound.rows();
        match self.is_child {
            true => in_table.max(self.tuples - self.layout.class.tuples.max(0.0)),
            false => in_table,
        }
    }

    /// Samples the tail, and also the head if enough has changed there. A child gets its proportion of the limits.
    fn read(self, heap: Heap, reads_own_rows: bool) -> PageSample {
        let (change, baseline) = (self.change, &self.bound.binding.baseline);
        let reader = PageReader {
            heap,
            rows_per_page: self.rows_in(1).max(1.0),
            reads_own_rows,
            transactions: baseline.later_transactions(),
            first_new_page: match (baseline.has_children, baseline.was_trained_here()) {
                (true, _) => u32::MAX,
                (false, true) => baseline.pages,
                // The trained rows are assumed to come first.
                _ => (f64::from(heap.pages) * (1.0 - change.added / change.rows.max(1.0))).ceil()
                    as u32,
            },
        };
        let effort = |rows: f64, in_table: f64| match self.is_child {
            true => (rows / in_table.max(1.0)).clamp(MIN_EFFORT, 1.0),
            false => 1.0,
        };
        let column = |column: usize| {
            let source = self.layout.sources[column].as_ref()?;
            let attnum = source.expression.is_none().then(|| source.attnums[0])?;
            let type_oid = self.bound.column(column).type_oid;
            Some(SampledColumn::new(heap.column(attnum, type_oid)?, type_oid))
        };
        let mut sample = PageSample {
            columns: (0..self.layout.sources.len()).map(column).collect(),
            ..PageSample::default()
        };
        let start = reader.start_of_tail();
        let tail_effort = effort(self.rows_in(heap.pages - start), change.added);
        sample.add_stratum(reader, start..heap.pages, tail_effort);

        // Inserts that the tail does not account for went into space that VACUUM had freed.
        let mut in_head = change.writes.altered();
        if !self.is_child {
            in_head += (change.writes.inserted - (1.0 + SIZE_ERROR) * sample.new_rows).max(0.0);
        }
        let has_changed = in_head >= MIN_CHANGED_ROWS.max(MIN_HEAD_CHANGE * self.bound.rows());
        let has_shrunk = change.rows < (1.0 - SIZE_ERROR) * self.bound.rows();
        if start > 0 && (has_changed || has_shrunk) {
            sample.add_stratum(reader, 0..start, effort(self.tuples, change.rows));
        }
        sample
    }

    /// Returns the change with each updated row counted once, however often it was updated. That takes a sample, so
    /// it is only done for a change that would otherwise make the model stale.
    pub fn distinct_change(self, open: impl FnOnce() -> Option<OpenRelation>) -> Change {
        let (mut change, writes) = (self.change, self.change.writes);
        let (baseline, model_rows) = (&self.bound.binding.baseline, self.bound.rows());
        if change.is_stale()
            && writes.updated > 0.0
            && !baseline.has_children
            && baseline.later_transactions().is_some()
            && let Some(sample) = self.sample(open).filter(|sample| sample.covers_relation)
        {
            let written = writes.inserted + writes.deleted + writes.updated.min(sample.new_rows);
            let changed = written.max((sample.rows() - model_rows).abs());
            change.fraction = change.fraction.min(changed / model_rows);
        }
        change
    }
}
