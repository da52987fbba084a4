//! The part of `score` that needs a server: counting the queries, generating more, and asking the planner.

use std::collections::HashSet;

use anyhow::Result;
use monom_pipeline::database::Database;
use monom_pipeline::error::Error;
use monom_pipeline::options::Options;
use monom_pipeline::queries::Select;
use monom_pipeline::score::planner_estimates;
use monom_pipeline::workload::reason::Usable;

use super::estimator::{Estimator, GeneratedScore};
use super::model_file::FileModel;
use super::scanned::{CountedQuery, Scanned};
use super::verbatim::{self, VerbatimQuery};
use crate::database::extension::Extension;
use crate::database::subject::{Reader, ResolvedSubject, Subject, single_subject};
use crate::terminal;
use crate::workload::Workload;

pub struct Server<'a> {
    reader: &'a Reader,
    has_installed_model: bool,
    /// The tables that were read, if the command names some.
    scanned: Option<Scanned>,
    /// The workload's other queries, in order.
    verbatim: Vec<VerbatimQuery>,
}

impl<'a> Server<'a> {
    /// Counts the workload's queries, and generates as many more as the options say.
    pub fn read(
        reader: &'a Reader,
        subject: &Subject,
        options: &Options,
        workload: &Workload,
        model: Option<&FileModel>,
    ) -> Result<Self> {
        let session = &reader.session;
        workload.report_date_order(session)?;
        let mut options = options.clone();
        let extension = Extension::find(session)?;
        let resolved = resolve(reader, extension.as_ref(), subject, &mut options)?;
        let tables = resolved.as_ref().map(ResolvedSubject::tables);
        let installed = with_model(session, extension, tables.as_deref(), model.is_some())?;
        let scan = |subject| {
            Scanned::read(
                reader,
                subject,
                options,
                workload,
                installed.as_ref(),
                model,
            )
        };
        let scanned = resolved.as_ref().map(scan).transpose()?;

        let bound = scanned.iter().flat_map(|scanned| &scanned.bound);
        let bound = HashSet::<usize>::from_iter(bound.map(|query| query.position));
        let others = (0..workload.entries.len()).filter(|position| !bound.contains(position));
        Ok(Self {
            reader,
            has_installed_model: installed.is_some(),
            verbatim: session.with_user_settings(|| verbatim::count(session, workload, others))?,
            scanned,
        })
    }

    /// Returns the true rows of each query of the workload, or why it cannot be counted.
    pub fn truths(&self) -> Vec<Usable<u64>> {
        let bound = self.bound().map(|query| Ok(query.rows));
        self.in_file_order(bound, self.verbatim.iter().map(|query| query.rows.clone()))
    }

    /// Returns the SQL and the true rows of each generated query.
    pub fn generated_sql(&self) -> Vec<(String, u64)> {
        let of = |Scanned {
                      scope, generated, ..
                  }: &Scanned| {
            let texts = generated
                .queries
                .iter()
                .map(|select| scope.to_statement(select).to_sql());
            texts.zip(generated.truths.iter().copied()).collect()
        };
        self.scanned.as_ref().map(of).unwrap_or_default()
    }

    /// Asks the planner about every query: with monom off, and with it on if a model is installed.
    pub fn planners(&self) -> Result<Vec<Estimator>> {
        let mut planners = vec![self.planner("postgres", false)?];
        if self.has_installed_model {
            planners.push(self.planner("monom", true)?);
        }
        Ok(planners)
    }

    fn planner(&self, name: &'static str, with_monom: bool) -> Result<Estimator> {
        let (context, session) = (self.reader.context(), &self.reader.session);
        let (mut bound, mut generated) = (Vec::new(), GeneratedScore::default());
        if let Some(scanned) = &self.scanned {
            let estimate = &mut |selects: &[&Select]| {
                planner_estimates(context, &scanned.scope, selects, with_monom)
            };
            bound = estimate(&Vec::from_iter(self.bound().map(|query| &query.select)))?;
            generated = scanned.score(estimate)?;
            generated.groups = scanned.grouped.score(context, with_monom)?;
        }
        let verbatim =
            session.with_user_settings(|| verbatim::plan(session, &self.verbatim, with_monom))?;
        let given = self.in_file_order(bound.into_iter().map(Ok), verbatim);
        Ok(Estimator {
            name,
            given,
            generated,
        })
    }

    /// Scores a model file on the generated queries.
    pub fn model_score(&self, model: &FileModel) -> Result<GeneratedScore> {
        let Some(scanned) = &self.scanned else {
            return Ok(GeneratedScore::default());
        };
        let context = self.reader.context();
        scanned.score(&mut |selects| {
            let rows = model.rows(context, &scanned.scope, selects)?.into_iter();
            rows.collect::<Usable<_>>().map_err(Error::internal)
        })
    }

    fn bound(&self) -> impl Iterator<Item = &CountedQuery> {
        self.scanned.iter().flat_map(|scanned| &scanned.bound)
    }

    /// Merges a value for each bound query with one for each verbatim one.
    fn in_file_order<T>(
        &self,
        bound: impl IntoIterator<Item = T>,
        verbatim: impl IntoIterator<Item = T>,
    ) -> Vec<T> {
        let bound = self.bound().map(|query| query.position).zip(bound);
        let verbatim = self
            .verbatim
            .iter()
            .map(|query| query.position)
            .zip(verbatim);
        let mut all = Vec::from_iter(bound.chain(verbatim));
        all.sort_by_key(|&(position, _)| position);
        all.into_iter().map(|(_, value)| value).collect()
    }
}

/// Resolves the table or the joins, if the command names any. A workload can do without the joins that a bare `--joins`
/// fails to find.
fn resolve(
    reader: &Reader,
    extension: Option<&Extension>,
    subject: &Subject,
    options: &mut Options,
) -> Result<Option<ResolvedSubject>> {
    if !subject.is_given() {
        return Ok(None);
    }
    let settings = options.settings()?;
    let installed_joins = || {
        extension.map_or(Ok(Vec::new()), |extension| {
            extension.learned_joins(&reader.session)
        })
    };
    match reader
        .resolve_with_default(subject, options, installed_joins)
        .and_then(single_subject)
    {
        Err(error) if subject.is_bare_joins() && settings.queries + settings.pairs == 0 => {
            let why = error.to_string();
            terminal::notice(format!(
                "scoring the workload without --joins: {}",
                why.lines().next().unwrap_or_default()
            ));
            Ok(None)
        }
        resolved => resolved.map(Some),
    }
}

/// Returns the extension if it has a model for any of the tables, or for any table at all. Reports a missing model, or
/// one that is not ready.
fn with_model(
    database: &dyn Database,
    extension: Option<Extension>,
    tables: Option<&[u32]>,
    has_model_file: bool,
) -> Result<Option<Extension>> {
    let states = match &extension {
        Some(extension) => extension.model_states(database, tables)?,
        None => Vec::new(),
    };
    if states.is_empty() && !has_model_file {
        terminal::notice("there is no installed model to score, or its table is not yours");
    } else if let Some(state) = states.iter().find(|state| *state != "ready") {
        terminal::warn(format!(
            "a model is {state}, so the planner may use PostgreSQL's estimates in its place"
        ));
    }
    Ok(extension.filter(|_| !states.is_empty()))
}
