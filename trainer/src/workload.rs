//! The user's workload files: reading them, and matching them to the tables that were read.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use monom_pipeline::context::Context;
use monom_pipeline::queries::{Pair, Select};
use monom_pipeline::scope::Scope;
use monom_pipeline::train::Given;
use monom_pipeline::workload::Statement;
use monom_pipeline::workload::file::{self, Entry, Format, Queries};

use crate::{files, terminal};

/// Counts of a file that are checked against the server before the rest are believed.
const CHECKED_COUNTS: usize = 8;
/// The server takes too long to count a join larger than this.
const LARGEST_CHECKED_JOIN: u64 = 2_000_000;
const LISTED_REFUSALS: usize = 5;

pub fn format_of(output: &Path) -> Format {
    if output
        .extension()
        .is_some_and(|end| end.eq_ignore_ascii_case("sql"))
    {
        Format::Sql
    } else {
        Format::Mscn
    }
}

/// Says how many of the file's statements are no queries.
pub fn read_queries(path: &Path) -> Result<Queries> {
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
pub struct Files {
    /// Your own queries, as SQL or as tables#joins#predicates#count
    #[arg(long, value_name = "FILE")]
    pub workload: Option<PathBuf>,
    /// Comparable pairs among those queries, as i>j lines
    #[arg(long, value_name = "FILE", requires = "workload")]
    pub workload_pairs: Option<PathBuf>,
}

pub struct Workload {
    path: PathBuf,
    pub entries: Vec<Entry>,
    pairs: Vec<file::Pair>,
}

/// The part of a workload that can be used.
#[derive(Default)]
pub struct Usable {
    pub given: Given,
    /// Where each of the given queries is in the file.
    pub positions: Vec<usize>,
    /// The given pairs, as positions among the given queries.
    pub pairs: Vec<file::Pair>,
}

impl Files {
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

    /// Says which queries are left out, and why.
    pub fn bind(&self, context: Context, scope: &Scope) -> Result<Usable> {
        let statements: Vec<_> = self.entries.iter().map(|entry| &entry.statement).collect();
        let bound = scope.bind(context, &statements)?;
        let kept: Vec<bool> = bound.iter().map(Result::is_ok).collect();
        let (mut usable, mut refusals) = (Usable::default(), Vec::new());
        for (at, (entry, bound)) in self.entries.iter().zip(bound).enumerate() {
            match bound {
                Ok(bound) => {
                    let count = entry.count.filter(|_| bound.is_fixed);
                    usable.given.queries.push((bound.select, count));
                    usable.positions.push(at);
                }
                Err(why) => refusals.push(format!(
                    "\n  {}, line {}: {why}",
                    self.path.display(),
                    entry.line
                )),
            }
        }
        if !refusals.is_empty() {
            let more = if refusals.len() > LISTED_REFUSALS {
                "\n  ..."
            } else {
                ""
            };
            let (found, all) = (usable.positions.len(), self.entries.len());
            let listed = refusals[..refusals.len().min(LISTED_REFUSALS)].concat();
            let message =
                format!("{found} of {all} workload queries are usable; left out:{listed}{more}");
            if found == 0 {
                bail!(message);
            }
            terminal::notice(message);
        }
        usable.pairs = file::renumber_pairs(&self.pairs, kept);
        let selects: Vec<&Select> = usable
            .given
            .queries
            .iter()
            .map(|(select, _)| select)
            .collect();
        let pair = |&(loose, tight): &file::Pair| Pair {
            loose: selects[loose].clone(),
            tight: selects[tight].clone(),
        };
        usable.given.pairs = usable.pairs.iter().map(pair).collect();
        self.drop_stale_counts(context, scope, &mut usable)?;
        Ok(usable)
    }

    /// Counts made on other data would teach and score nonsense.
    fn drop_stale_counts(
        &self,
        context: Context,
        scope: &Scope,
        usable: &mut Usable,
    ) -> Result<()> {
        let is_quick =
            |select: &Select, count: u64| select.scans.len() == 1 || count <= LARGEST_CHECKED_JOIN;
        let queries = usable.given.queries.iter().zip(&usable.positions);
        let counted: Vec<(&Select, u64, usize)> = queries
            .filter_map(|((select, count), at)| {
                Some((select, count.filter(|&n| is_quick(select, n))?, *at))
            })
            .collect();
        for &(select, count, at) in counted
            .iter()
            .step_by(counted.len().div_ceil(CHECKED_COUNTS).max(1))
        {
            let rows = context
                .database
                .count(&format!("SELECT count(*) {}", scope.clauses(select)))?;
            if rows != count {
                terminal::warn(format!(
                    "{}, line {}: the count is {count} in the file and {rows} in the database; counting all anew",
                    self.path.display(),
                    self.entries[at].line
                ));
                for (_, count) in &mut usable.given.queries {
                    *count = None;
                }
                break;
            }
        }
        Ok(())
    }
}
