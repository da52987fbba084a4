//! When a relation's pages are sampled, and for how long a connection keeps the sample.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::change::Change;
use super::page_sample::PageSample;
use crate::pg::access::{Heap, OpenRelation, OwnTransaction, RelationSize};
use crate::pg::backend::{TableStats, fallible, pgstat, session};
use crate::store::model::bound::BoundModel;
use crate::store::model::layout::{KeptSample, Layout};

/// Fewer changed rows than this lead to no other plan.
const FEW_ROWS: f64 = 16.0;
/// A sample is taken again at once when the change has grown by this share.
const GROWTH: f64 = 0.125;
/// Otherwise it is kept for this many times as long as it took, which bounds the time spent.
const KEPT_FOR: u32 = 200;
const KEPT_AT_LEAST: Duration = Duration::from_millis(100);
/// Rows come and go as other transactions end, with no change in the pages or the counts.
const LONGEST_KEPT: Duration = Duration::from_secs(5);
/// The head is read once this share of the table has changed there.
const ALTERED: f64 = 0.002;
/// Where writes are not counted, a table that has shrunk by this share is taken to have lost rows.
const SHRUNK: f64 = 0.05;
/// The least share of the limits that a partition gets.
const LEAST_EFFORT: f64 = 1.0 / 32.0;

/// A relation that a model serves.
#[derive(Clone, Copy)]
pub struct Served<'a> {
    pub bound: &'a BoundModel,
    pub layout: &'a Layout,
    /// That of the model's table, as counted.
    pub change: Change,
    /// The planner's.
    pub size: RelationSize,
    pub is_part: bool,
}

impl Served<'_> {
    /// `None` if next to nothing has changed, or if the relation's pages cannot be read.
    pub fn sample(self, open: impl FnOnce() -> Option<OpenRelation>) -> Option<Arc<PageSample>> {
        let changed = self.changed_rows();
        (changed >= FEW_ROWS).then_some(())?;
        let kept = self.layout.sample.lock().clone();
        let writes = if self.is_part {
            let TableStats {
                reported, pending, ..
            } = pgstat::table_stats(self.layout.relation);
            pgstat::sum(reported, pending).iter().sum::<i64>() as f64
        } else {
            changed
        };
        let is_current = |kept: &KeptSample| {
            let added = f64::from(self.size.pages.abs_diff(kept.pages)) * self.rows_per_page();
            let moved = (writes - kept.writes).abs().max(added);
            let lifetime = match moved {
                ..FEW_ROWS => LONGEST_KEPT,
                _ if moved < GROWTH * kept.changed => KEPT_AT_LEAST,
                _ => return false,
            };
            kept.taken.elapsed() < lifetime.max(kept.took * KEPT_FOR)
                && !kept.writer.is_some_and(OwnTransaction::was_rolled_back)
        };
        if kept.as_ref().is_some_and(is_current) || !session::can_load_models() {
            return kept?.sample;
        }
        // An ACCESS EXCLUSIVE lock ends with the transaction, so the lack of a sample is not remembered.
        let open = open().filter(|open| !open.is_locked_exclusively())?;
        let start = Instant::now();
        let sample = fallible::try_load(|| self.read(&open).map(Arc::new)).flatten();
        *self.layout.sample.lock() = Some(KeptSample {
            sample: sample.clone(),
            changed,
            pages: self.size.pages,
            writes,
            writer: OwnTransaction::current(),
            taken: start,
            took: start.elapsed(),
        });
        sample
    }

    /// Whether the relation has changed, and its pages cannot be read to see how.
    pub fn has_unseen_changes(self, open: impl FnOnce() -> Option<OpenRelation>) -> bool {
        self.changed_rows() >= FEW_ROWS && !open().is_some_and(|open| Heap::is_readable(&open))
    }

    fn model_rows(self) -> f64 {
        self.bound.model().description.rows as f64
    }

    fn rows_per_page(self) -> f64 {
        self.size.tuples / f64::from(self.size.pages.max(1))
    }

    /// A part's own growth counts too, since a standby knows of no other change.
    fn changed_rows(self) -> f64 {
        let of_table = self.change.fraction * self.model_rows();
        if self.is_part {
            of_table.max(self.size.tuples - self.layout.class.tuples.max(0.0))
        } else {
            of_table
        }
    }

    fn read(self, open: &OpenRelation) -> Option<PageSample> {
        let heap = Heap::of(open)?;
        let (change, model_rows) = (self.change, self.model_rows());
        let trained_pages = f64::from(heap.pages) * (1.0 - change.added / change.rows.max(1.0));
        let frontier = self.bound.binding.baseline.frontier(trained_pages);
        let column = |column: usize| {
            let source = self.layout.sources[column].as_ref()?;
            let is_plain = source.expression.is_none();
            is_plain.then(|| (source.attnums[0], self.bound.column(column).type_oid))
        };
        let columns = (0..self.layout.sources.len()).map(column);
        let effort = |rows: f64, of_table: f64| match self.is_part {
            true => (rows / of_table.max(1.0)).clamp(LEAST_EFFORT, 1.0),
            false => 1.0,
        };
        let tail_effort = |pages: usize| effort(pages as f64 * self.rows_per_page(), change.added);
        let (mut sample, head) = PageSample::of_tail(heap, frontier, columns, tail_effort);

        // New rows fill the room that VACUUM has made before they go to the end.
        let in_head = if self.is_part {
            0.0
        } else {
            change.writes.inserted - (1.0 + SHRUNK) * sample.new_rows
        };
        let altered = change.writes.altered() + in_head.max(0.0);
        let has_shrunk = change.rows < (1.0 - SHRUNK) * model_rows;
        if !sample.is_whole && (altered >= FEW_ROWS.max(ALTERED * model_rows) || has_shrunk) {
            sample.add_head(heap, frontier, head, effort(self.size.tuples, change.rows));
        }
        Some(sample)
    }

    /// The change, with a row that was updated many times counted once. Only a change that would be
    /// stale is worth the reading.
    pub fn distinct_change(self, open: impl FnOnce() -> Option<OpenRelation>) -> Change {
        let (change, baseline) = (self.change, &self.bound.binding.baseline);
        let may_be_less = change.is_stale() && change.writes.updated > 0.0;
        let sample = (may_be_less && !baseline.has_children && baseline.tells_new_rows())
            .then(|| self.sample(open))
            .flatten();
        let Some(sample) = sample.filter(|sample| sample.is_whole) else {
            return change;
        };
        let writes = change.writes;
        let written = writes.inserted + writes.deleted + writes.updated.min(sample.new_rows);
        let changed = written.max((sample.rows() - self.model_rows()).abs());
        Change {
            fraction: change.fraction.min(changed / self.model_rows()),
            ..change
        }
    }
}
