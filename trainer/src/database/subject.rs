//! Resolves the table or joins that a command names, and reads them through the pipeline.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::error::ErrorKind;
use monom_pipeline::catalog::{Table, resolve_columns};
use monom_pipeline::context::{Context, Workers};
use monom_pipeline::database::Database;
use monom_pipeline::joins::{self, Join};
use monom_pipeline::options::Options;
use monom_pipeline::scope::Scope;

use super::privileges;
use crate::connection::{Session, Target};
use crate::terminal::Progress;

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct Subject {
    /// A table, written as in SQL
    pub table: Option<String>,
    /// Joins instead of a table, each as 'a.x = b.y'; with none listed, the installed joins (for score), those
    /// of the workloads (for tune), or else all foreign keys between your tables
    #[arg(long, value_name = "CONDITION", num_args = 0.., conflicts_with = "columns")]
    pub joins: Option<Vec<String>>,
}

impl Subject {
    pub fn is_given(&self) -> bool {
        self.table.is_some() || self.joins.is_some()
    }

    pub fn is_bare_joins(&self) -> bool {
        self.joins.as_ref().is_some_and(Vec::is_empty)
    }

    /// Takes back a table that a list of files has swallowed, as in `--workload a.sql flights`.
    pub fn take_table_from<'a>(&mut self, lists: impl IntoIterator<Item = &'a mut Vec<PathBuf>>) {
        let is_table =
            |last: &mut PathBuf| !last.is_file() && !last.to_string_lossy().contains('/');
        for list in lists.into_iter().filter(|list| list.len() > 1) {
            if !self.is_given() {
                self.table = list
                    .pop_if(is_table)
                    .map(|name| name.to_string_lossy().into_owned());
            }
        }
    }

    /// Exits as for any wrong usage, unless there is a table or `--joins`.
    pub fn require(&self) {
        if !self.is_given() {
            let message = "name a table, or give --joins\n\nFor more information, try '--help'.\n";
            clap::Error::raw(ErrorKind::MissingRequiredArgument, message).exit();
        }
    }
}

/// The contents of one model file, resolved in the catalog: a table, or a connected set of joins.
pub enum ResolvedSubject {
    Table(u32),
    Joins(Vec<Join>),
}

impl ResolvedSubject {
    pub fn tables(&self) -> Vec<u32> {
        match self {
            Self::Table(oid) => vec![*oid],
            Self::Joins(joins) => joins.iter().flat_map(Join::tables).collect(),
        }
    }
}

/// A session, with the progress bar and the thread pool that complete the pipeline's `Context`.
pub struct Reader {
    pub session: Session,
    progress: Progress,
    workers: Workers,
}

impl Reader {
    /// Checks the options, and then connects.
    pub fn open(target: &Target, options: &Options) -> Result<Self> {
        let workers = Workers::new(options.settings()?.threads)?;
        let session = Session::open(target)?;
        session.exit_when_blocking_ddl()?;
        Ok(Self {
            session,
            progress: Progress::default(),
            workers,
        })
    }

    pub fn context(&self) -> Context<'_> {
        Context {
            database: &self.session,
            monitor: &self.progress,
            workers: &self.workers,
        }
    }

    /// Resolves the table, joins and columns under the user's `search_path`, and then applies `READ_SETTINGS`. Returns
    /// one entry for the table, or one for each connected set of joins.
    pub fn resolve(
        &self,
        subject: &Subject,
        options: &mut Options,
    ) -> Result<Vec<ResolvedSubject>> {
        self.resolve_with_default(subject, options, || Ok(Vec::new()))
    }

    /// Like [`Self::resolve`], but a bare `--joins` means `default_joins`, or the foreign keys if those are empty.
    pub fn resolve_with_default(
        &self,
        subject: &Subject,
        options: &mut Options,
        default_joins: impl FnOnce() -> Result<Vec<Join>>,
    ) -> Result<Vec<ResolvedSubject>> {
        let session = &self.session;
        if let Some(name) = &subject.table {
            let oid = Table::find(session, name)?;
            options.columns = options
                .columns
                .take()
                .map(|names| resolve_columns(session, oid, &names))
                .transpose()?;
            session.apply_read_settings()?;
            return Ok(vec![ResolvedSubject::Table(oid)]);
        }
        let conditions = subject.joins.iter().flatten();
        let mut found: Vec<_> = conditions
            .map(|text| joins::resolve(session, text))
            .collect::<Result<_, _>>()?;
        session.apply_read_settings()?;
        if found.is_empty() {
            found = default_joins()?;
        }
        if found.is_empty() {
            found = joins::foreign_keys(session, &self.progress, |_, sql| session.count(sql))?;
        }
        Ok(joins::connected_sets(&found)
            .into_iter()
            .map(ResolvedSubject::Joins)
            .collect())
    }

    /// Scans the tables. Fails if that would run untrusted code.
    pub fn read(&self, found: &ResolvedSubject, options: &Options) -> Result<Scope> {
        let (session, tables) = (&self.session, found.tables());
        // The SQL functions learn no expressions if the tables' owners differ, and the command must match them.
        session
            .runs_expressions
            .set(privileges::have_one_owner(session, &tables)?);
        privileges::refuse_untrusted_code(session, &tables, options.columns.as_deref())?;
        Ok(match found {
            ResolvedSubject::Table(oid) => Scope::table(self.context(), *oid, options)?,
            ResolvedSubject::Joins(joins) => {
                Scope::joined(self.context(), joins, &|_| options.clone())?
            }
        })
    }
}

/// Fails unless the joins form exactly one connected set.
pub fn single_subject(mut found: Vec<ResolvedSubject>) -> Result<ResolvedSubject> {
    if found.len() != 1 {
        bail!(
            "the joins fall into {} sets that share no table\nHINT:  Name the joins of one set with --joins.",
            found.len()
        );
    }
    Ok(found.swap_remove(0))
}

/// Returns each table's name as `schema.name`.
pub fn table_names(scope: &Scope) -> Vec<String> {
    scope
        .tables
        .iter()
        .map(|source| format!("{}.{}", source.table.name.schema, source.table.name.name))
        .collect()
}
