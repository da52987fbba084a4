//! Reads the user's workload files, and binds their queries to the scanned tables.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use monom_pipeline::context::Context;
use monom_pipeline::queries::{Pair, Select};
use monom_pipeline::scope::Scope;
use monom_pipeline::train::UserWorkload;
use monom_pipeline::workload::Statement;
use monom_pipeline::workload::file::{self, FileQuery, Format, QueryFile};

use crate::files;
use crate::terminal;

/// How many of a file's row counts are checked against the server before the rest are trusted.
const CHECKED_COUNTS: usize = 8;
/// Joins with more rows than this are not checked, because the server would take too long to count them.
const MAX_CHECKED_JOIN_ROWS: u64 = 2_000_000;
const MAX_LISTED_REFUSALS: usize = 5;

pub fn format_of(output: &Path) -> Format {
    if output
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("sql"))
    {
        Format::Sql
    } else {
        Format::Mscn
    }
}

/// Reads a file of queries, with a notice if it also holds other statements.
pub fn read_queries(path: &Path) -> Result<QueryFile> {
    let queries = files::read(path, file::read_queries)?;
    let name = path.display();
    match &queries.others[..] {
        [] => {}
        [only] => terminal::notice(format!(
            "{name}: skipped 1 statement that is not a query, on line {}",
            only.line
        )),
        all @ [first, ..] => terminal::notice(format!(
            "{name}: skipped {} statements that are not queries, the first on line {}",
            all.len(),
            first.line
        )),
    }
    Ok(queries)
}

#[derive(clap::Args)]
pub struct WorkloadFiles {
    /// Your own queries, as SQL or as tables#joins#predicates#count
    #[arg(long, value_name = "FILE")]
    pub workload: Option<PathBuf>,
    /// Comparable pairs among those queries, as i>j lines
    #[arg(long, value_name = "FILE", requires = "workload")]
    pub workload_pairs: Option<PathBuf>,
}

pub struct Workload {
    path: PathBuf,
    pub entries: Vec<FileQuery>,
    pairs: Vec<file::PairPositions>,
}

/// The queries and pairs of a workload that could be bound to the tables.
#[derive(Default)]
pub struct BoundWorkload {
    pub given: UserWorkload,
    /// The position in the file of each query in `given`.
    pub positions: Vec<usize>,
    /// The pairs in `given`, as indexes into its queries.
    pub pairs: Vec<file::PairPositions>,
}

impl WorkloadFiles {
    pub fn read(&self) -> Result<Option<Workload>> {
        let Some(path) = self.workload.clone() else {
            return Ok(None);
        };
        let entries = read_queries(&path)?.entries;
        let pairs = match &self.workload_pairs {
            Some(path) => files::read(path, |source| file::read_pairs(source, entries.len()))?,
            None => Vec::new(),
        };
        if let Some(path) = self.workload_pairs.as_ref().filter(|_| pairs.is_empty()) {
            terminal::warn(format!("{}: the file holds no i>j pairs", path.display()));
        }
        Ok(Some(Workload {
            path,
            entries,
            pairs,
        }))
    }
}

impl Workload {
    pub fn statements(&self) -> impl Iterator<Item = &Statement> {
        self.entries
            .iter()
            .filter_map(|entry| entry.statement.as_ref().ok())
    }

    /// Binds the queries to the scope's tables, with a notice of those that cannot be used. Fails if none can.
    pub fn bind(&self, context: Context, scope: &Scope) -> Result<BoundWorkload> {
        let statements: Vec<_> = self.entries.iter().map(|entry| &entry.statement).collect();
        let results = scope.bind(context, &statements)?;
        let kept: Vec<bool> = results.iter().map(Result::is_ok).collect();
        let (mut bound, mut refusals) = (BoundWorkload::default(), Vec::new());
        for (position, (entry, result)) in self.entries.iter().zip(results).enumerate() {
            match result {
                Ok(query) => {
                    let count = entry.count.filter(|_| query.is_immutable);
                    bound.given.queries.push((query.select, count));
                    bound.positions.push(position);
                }
                Err(why) => refusals.push(format!(
                    "\n  {}, line {}: {why}",
                    self.path.display(),
                    entry.line
                )),
            }
        }
        if !refusals.is_empty() {
            let more = if refusals.len() > MAX_LISTED_REFUSALS {
                "\n  ..."
            } else {
                ""
            };
            let (found, all) = (bound.positions.len(), self.entries.len());
            let listed = refusals[..refusals.len().min(MAX_LISTED_REFUSALS)].concat();
            let message =
                format!("{found} of {all} workload queries are usable; left out:{listed}{more}");
            if found == 0 {
                bail!(message);
            }
            terminal::notice(message);
        }
        bound.pairs = file::renumber_pairs(&self.pairs, kept);
        let select = |index: usize| bound.given.queries[index].0.clone();
        let pair = |&(loose, tight): &file::PairPositions| Pair {
            loose: select(loose),
            tight: select(tight),
        };
        bound.given.pairs = bound.pairs.iter().map(pair).collect();
        self.drop_stale_counts(context, scope, &mut bound)?;
        Ok(bound)
    }

    /// Checks a few evenly spaced row counts against the server, and discards all of the file's counts if one differs.
    /// Counts from other data would make training and scores meaningless.
    fn drop_stale_counts(
        &self,
        context: Context,
        scope: &Scope,
        bound: &mut BoundWorkload,
    ) -> Result<()> {
        let is_quick =
            |select: &Select, count: u64| select.scans.len() == 1 || count <= MAX_CHECKED_JOIN_ROWS;
        let queries = bound.given.queries.iter().zip(&bound.positions);
        let counted: Vec<_> = queries
            .filter_map(|((select, count), position)| {
                Some((select, count.filter(|&n| is_quick(select, n))?, *position))
            })
            .collect();
        for &(select, count, position) in counted
            .iter()
            .step_by(counted.len().div_ceil(CHECKED_COUNTS).max(1))
        {
            let rows = context
                .database
                .count(&format!("SELECT count(*) {}", scope.clauses_sql(select)))?;
            if rows != count {
                terminal::warn(format!(
                    "{}, line {}: the count is {count} in the file and {rows} in the database; counting all anew",
                    self.path.display(),
                    self.entries[position].line
                ));
                for (_, count) in &mut bound.given.queries {
                    *count = None;
                }
                break;
            }
        }
        Ok(())
    }
}
