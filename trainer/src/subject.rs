//! What a command works on, and reading it through the pipeline.

use std::cell::RefCell;

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use monom_pipeline::catalog::{Table, resolve_columns};
use monom_pipeline::context::{Context, Monitor, Workers};
use monom_pipeline::database::Database;
use monom_pipeline::joins::{self, Join};
use monom_pipeline::options::Options;
use monom_pipeline::scope::Scope;

use crate::connection::{Session, Target};
use crate::{interrupt, rights, terminal};

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Subject {
    /// A table, written as in SQL
    pub table: Option<String>,
    /// Joins instead of a table, each as 'a.x = b.y'; with none listed, all foreign keys between your
    /// tables, or for score the installed joins if there are any
    #[arg(long, value_name = "CONDITION", num_args = 0.., conflicts_with = "columns")]
    pub joins: Option<Vec<String>>,
}

/// The tables of one model.
pub enum Found {
    Table(u32),
    Joins(Vec<Join>),
}

impl Found {
    pub fn tables(&self) -> Vec<u32> {
        match self {
            Self::Table(oid) => vec![*oid],
            Self::Joins(joins) => joins.iter().flat_map(Join::tables).collect(),
        }
    }
}

/// A session with all else that the pipeline needs.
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
        session.give_way_to_ddl()?;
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

    /// Resolves the user's names under their own search path, and then leaves that path behind.
    pub fn find(&self, subject: &Subject, options: &mut Options) -> Result<Vec<Found>> {
        self.find_with_default(subject, options, || Ok(Vec::new()))
    }

    /// As [`Self::find`], but a bare `--joins` means `default_joins`, and the foreign keys only if there are none.
    pub fn find_with_default(
        &self,
        subject: &Subject,
        options: &mut Options,
        default_joins: impl FnOnce() -> Result<Vec<Join>>,
    ) -> Result<Vec<Found>> {
        let session = &self.session;
        if let Some(name) = &subject.table {
            let oid = Table::find(session, name)?;
            options.columns = options
                .columns
                .take()
                .map(|names| resolve_columns(session, oid, &names))
                .transpose()?;
            session.apply_read_settings()?;
            return Ok(vec![Found::Table(oid)]);
        }
        let conditions = subject.joins.iter().flatten();
        let mut found: Vec<Join> = conditions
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
            .map(Found::Joins)
            .collect())
    }

    /// Scans the tables, unless that would run code that the user should not trust.
    pub fn read(&self, found: &Found, options: &Options) -> Result<Scope> {
        let (session, tables) = (&self.session, found.tables());
        // SQL learns no expression across owners, and both must give the same model.
        session
            .runs_expressions
            .set(rights::have_one_owner(session, &tables)?);
        rights::refuse_foreign_code(session, &tables, options.columns.as_deref())?;
        Ok(match found {
            Found::Table(oid) => Scope::table(self.context(), *oid, options)?,
            Found::Joins(joins) => Scope::joined(self.context(), joins, &|_| options.clone())?,
        })
    }
}

pub fn only_one(mut found: Vec<Found>) -> Result<Found> {
    if found.len() != 1 {
        bail!(
            "the joins fall into {} sets that share no table\nHINT:  Name the joins of one set with --joins.",
            found.len()
        );
    }
    Ok(found.swap_remove(0))
}

/// Each table as `schema.name`.
pub fn table_names(scope: &Scope) -> Vec<String> {
    scope
        .tables
        .iter()
        .map(|source| format!("{}.{}", source.table.name.schema, source.table.name.name))
        .collect()
}

/// Shows the pipeline's present phase as a bar.
#[derive(Default)]
pub struct Progress {
    bar: RefCell<Option<ProgressBar>>,
}

impl Monitor for Progress {
    fn progress(&self, phase: &str, done: u64, total: u64) -> monom_pipeline::error::Result<()> {
        let mut shown = self.bar.borrow_mut();
        shown.take_if(|bar| {
            bar.message() != phase || bar.length() != Some(total) || done < bar.position()
        });
        shown
            .get_or_insert_with(|| terminal::bar(phase, total))
            .set_position(done);
        interrupt::check()
    }

    fn notice(&self, message: &str) {
        terminal::notice(message);
    }
}
