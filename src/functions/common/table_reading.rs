//! Lets the training pipeline read tables from inside a backend: as which role, on which snapshot, and with what code.

use std::cell::Cell;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use monom_models::limits;
use monom_pipeline::catalog::resolve_columns;
use monom_pipeline::context::{Context, Monitor};
use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::options::Options;

use crate::pg::access::yield_to_ddl;
use crate::pg::backend::activity::Activity;
use crate::pg::backend::{privileges, session, transaction};
use crate::pg::base::report;
use crate::pg::fmgr::{Allowed, Spi, call_filter};
use crate::pg::nodes::{OtherRoles, SqlSource};
use crate::pg::os::threads;
use crate::pg::{Oid, catalog};
use crate::store::model::{cache, current_names};
use crate::store::persist::join_sets;

const ACTIVITY_INTERVAL: Duration = Duration::from_millis(100);
const FIRST_REPORT: Duration = Duration::from_secs(2);
const REPORT_INTERVAL: Duration = Duration::from_secs(5);

/// Access to the database under the current role and settings, for reading the catalogs.
pub const AS_CALLER: Spi = Spi {
    runs_expressions: false,
    source: SqlSource::Caller,
};

/// Reports the progress of a long run in `pg_stat_activity` and as notices, and lets the run be cancelled.
pub struct Notices {
    next_report: Cell<Instant>,
    next_activity: Cell<Instant>,
    activity: Activity,
}

impl Notices {
    pub fn new() -> Self {
        let next_report = Cell::new(Instant::now() + FIRST_REPORT);
        Self {
            next_report,
            next_activity: Cell::new(Instant::now() + ACTIVITY_INTERVAL),
            activity: Activity::current(),
        }
    }
}

impl Monitor for Notices {
    fn progress(&self, phase: &str, done: u64, total: u64) -> Result<()> {
        session::check_for_interrupts();
        let percent = 100 * done / total.max(1);
        let now = Instant::now();
        if now >= self.next_activity.get() {
            self.next_activity.set(now + ACTIVITY_INTERVAL);
            self.activity.comment(&format!("{phase}: {percent}%"));
        }
        if percent > 0 && now >= self.next_report.get() {
            self.next_report.set(now + REPORT_INTERVAL);
            report::notice(&format!("{phase}: {percent}%"));
        }
        Ok(())
    }

    fn notice(&self, message: &str) {
        report::notice(message);
    }
}

/// Checks the option `threads`, and returns it or its default.
pub fn thread_count(threads: Option<i64>) -> Result<usize> {
    let options = Options {
        threads,
        ..Options::default()
    };
    Ok(options.settings()?.threads)
}

/// Runs `work` on one snapshot, under a safe search path, and as the tables' owner, whose expressions it evaluates.
///
/// If the tables have several owners, it runs as the caller and evaluates no expression. If a table or partition
/// belongs to a role that lacks the reader's privileges, it fails rather than let planning or a domain's check run
/// that role's code.
pub fn read<T>(
    relations: &[Oid],
    thread_count: usize,
    work: impl FnOnce(Context<'_>) -> Result<T>,
) -> Result<T> {
    let only_owner = only_owner(relations.iter().copied());
    let reader = only_owner.unwrap_or_else(privileges::current_user);
    let is_hidden = |&table: &Oid| !privileges::can_read(table, reader, std::iter::empty());
    if let Some(hidden) = relations.iter().copied().find(is_hidden) {
        let table = catalog::relation_name(hidden);
        let message = format!("row security hides rows of \"{table}\"");
        return Err(Error::new(Cause::InsufficientPrivilege, message)
            .detail("The table is read as its owner, who is subject to its policies.")
            .hint("Use ALTER TABLE ... NO FORCE ROW LEVEL SECURITY for as long as it takes."));
    }
    let database = Spi {
        runs_expressions: only_owner.is_some(),
        source: SqlSource::Printed(OtherRoles::UnlessOverloaded),
    };
    let monitor = Notices::new();
    yield_to_ddl::before_reading(relations);
    let with_workers = || {
        threads::with_workers(thread_count, |workers| {
            work(Context {
                database: &database,
                monitor: &monitor,
                workers,
            })
        })
    };
    let is_untrusted = |&table: &Oid| {
        catalog::owner(table).is_some_and(|owner| !privileges::has_privs_of_role(owner, reader))
    };
    let inheritors = relations.iter().copied().flat_map(catalog::inheritors);
    let untrusted: Vec<_> = inheritors.filter(is_untrusted).collect();
    let filtered = || {
        if untrusted.is_empty() {
            return with_workers();
        }
        call_filter::check_range_columns(&untrusted);
        call_filter::allow_only(Allowed::TrustedReadOnly, with_workers)
    };
    transaction::on_one_snapshot(|| privileges::as_role(reader, READ_SETTINGS, filtered))
}

/// Returns the one role that owns all the tables, or `None` if there are several owners or no tables.
pub fn only_owner(relations: impl IntoIterator<Item = Oid>) -> Option<Oid> {
    let mut owners = relations.into_iter().filter_map(catalog::owner);
    let first = owners.next()?;
    owners.all(|owner| owner == first).then_some(first)
}

/// Whether the tables of a relation's join set have several owners, so that training cannot act as the owner of each.
pub fn is_joined_to_another_owner(relation: Oid) -> Result<bool> {
    let members = join_sets::members(relation)?;
    let joined = members.iter().map(|member| member.relation);
    Ok(only_owner(joined.chain([relation])).is_none())
}

/// Returns those of a model's `stored` column names and expressions that are still valid, if any, in a form that is
/// safe to put into SQL. The text may come from any file, so it may name other roles' objects only if it is what the
/// binding's own trees deparse to.
pub fn readable_columns(relation: Oid, stored: &[String]) -> Option<Vec<String>> {
    let mut from_trees = Vec::new();
    if let Some(bound) = cache::bound_model(relation) {
        let indexes = 0..bound.layout.sources.len();
        from_trees.extend(indexes.filter_map(|index| current_names::expression_sql(&bound, index)));
    }
    let resolve = |text: &String| {
        let others = match from_trees.contains(text) {
            true => OtherRoles::UnlessOverloaded,
            false => OtherRoles::Refused,
        };
        resolve_printed(relation, text, others)
    };
    let resolved = stored.iter().take(limits::COLUMNS).filter_map(resolve);
    let mut seen = HashSet::new();
    let columns: Vec<_> = resolved.filter(|name| seen.insert(name.clone())).collect();
    (!columns.is_empty()).then_some(columns)
}

/// Checks a column's name or an expression that was printed earlier, and returns its canonical form if it is accepted.
pub fn resolve_printed(relation: Oid, text: &str, others: OtherRoles) -> Option<String> {
    let database = Spi {
        source: SqlSource::Printed(others),
        ..AS_CALLER
    };
    let resolved = resolve_columns(&database, relation.to_u32(), &[text.to_owned()]);
    resolved.ok()?.pop()
}
