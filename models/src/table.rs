//! The trained model of one table, and its row estimates.

use std::sync::OnceLock;

use candle_core::Device;
use serde::{Deserialize, Serialize};

use crate::dependencies::Dependencies;
use crate::network::{Architecture, Network, TrainedNetwork, classic, monotone};
use crate::query::Query;
use crate::summary::{Dictionary, Summary, ValueSample};
use crate::{Invalid, Training, limits, require};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableName {
    pub schema: String,
    pub name: String,
}

/// A learned column or immutable expression. Models bind by name and type, since a restore changes attnums and OIDs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// A column's name, or an expression's SQL.
    pub name: String,
    pub is_expression: bool,
    /// The base type of any domain, schema-qualified unless it is in pg_catalog.
    pub type_name: String,
}

/// A model's metadata: which table and columns it covers, and how it was trained.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub table: TableName,
    /// The table's rows, which exceed the rows read if training took a sample.
    pub rows: u64,
    pub columns: Vec<Column>,
    pub training: Training,
}

/// The network in plain Rust, which the planner runs. A monotone one is built on first use, since a small table's
/// sample answers every query without it.
#[derive(Clone, Debug)]
enum PlainNetwork {
    Monotone(OnceLock<Box<monotone::PlainMscn>>),
    Classic(Box<classic::PlainMscn>),
}

/// Everything needed to estimate the rows that pass one table's filters.
#[derive(Clone, Debug)]
pub struct TableModel {
    pub description: Description,
    dictionaries: Vec<Dictionary>,
    summary: Summary,
    value_sample: Option<ValueSample>,
    dependencies: Dependencies,
    trained: TrainedNetwork,
    network: PlainNetwork,
}

impl TableModel {
    /// Builds a model after checking that its parts belong together, so that no estimate can fail.
    pub fn new(
        description: Description,
        dictionaries: Vec<Dictionary>,
        summary: Summary,
        trained: TrainedNetwork,
    ) -> Result<Self, Invalid> {
        let counted_ranks = summary
            .marginals()
            .iter()
            .map(|marginal| usize::from(marginal.ranks()));
        let dictionary_ranks = dictionaries
            .iter()
            .map(|dictionary| 2 * dictionary.len() + 2);
        let fits =
            description.columns.len() == dictionaries.len() && counted_ranks.eq(dictionary_ranks);
        require(fits, "the columns do not match their counts")?;
        require(
            (summary.rows()..limits::ROWS).contains(&description.rows),
            "the table's size is out of range",
        )?;
        trained.check_size()?;
        let network = match trained.architecture {
            Architecture::Monotone => {
                let config = summary.monotone_config(trained.hidden);
                let config = config.ok_or(Invalid("the clusters are missing".to_owned()))?;
                trained.weights.check(&config)?;
                PlainNetwork::Monotone(OnceLock::new())
            }
            Architecture::Classic => {
                let config = summary.classic_config(trained.hidden);
                trained.weights.check(&config)?;
                PlainNetwork::Classic(Box::new(classic::PlainMscn::new(&config, &trained.weights)))
            }
        };
        Ok(Self {
            dependencies: Dependencies::new(dictionaries.len()),
            description,
            dictionaries,
            summary,
            value_sample: None,
            trained,
            network,
        })
    }

    pub fn with_value_sample(self, value_sample: Option<ValueSample>) -> Result<Self, Invalid> {
        if let Some(value_sample) = &value_sample {
            value_sample.check(self.dictionaries.len(), self.summary.rows())?;
        }
        Ok(Self {
            value_sample,
            ..self
        })
    }

    /// Returns the value sample, which a model from release 0.1.0 lacks.
    pub fn value_sample(&self) -> Option<&ValueSample> {
        self.value_sample.as_ref()
    }

