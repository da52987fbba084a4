//! Decides which models to refresh, and which of the worker's own to drop: the unused, and those that keep failing.

use monom_pipeline::error::Result;
use monom_pipeline::record::TrainingRecord;

use super::job::{Job, Task};
use crate::functions::advice::maintenance::{LastReads, last_reads};
use crate::functions::common::stored_model;
use crate::functions::training::refresh::needs_training;
use crate::pg::access::yield_to_ddl;
use crate::pg::{Oid, catalog};
use crate::store::access::lock_as_owner;
use crate::store::journal::Journal;
use crate::store::persist::{join_sets, tables};
use crate::store::write;

const DAY: f64 = 86_400.0;
/// A model's last use is stored only this often, since that invalidates its table's cached plans.
const NOTING_INTERVAL: f64 = 7.0 * DAY;
/// A crash can lose the uses since the stored one, and a monthly report must still keep its model.
const MAX_UNUSED: f64 = 35.0 * DAY + NOTING_INTERVAL;
/// A model of an emptied table, for example, can never be refreshed. Advice brings it back if it is needed again.
const MAX_FAILURES: u32 = 3;

/// Returns a job for each model. None is dropped unless the worker `is_automatic`.
pub fn upkeep_jobs(journal: &Journal, is_automatic: bool) -> Result<Vec<Job>> {
    let (reads, mut jobs) = (last_reads(), Vec::new());
    for table in tables::trained_relations()? {
        let task = if needs_training(table) {
            Task::Refresh(table)
        } else {
            Task::Repair(table)
        };
        let Some(refresh) = Job::new(task) else {
            continue;
        };
        note_use(table, &reads)?;
        let is_failing = journal.attempts.failures(&refresh.key) >= MAX_FAILURES;
        jobs.extend(
            match is_automatic && is_needless(table, is_failing, &reads)? {
                true => Job::new(Task::Drop(table)),
                false => Some(refresh),
            },
        );
    }
    Ok(jobs)
}

/// Stores when one of the worker's own models was last used, if the stored time is old.
fn note_use(table: Oid, reads: &LastReads) -> Result<()> {
    if let Some((stored, &read)) = write::automatic_used_at(table)?.zip(reads.get(&table))
        && read - stored > NOTING_INTERVAL
    {
        write::lock([table])?;
        // A user may have trained the table while the worker waited for the lock.
        write::set_automatic(table, write::automatic_used_at(table)?.map(|_| read))?;
    }
    Ok(())
}

/// Whether a model and all that are joined to it are the worker's own, and either it `is_failing` or all are unused.
/// An unused table's keys may be what connects others.
fn is_needless(table: Oid, is_failing: bool, reads: &LastReads) -> Result<bool> {
    let may_go = |table: Oid| -> Result<bool> {
        let read = reads.get(&table).copied().unwrap_or(0.0);
        let is_unused = |stored: f64| TrainingRecord::now() - stored.max(read) > MAX_UNUSED;
        Ok(write::automatic_used_at(table)?.is_some_and(|stored| is_failing || is_unused(stored)))
    };
    if !may_go(table)? {
        return Ok(false);
    }
    let mut members = join_sets::members(table)?.into_iter();
    members.try_fold(true, |all, member| Ok(all && may_go(member.relation)?))
}

/// Drops a model, unless a user has made it or one that is joined to it their own. Returns whether it did.
pub fn drop_if_automatic(table: Oid) -> Result<bool> {
    yield_to_ddl::run(|| {
        if catalog::class(table).is_none() {
            return Ok(false);
        }
        write::lock([lock_as_owner(table)?])?;
        for member in join_sets::members(table)?
            .iter()
            .map(|member| member.relation)
            .chain([table])
        {
            if write::automatic_used_at(member)?.is_none() {
                return Ok(false);
            }
        }
        stored_model::remove(table)?;
        tables::delete_orphans().map(|()| true)
    })
}
