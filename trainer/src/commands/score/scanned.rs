//! Reads the table or the joins that `score` names, to count the workload's queries on them and to generate more.

use std::collections::HashSet;

use anyhow::{Result, ensure};
use monom_pipeline::catalog::Table;
use monom_pipeline::context::Context;
use monom_pipeline::database::Database;
use monom_pipeline::grouped::GroupedWorkload;
use monom_pipeline::label::true_rows;
use monom_pipeline::options::{LabelMethod, Options};
use monom_pipeline::queries::{LearnedSchema, Select};
use monom_pipeline::scope::Scope;
use monom_pipeline::score::{Estimate, LabelledWorkload};
use monom_pipeline::train::TrainedQueries;

use super::estimator::GeneratedScore;
use super::model_file::FileModel;
use crate::database::extension::Extension;
use crate::database::subject::{Reader, ResolvedSubject};
use crate::terminal;
use crate::workload::Workload;

/// The queries on the tables that were read.
pub struct Scanned {
    pub scope: Scope,
    /// The workload's queries that are bound to the scope, which counts them in one pass.
    pub bound: Vec<CountedQuery>,
    pub generated: LabelledWorkload,
    pub grouped: GroupedWorkload,
}

pub struct CountedQuery {
    pub position: usize,
    pub select: Select,
    pub rows: u64,
}

impl Scanned {
    pub fn read(
        reader: &Reader,
        subject: &ResolvedSubject,
        mut options: Options,
        workload: &Workload,
        installed: Option<&Extension>,
        model: Option<&FileModel>,
    ) -> Result<Self> {
        let (context, session, settings) = (reader.context(), &reader.session, options.settings()?);
        if let ResolvedSubject::Table(table) = *subject
            && options.columns.is_none()
            && workload.entries.is_empty()
        {
            options.columns = Some(learned_columns(session, table, installed, model)?)
                .filter(|all| !all.is_empty());
        }
        // As in `monom_score()`, use a different seed from training, so that the queries centre on other rows.
        options.seed = Some(!settings.seed as i64);
        let scope = reader.read(subject, &options)?;

        let bound = workload.bind(context, &scope)?.into_iter().enumerate();
        let (positions, queries): (Vec<_>, Vec<_>) = bound
            .filter_map(|(position, query)| Some((position, query.ok()?)))
            .unzip();
        let truths = true_rows(
            context,
            &scope,
            &queries,
            (LabelMethod::Scan, settings.seed),
            None,
        )?;
        let of_installed = installed
            .map(|extension| extension.training_records(session, scope.tables[0].table.oid));
        let [by_installed, by_file] = [of_installed.transpose()?, model.map(FileModel::records)]
            .map(|records| TrainedQueries::of_scope(context, &scope, &records.unwrap_or_default()));
        let (by_installed, by_file) = (by_installed?, by_file?);
        by_installed.report(context, queries.iter().map(|(select, _)| select));

        let is_trained =
            |select: &Select| by_installed.contains(select) || by_file.contains(select);
        let sizes = [settings.queries, settings.pairs];
        let mut generated = LabelledWorkload::generate(
            context,
            &scope,
            Vec::new(),
            sizes,
            settings.seed,
            &is_trained,
        )?;
        if let Some(model) = model {
            keep_estimable(context, &scope, model, &mut generated)?;
        }
        let bound = positions.into_iter().zip(queries).zip(truths);
        Ok(Self {
            bound: Vec::from_iter(bound.map(|((position, (select, _)), rows)| CountedQuery {
                position,
                select,
                rows,
            })),
            grouped: GroupedWorkload::generate(
                context,
                &scope,
                scope.focus(),
                settings.queries,
                settings.seed,
            )?,
            generated,
            scope,
        })
    }

    pub fn score(&self, estimate: &mut Estimate) -> Result<GeneratedScore> {
        Ok(GeneratedScore {
            estimates: self.generated.estimates(estimate)?,
            rules: self.generated.rule_scores(estimate)?,
            groups: None,
        })
    }
}

/// Drops the generated queries that the model file cannot estimate, so that all estimators are scored on the same ones.
fn keep_estimable(
    context: Context,
    scope: &Scope,
    model: &FileModel,
    generated: &mut LabelledWorkload,
) -> Result<()> {
    let (schema, selects) = (
        LearnedSchema::of_scope(scope),
        Vec::from_iter(generated.selects()),
    );
    let estimates = selects.iter().zip(model.rows(context, scope, &selects)?);
    let refused = HashSet::<_>::from_iter(
        estimates
            .filter(|(_, rows)| rows.is_err())
            .map(|(select, _)| schema.hash(select)),
    );
    let drawn = generated.queries.len();
    generated.retain(|select| !refused.contains(&schema.hash(select)));
    let message = format!(
        "the model file can estimate {} of {drawn} generated queries",
        generated.queries.len()
    );
    ensure!(
        drawn == 0 || !generated.queries.is_empty(),
        "{message}\nHINT:  Name the table or the joins that it was trained on."
    );
    if generated.queries.len() < drawn {
        terminal::notice(message);
    }
    Ok(())
}

/// Returns the columns to generate queries on: those of the model file, or else of the installed model.
fn learned_columns(
    database: &dyn Database,
    table: u32,
    installed: Option<&Extension>,
    model: Option<&FileModel>,
) -> Result<Vec<String>> {
    let Some(model) = model else {
        return installed.map_or(Ok(Vec::new()), |extension| {
            extension.learned_columns(database, table)
        });
    };
    let table = Table::describe(database, table)?;
    let mut names = model.columns_of(&table.name.name);
    names.retain(|name| table.attribute(name).is_ok());
    Ok(names)
}
