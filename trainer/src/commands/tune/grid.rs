//! The grid of hyperparameters that `tune` searches.

use std::iter;

use anyhow::Result;
use monom_models::limits;
use monom_pipeline::options::Options;

use crate::files::results::{Hyperparameters, distance_name};

#[derive(clap::Args)]
pub struct Grid {
    /// Weights of the regulariser to try; 0 is always tried
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "0.1,0.5,1,3,10"
    )]
    lambda: Vec<f64>,
    /// Distances to try
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "jaccard,difference"
    )]
    distance: Vec<String>,
    /// Steepnesses of the regulariser's sigmoid to try
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "10,100,1000,10000"
    )]
    c: Vec<f64>,
}

/// The settings to try, without duplicates.
pub struct Plan {
    pub baseline: Hyperparameters,
    pub grid: Vec<Hyperparameters>,
    /// The runs that time half and twice the hidden units.
    pub timing: Vec<Hyperparameters>,
}

impl Grid {
    /// Lists the settings, each validated as `train` would.
    pub fn plan(&self, shared: &Options) -> Result<Plan> {
        let checked =
            |lambda: f64, distance: Option<&String>, c: Option<f64>| -> Result<Hyperparameters> {
                let options = Options {
                    lambda: Some(lambda),
                    distance: distance.cloned(),
                    c,
                    ..shared.clone()
                };
                let settings = options.settings()?;
                Ok(Hyperparameters {
                    lambda: settings.lambda,
                    distance: settings.distance,
                    c: settings.c,
                    hidden: settings.hidden,
                })
            };
        let baseline = checked(0.0, None, None)?;
        let mut grid = Vec::<Hyperparameters>::new();
        for &lambda in self.lambda.iter().filter(|lambda| **lambda != 0.0) {
            for distance in &self.distance {
                for &c in &self.c {
                    let params = checked(lambda, Some(distance), Some(c))?;
                    grid.extend((!grid.contains(&params)).then_some(params));
                }
            }
        }
        // Time one run for each distance, since lambda and c do not affect the time.
        let is_timed =
            |params: &&Hyperparameters| (params.lambda, params.c) == (grid[0].lambda, grid[0].c);
        let timed = || iter::once(&baseline).chain(grid.iter().filter(is_timed));
        let other_sizes = [
            baseline.hidden.div_ceil(2),
            (baseline.hidden * 2).min(limits::HIDDEN),
        ];
        let resized = other_sizes
            .into_iter()
            .filter(|&hidden| hidden != baseline.hidden)
            .flat_map(|hidden| timed().map(move |params| Hyperparameters { hidden, ..*params }));
        let timing = resized.collect();
        Ok(Plan {
            baseline,
            grid,
            timing,
        })
    }
}

/// Returns the training options of one run.
pub fn options(params: &Hyperparameters, shared: &Options) -> Options {
    Options {
        lambda: Some(params.lambda),
        distance: Some(distance_name(params.distance).to_owned()),
        c: Some(params.c),
        hidden: Some(params.hidden as i64),
        ..shared.clone()
    }
}
