//! Estimates statements with a model file, which need not be installed anywhere.

use std::path::Path;

use anyhow::{Result, anyhow};
use monom_models::file::ModelFile;
use monom_pipeline::context::Context;
use monom_pipeline::queries::{LearnedSchema, Select};
use monom_pipeline::record::TrainingRecord;
use monom_pipeline::scope::Scope;
use monom_pipeline::train::TrainedQueries;
use monom_pipeline::workload::reason::Usable;
use monom_pipeline::workload::{Condition, Constant, ConstantForm, Statement};
use monom_pipeline::{error, estimate};

use super::values;
use crate::files;
use crate::workload::Workload;

const NOT_ENCODED: &str = "a classic network takes no OR across columns, and no table twice";

pub struct FileModel {
    file: ModelFile,
    schema: LearnedSchema,
}

impl FileModel {
    pub fn read(path: &Path) -> Result<Self> {
        let file = files::read(path, |source| {
            ModelFile::from_bytes(source.bytes)
                .map_err(|why| anyhow!("\"{}\" is not a valid model file: {why}", source.name))
        })?;
        Ok(Self {
            schema: LearnedSchema::of_file(&file),
            file,
        })
    }

    pub fn records(&self) -> Vec<TrainingRecord> {
        TrainingRecord::all_of(&self.file)
    }

    /// Returns the names of the plain columns that the file has learned of a table.
    pub fn columns_of(&self, table: &str) -> Vec<String> {
        let tables = self
            .schema
            .tables
            .iter()
            .filter(|each| each.name.name == table);
        let columns = tables
            .flat_map(|table| &table.columns)
            .map(|learned| &learned.column);
        let plain = columns.filter(|column| !column.is_expression);
        plain.map(|column| column.name.clone()).collect()
    }

    /// Estimates each query of a workload. Fails if a pair contradicts its queries.
    pub fn workload_rows(
        &self,
        context: Context,
        workload: &Workload,
        has_server: bool,
    ) -> Result<Vec<Usable<f64>>> {
        let mut statements =
            Vec::from_iter(workload.entries.iter().map(|entry| entry.statement.clone()));
        if !has_server {
            statements
                .iter_mut()
                .flatten()
                .for_each(read_typed_literals);
        }
        let selects = self.bind(context, &statements)?;
        workload
            .check_pairs_by_filters(&self.schema, |position| selects[position].as_ref().ok())?;
        let bind = |statements: &[_]| self.bind(context, statements);
        TrainedQueries::new(context, self.schema.clone(), &self.records(), bind)?
            .report(context, selects.iter().flatten());
        Ok(self.estimate(context, &selects)?)
    }

    /// Estimates queries that were generated on a scope, whose dictionaries may differ from the file's.
    pub fn rows(
        &self,
        context: Context,
        scope: &Scope,
        selects: &[&Select],
    ) -> error::Result<Vec<Usable<f64>>> {
        let statements =
            Vec::from_iter(selects.iter().map(|select| Ok(scope.to_statement(select))));
        self.estimate(context, &self.bind(context, &statements)?)
    }

    fn bind(
        &self,
        context: Context,
        statements: &[Usable<Statement>],
    ) -> error::Result<Vec<Usable<Select>>> {
        let bound = self.schema.bind(
            context,
            &Vec::from_iter(statements),
            &|table, column, constants| {
                values::locate(
                    context.database,
                    &self.schema.tables[table].columns[column],
                    constants,
                )
            },
        )?;
        let for_model = |why: String| format!("for the model file, {why}");
        Ok(Vec::from_iter(bound.into_iter().map(|bound| {
            bound.map(|bound| bound.select).map_err(for_model)
        })))
    }

    fn estimate(
        &self,
        context: Context,
        selects: &[Usable<Select>],
    ) -> error::Result<Vec<Usable<f64>>> {
        context.map("scoring", selects, 256, |select| {
            estimate::from_file(&self.file, select.as_ref()?).ok_or_else(|| NOT_ENCODED.to_owned())
        })
    }
}

/// Turns each constant such as `'2024-03-01'::date` into a literal, which needs no server if its column has that type.
fn read_typed_literals(statement: &mut Statement) {
    for test in statement.filter.iter_mut().flat_map(Condition::leaves_mut) {
        if let Condition::Compare { value, .. } | Condition::NotDistinct { value, .. } = test
            && matches!(value.form, ConstantForm::Expression | ConstantForm::Listed)
            && let Some((text, type_name)) = value
                .text
                .strip_prefix('\'')
                .and_then(|rest| rest.split_once("'::"))
            && !text.contains('\'')
        {
            *value = Constant::new(text, ConstantForm::OfType(type_name.to_owned()));
        }
    }
}
