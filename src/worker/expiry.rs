//! Decides which models to refresh, and which of the worker's own to drop: the unused, and those that keep failing.
//!
//! A user who trains a join makes both its tables' models their own. So a model of the worker's has only the worker's joins.

use monom_pipeline::error::Result;
use monom_pipeline::record::TrainingRecord;

use super::job::{Job, Task};
use crate::functions::advice::maintenance::{LastReads, last_reads};
use crate::functions::training::refresh::needs_training;
use crate::pg::Oid;
use crate::store::journal::Journal;
use crate::store::persist::binding::MadeByWorker;
use crate::store::persist::{join_sets, tables};
use crate::store::write;

const SECONDS_PER_DAY: f64 = 86_400.0;
/// The stored time of a model's last use may lag by this much, since storing it invalidates the table's cached plans.
const MAX_LAG_SECONDS: f64 = 7.0 * SECONDS_PER_DAY;
/// A monthly report must keep its model, even if a crash has lost the uses since the stored one.
const MAX_UNUSED_SECONDS: f64 = 35.0 * SECONDS_PER_DAY + MAX_LAG_SECONDS;
/// A model of an emptied table, for example, can never be refreshed. Advice brings it back if it is needed again.
const MAX_FAILURES: u32 = 3;

/// Returns a job for each model. None is dropped unless `may_drop`.
pub fn upkeep_jobs(journal: &Journal, may_drop: bool) -> Result<Vec<Job>> {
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
        store_last_use(table, &reads)?;
        let is_needless = may_drop
            && write::made_by_worker(table)?.is_some()
            && (keeps_failing(table, journal)? || is_unused(table, &reads)?);
        jobs.extend(if is_needless {
            Job::new(Task::Drop(table))
        } else {
            Some(refresh)
        });
    }
    Ok(jobs)
}

/// Whether the refresh of a table keeps failing, or that of one joined to it, which reads this table too.
fn keeps_failing(table: Oid, journal: &Journal) -> Result<bool> {
    let joined = join_sets::members(table)?
        .into_iter()
        .map(|member| member.relation);
    let mut keys = joined.chain([table]).map(Job::upkeep_key);
    Ok(keys.any(|key| journal.attempts.failures(&key) >= MAX_FAILURES))
}

/// Stores when one of the worker's own models was last used, if the stored time lags too far.
fn store_last_use(table: Oid, reads: &LastReads) -> Result<()> {
    if let Some((mark, &used_at)) = write::made_by_worker(table)?.zip(reads.get(&table))
        && used_at - mark.used_at > MAX_LAG_SECONDS
    {
        write::lock([table])?;
        // A user may have trained the table while the worker waited for the lock.
        write::set_made_by_worker(
            table,
            write::made_by_worker(table)?.map(|_| MadeByWorker { used_at }),
        )?;
    }
    Ok(())
}

/// Whether neither a table nor any that is joined to it has been read for long. Its keys may be what connects others.
fn is_unused(table: Oid, reads: &LastReads) -> Result<bool> {
    let is_idle = |table: Oid| -> Result<bool> {
        let stored = write::made_by_worker(table)?.map(|mark| mark.used_at);
        let mut uses = stored.into_iter().chain(reads.get(&table).copied());
        Ok(uses.all(|used_at| TrainingRecord::now() - used_at > MAX_UNUSED_SECONDS))
    };
    if !is_idle(table)? {
        return Ok(false);
    }
    let mut members = join_sets::members(table)?.into_iter();
    members.try_fold(true, |all, member| Ok(all && is_idle(member.relation)?))
}
