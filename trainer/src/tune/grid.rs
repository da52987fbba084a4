//! Which runs an experiment is made of.

use std::iter;

use anyhow::Result;
use monom_models::limits;
use monom_pipeline::options::{Options, Settings};

use crate::results::{Setting, distance_name};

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

impl Grid {
    /// The baseline, the grid, and then the runs that time half and twice the hidden units.
    /// Each comes once, and has been checked as `train` would check it.
    pub fn settings(&self, shared: &Options) -> Result<Vec<Setting>> {
        let checked = |lambda: f64, distance: Option<&String>, c: Option<f64>| -> Result<Setting> {
            let options = Options {
                lambda: Some(lambda),
                distance: distance.cloned(),
                c,
                ..shared.clone()
            };
            let Settings {
                lambda,
                distance,
                c,
                hidden,
                ..
            } = options.settings()?;
            Ok(Setting {
                lambda,
                distance,
                c,
                hidden,
            })
        };
        let baseline = checked(0.0, None, None)?;
        let mut grid = Vec::new();
        for &lambda in self.lambda.iter().filter(|lambda| **lambda != 0.0) {
            for distance in &self.distance {
                for &c in &self.c {
                    grid.push(checked(lambda, Some(distance), Some(c))?);
                }
            }
        }
        // One run for each distance: lambda and c have no bearing on the time.
        let is_timed =
            |setting: &&Setting| (setting.lambda, setting.c) == (grid[0].lambda, grid[0].c);
        let timed = || iter::once(&baseline).chain(grid.iter().filter(is_timed));
        let other_sizes = [
            baseline.hidden.div_ceil(2),
            (baseline.hidden * 2).min(limits::HIDDEN),
        ];
        let resized = other_sizes
            .into_iter()
            .flat_map(|hidden| timed().map(move |setting| Setting { hidden, ..*setting }));

        let mut settings = vec![baseline];
        for setting in grid.iter().copied().chain(resized) {
            if !settings.contains(&setting) {
                settings.push(setting);
            }
        }
        Ok(settings)
    }
}

/// The options of one run.
pub fn options(setting: &Setting, shared: &Options) -> Options {
    Options {
        lambda: Some(setting.lambda),
        distance: Some(distance_name(setting.distance).to_owned()),
        c: Some(setting.c),
        hidden: Some(setting.hidden as i64),
        ..shared.clone()
    }
}
