//! Recognises the queries of a user's workload that a model was trained on.

use rustc_hash::FxHashSet;

use super::user_workload::bind;
use crate::context::Context;
use crate::error::Result;
use crate::queries::{Half, LearnedSchema, QueryHash, Select};
use crate::record::TrainingRecord;
use crate::scope::Scope;
use crate::workload::reason::Usable;
use crate::workload::{Statement, script, sql};

/// This many queries do not all fall in one half by chance.
const MIN_ONE_SIDED_QUERIES: usize = 20;

/// The queries of the workloads that some models were trained on, which a score should leave out or point out.
pub struct TrainedQueries {
    schema: LearnedSchema,
    hashes: FxHashSet<QueryHash>,
    has_models: bool,
}

impl TrainedQueries {
    /// Reads the workloads in the models' records, as far as their queries are on the scope's tables.
    pub fn of_scope(
        context: Context<'_>,
        scope: &Scope,
        records: &[TrainingRecord],
    ) -> Result<Self> {
        let bind = |statements: &[Usable<Statement>]| bind(context, scope, statements);
        Self::new(context, LearnedSchema::of_scope(scope), records, bind)
    }

    /// Like [`Self::of_scope`], with `bind` to bind statements to the `schema`.
    pub fn new(
        context: Context<'_>,
        schema: LearnedSchema,
        records: &[TrainingRecord],
        bind: impl FnOnce(&[Usable<Statement>]) -> Result<Vec<Usable<Select>>>,
    ) -> Result<Self> {
        let workloads = records
            .iter()
            .flat_map(|record| record.options.workload.iter().flatten());
        let texts = Vec::from_iter(workloads.flat_map(|element| script::statements(element)));
        let statements =
            context.map("reading the workload", &texts, 64, |text| sql::parse(text))?;
        let selects = bind(&statements)?.into_iter().flatten();
        let hashes = selects.map(|select| schema.hash(&select)).collect();
        Ok(Self {
            schema,
            hashes,
            has_models: !records.is_empty(),
        })
    }

    pub fn contains(&self, select: &Select) -> bool {
        !self.hashes.is_empty() && self.hashes.contains(&self.schema.hash(select))
    }

    /// Gives a notice if some of the queries that the user gave for scoring were trained on, or may have been.
    pub fn report<'a>(&self, context: Context<'_>, given: impl Iterator<Item = &'a Select>) {
        let given = Vec::from_iter(given.map(|select| self.schema.hash(select)));
        let count = given
            .iter()
            .filter(|hash| self.hashes.contains(hash))
            .count();
        if count > 0 {
            context.monitor.notice(&format!(
                "the model was trained on {count} of the workload's queries, so its scores may be too good"
            ));
        } else if self.has_models
            && given.len() >= MIN_ONE_SIDED_QUERIES
            && given.iter().all(|hash| hash.half() == Half::Training)
        {
            context.monitor.notice("the workload was generated as training's queries are, so the model may have been trained on some; score on the full preset");
        }
    }
}