    pub fn dictionaries(&self) -> &[Dictionary] {
        &self.dictionaries
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    pub fn trained(&self) -> &TrainedNetwork {
        &self.trained
    }

    /// Returns how many alternatives a query may have; the published MSCN reads only conjunctions.
    pub fn max_alternatives(&self) -> usize {
        match self.network {
            PlainNetwork::Monotone(_) => limits::ALTERNATIVES,
            PlainNetwork::Classic(_) => 1,
        }
    }

    /// Estimates how many of the rows that training read pass the query. A monotone model's estimate never falls as the
    /// query loosens.
    pub fn estimate(&self, query: &Query) -> f64 {
        self.network_estimate(query)
            .max(self.dependency_floor(query))
    }

    /// Returns the floor that functional dependencies put on a monotone model's estimate, or zero if there is none.
    fn dependency_floor(&self, query: &Query) -> f64 {
        let (PlainNetwork::Monotone(_), Some(sample)) = (&self.network, &self.value_sample) else {
            return 0.0;
        };
        let estimate = |query: &Query| self.network_estimate(query);
        self.dependencies
            .min_rows(sample, self.summary.marginals(), query, estimate)
    }

    /// Returns the network's estimate. A monotone network is clamped to the bounds, and skipped if they are exact.
    fn network_estimate(&self, query: &Query) -> f64 {
        match &self.network {
            PlainNetwork::Classic(_) if query.filters.is_empty() => self.summary.rows() as f64,
            PlainNetwork::Classic(network) => {
                self.rows_from_log(network.log_rows(&self.summary.classic_input(query)))
            }
            PlainNetwork::Monotone(_) if cfg!(feature = "without-network") => {
                self.summary.estimate_without_network(query).unwrap_or(0.0)
            }
            PlainNetwork::Monotone(network) => {
                let bounds = self.summary.bounds(query);
                if bounds.is_exact() {
                    return bounds.max;
                }
                let Some(input) = self.summary.monotone_input(query) else {
                    return bounds.max;
                };
                let bounds = self.summary.bounds_with_sample(bounds, &input);
                if bounds.is_exact() {
                    return bounds.max;
                }
                let network = network.get_or_init(|| {
                    let config = self.summary.monotone_config(self.trained.hidden);
                    let config = config.expect("the input came from clusters");
                    Box::new(monotone::PlainMscn::new(&config, &self.trained.weights))
                });
                bounds.clamp(self.rows_from_log(network.log_rows(&input)))
            }
        }
    }

    /// Computes [`Self::estimate`] for many queries at once, in candle.
    pub fn estimate_batch(
        &self,
        queries: &[Query],
        device: &Device,
    ) -> candle_core::Result<Vec<f64>> {
        if queries.is_empty() {
            return Ok(Vec::new());
        }
        match (
            &self.network,
            self.summary.monotone_config(self.trained.hidden),
        ) {
            (PlainNetwork::Monotone(_), Some(config)) => {
                self.monotone_batch(&config, queries, device)
            }
            _ => self.classic_batch(queries, device),
        }
    }

    fn monotone_batch(
        &self,
        config: &monotone::Config,
        queries: &[Query],
        device: &Device,
    ) -> candle_core::Result<Vec<f64>> {
        let summary = &self.summary;
        let inputs: Vec<_> = queries
            .iter()
            .filter_map(|query| summary.monotone_input(query))
            .collect();
        let network = self.trained.weights.network(config, device)?;
        let logs = network.log_rows_of(&inputs)?;
        let rows = |((query, input), log)| {
            let bounds = summary.bounds_with_sample(summary.bounds(query), input);
            bounds
                .clamp(self.rows_from_log(log))
                .max(self.dependency_floor(query))
        };
        Ok(queries.iter().zip(&inputs).zip(logs).map(rows).collect())
    }

    fn classic_batch(&self, queries: &[Query], device: &Device) -> candle_core::Result<Vec<f64>> {
        let summary = &self.summary;
        let inputs: Vec<_> = queries
            .iter()
            .map(|query| summary.classic_input(query))
            .collect();
        let config = summary.classic_config(self.trained.hidden);
        let network = self.trained.weights.network(&config, device)?;
        let logs = network.log_rows_of(&inputs)?;
        let rows = |(query, log): (&Query, f32)| {
            if query.filters.is_empty() {
                summary.rows() as f64
            } else {
                self.rows_from_log(log)
            }
        };
        Ok(queries.iter().zip(logs).map(rows).collect())
    }

    /// Converts a network's output to rows, capped at the table's size. NaN becomes the table's size.
    fn rows_from_log(&self, log_rows: f32) -> f64 {
        f64::from(log_rows).exp().min(self.summary.rows() as f64)
    }
}
