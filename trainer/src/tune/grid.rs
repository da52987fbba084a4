//! Which runs an experiment is made of.

use anyhow::Result;
use monom_models::limits;
use monom_pipeline::options::Options;

use super::results::{Setting, distance_name};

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
    pub fn settings(&self, shared: &Options) -> Result<Vec<Setting>> {
        let checked = |lambda: f64, distance: Option<&String>, c: Option<f64>| -> Result<Setting> {
            let own = Options {
                lambda: Some(lambda),
                distance: distance.cloned(),
                c,
                ..shared.clone()
            }
            .settings()?;
            Ok(Setting {
                lambda: own.lambda,
                distance: own.distance,
                c: own.c,
                hidden: own.hidden,
            })
        };
        let baseline = checked(0.0, None, None)?;
        let mut settings = vec![baseline];
        for &lambda in self.lambda.iter().filter(|lambda| **lambda != 0.0) {
            for (distance, &c) in self
                .distance
                .iter()
                .flat_map(|own| self.c.iter().map(move |c| (own, c)))
            {
                settings.push(checked(lambda, Some(distance), Some(c))?);
            }
        }
        let first = settings.get(1).map(|own| (own.lambda, own.c));
        let timed: Vec<Setting> = settings
            .iter()
            .copied()
            .filter(|own| own.lambda == 0.0 || Some((own.lambda, own.c)) == first)
            .collect();
        for hidden in [
            baseline.hidden.div_ceil(2),
            (baseline.hidden * 2).min(limits::HIDDEN),
        ] {
            settings.extend(timed.iter().map(|own| Setting { hidden, ..*own }));
        }
        let is_first = |(at, own): &(usize, &Setting)| !settings[..*at].contains(own);
        Ok(settings
            .iter()
            .enumerate()
            .filter(is_first)
            .map(|(_, own)| *own)
            .collect())
    }
}

pub fn options(setting: &Setting, shared: &Options) -> Options {
    Options {
        lambda: Some(setting.lambda),
        distance: Some(distance_name(setting.distance).to_owned()),
        c: Some(setting.c),
        hidden: Some(setting.hidden as i64),
        ..shared.clone()
    }
}
