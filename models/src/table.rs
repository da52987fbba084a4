//! A trained model of one table.

use std::sync::OnceLock;

use candle_core::Device;
use serde::{Deserialize, Serialize};

use crate::network::{Architecture, Network, TrainedNetwork, classic, monotone};
use crate::query::Query;
use crate::summary::{Dictionary, Specimens, Summary};
use crate::ties::Ties;
use crate::{Invalid, Training, limits, require};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableName {
    pub schema: String,
    pub name: String,
}

/// A column or an immutable expression. Models bind by name and type, since a restore changes numbers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    /// A column's name, or an expression's SQL.
    pub name: String,
    pub is_expression: bool,
    /// The type beneath any domains, qualified unless it is in pg_catalog.
    pub type_name: String,
}

/// What a model says of its table, apart from counts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub table: TableName,
    /// The table's rows, which exceed the rows read if training took a sample.
    pub rows: u64,
    pub columns: Vec<Column>,
    pub training: Training,
}

/// The network in plain Rust, which is what the planner runs. A small table's sample answers every
/// query, so a monotone one is built when first needed.
#[derive(Clone, Debug)]
enum Fast {
    Monotone(OnceLock<Box<monotone::Fast>>),
    Classic(Box<classic::Fast>),
}

/// All that is needed to estimate one table's filters.
#[derive(Clone, Debug)]
pub struct TableModel {
    pub description: Description,
    dictionaries: Vec<Dictionary>,
    summary: Summary,
    specimens: Option<Specimens>,
    ties: Ties,
    trained: TrainedNetwork,
    fast: Fast,
}

impl TableModel {
    /// Checks that the parts belong together, so that no estimate can fail.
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
        let named_ranks = dictionaries
            .iter()
            .map(|dictionary| 2 * dictionary.len() + 2);
        let fits = description.columns.len() == dictionaries.len() && counted_ranks.eq(named_ranks);
        require(fits, "the columns do not match their counts")?;
        require(
            (summary.rows()..limits::ROWS).contains(&description.rows),
            "the table's size is out of range",
        )?;
        trained.check_size()?;
        let fast = match trained.architecture {
            Architecture::Monotone => {
                let config = summary.monotone_config(trained.hidden);
                let config = config.ok_or(Invalid("the clusters are missing".to_owned()))?;
                trained.weights.check(&config)?;
                Fast::Monotone(OnceLock::new())
            }
            Architecture::Classic => {
                let config = summary.classic_config(trained.hidden);
                trained.weights.check(&config)?;
                Fast::Classic(Box::new(classic::Fast::new(&config, &trained.weights)))
            }
        };
        Ok(Self {
            ties: Ties::new(dictionaries.len()),
            description,
            dictionaries,
            summary,
            specimens: None,
            trained,
            fast,
        })
    }

    pub fn with_specimens(self, specimens: Option<Specimens>) -> Result<Self, Invalid> {
        if let Some(specimens) = &specimens {
            specimens.check(self.dictionaries.len(), self.summary.rows())?;
        }
        Ok(Self { specimens, ..self })
    }

    /// A model of 0.1.0 has none.
    pub fn specimens(&self) -> Option<&Specimens> {
        self.specimens.as_ref()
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

    /// How many alternatives a query may have; the published MSCN reads conjunctions only.
    pub fn breadth(&self) -> usize {
        match self.fast {
            Fast::Monotone(_) => limits::ALTERNATIVES,
            Fast::Classic(_) => 1,
        }
    }

    /// How many of the rows that training read pass the query. A monotone model's estimate never
    /// falls as the query loosens, and its network runs only where the bounds leave a choice.
    pub fn estimate(&self, query: &Query) -> f64 {
        self.without_ties(query).max(self.least_by_ties(query))
    }

    fn least_by_ties(&self, query: &Query) -> f64 {
        match (&self.fast, &self.specimens) {
            (Fast::Monotone(_), Some(specimens)) => {
                let estimate = |query: &Query| self.without_ties(query);
                self.ties
                    .least_rows(specimens, self.summary.marginals(), query, estimate)
            }
            _ => 0.0,
        }
    }

    fn without_ties(&self, query: &Query) -> f64 {
        match &self.fast {
            Fast::Classic(_) if query.filters.is_empty() => self.summary.rows() as f64,
            Fast::Classic(network) => {
                self.rows_from_log(network.log_rows(&self.summary.classic_input(query)))
            }
            Fast::Monotone(_) if cfg!(feature = "without-network") => {
                self.summary.estimate_without_network(query).unwrap_or(0.0)
            }
            Fast::Monotone(network) => {
                let bounds = self.summary.bounds(query);
                if bounds.is_exact() {
                    return bounds.most;
                }
                let Some(input) = self.summary.monotone_input(query) else {
                    return bounds.most;
                };
                let bounds = self.summary.bounds_with_sample(bounds, &input);
                if bounds.is_exact() {
                    return bounds.most;
                }
                let network = network.get_or_init(|| {
                    let config = self.summary.monotone_config(self.trained.hidden);
                    let config = config.expect("the input came from clusters");
                    Box::new(monotone::Fast::new(&config, &self.trained.weights))
                });
                bounds.clamp(self.rows_from_log(network.log_rows(&input)))
            }
        }
    }

    /// [`Self::estimate`] for many queries at once, through candle.
    pub fn estimate_batch(
        &self,
        queries: &[Query],
        device: &Device,
    ) -> candle_core::Result<Vec<f64>> {
        match (
            self.trained.architecture,
            self.summary.monotone_config(self.trained.hidden),
        ) {
            _ if queries.is_empty() => Ok(Vec::new()),
            (Architecture::Monotone, Some(config)) => self.monotone_batch(&config, queries, device),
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
        let bounds = queries
            .iter()
            .zip(&inputs)
            .map(|(query, input)| summary.bounds_with_sample(summary.bounds(query), input));
        let rows = bounds
            .zip(logs)
            .map(|(bounds, log)| bounds.clamp(self.rows_from_log(log)))
            .zip(queries)
            .map(|(rows, query)| rows.max(self.least_by_ties(query)));
        Ok(rows.collect())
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

    /// A network's output as rows, and no more than the table has. A NaN gives them all.
    fn rows_from_log(&self, log_rows: f32) -> f64 {
        f64::from(log_rows).exp().min(self.summary.rows() as f64)
    }
}
