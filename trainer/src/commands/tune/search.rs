//! Makes the runs of a search that the results file lacks, and saves the file after each.

use anyhow::Result;
use monom_pipeline::context::Context;
use monom_pipeline::error::Cause;
use monom_pipeline::options::Options;
use monom_pipeline::train::{Experiment, FittedRun};

use super::grid::{self, Plan};
use super::halving::{self, Round};
use super::test_set::TestSet;
use crate::files::Destination;
use crate::files::results::{Hyperparameters, Results, Run, ShortRun};
use crate::terminal;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Method {
    /// A full run for every setting, as in the paper
    Grid,
    /// Successive halving: short runs first, and full ones for the best
    Halving,
}

pub struct Search<'a> {
    pub context: Context<'a>,
    pub experiment: &'a Experiment<'a>,
    pub test_set: &'a TestSet,
    /// The options that all runs share.
    pub options: &'a Options,
    pub output: &'a Destination,
}

impl Search<'_> {
    pub fn run(&self, method: Method, plan: Plan, results: &mut Results) -> Result<()> {
        let Plan {
            baseline,
            mut grid,
            timing,
        } = plan;
        let others = match method {
            Method::Grid => timing,
            Method::Halving => {
                for round in halving::rounds(&self.options.settings()?) {
                    if grid.len() > 1 {
                        grid = self.short_runs(&grid, round, results)?;
                    }
                }
                Vec::new()
            }
        };
        self.full_runs([vec![baseline], grid, others].concat(), results)
    }

    /// Makes one round of successive halving, and returns the settings that survive it.
    fn short_runs(
        &self,
        settings: &[Hyperparameters],
        Round { epochs, batch_size }: Round,
        results: &mut Results,
    ) -> Result<Vec<Hyperparameters>> {
        let options = Options {
            epochs: Some(epochs as i64),
            batch_size: Some(batch_size as i64),
            ..self.options.clone()
        };
        let bar = terminal::bar(
            &format!("runs of {epochs} epochs"),
            settings.len() as u64,
            "runs",
        );
        for &params in bar.wrap_iter(settings.iter()) {
            if results.short_run(params, epochs).is_none()
                && let Some(fitted) = self.fit(params, &options)?
            {
                let validation = fitted.record.score.into();
                results.short_runs.push(ShortRun {
                    params,
                    epochs,
                    validation,
                });
                self.save(results)?;
            }
        }
        let runs = settings
            .iter()
            .filter_map(|&params| results.short_run(params, epochs));
        Ok(halving::survivors(runs.collect()))
    }

    fn full_runs(&self, mut pending: Vec<Hyperparameters>, results: &mut Results) -> Result<()> {
        pending.retain(|params| results.runs.iter().all(|run| run.params != *params));
        let finished = results.runs.len();
        results.planned_runs = finished + pending.len();
        if finished > 0 {
            let planned = results.planned_runs;
            terminal::notice(format!(
                "resuming; {finished} of {planned} runs are finished"
            ));
        }
        let bar = terminal::bar("full runs", pending.len() as u64, "runs");
        for params in bar.wrap_iter(pending.into_iter()) {
            if let Some(fitted) = self.fit(params, self.options)? {
                let test = self
                    .test_set
                    .evaluate(&mut |selects| fitted.estimate(self.context, selects))?;
                results.runs.push(Run {
                    params,
                    history: fitted.record.history,
                    validation: fitted.record.score.into(),
                    test,
                });
            }
            self.save(results)?;
        }
        Ok(())
    }

    /// Fits one network. A run that diverges is reported and yields none, so that the other runs go on.
    fn fit(&self, params: Hyperparameters, options: &Options) -> Result<Option<FittedRun<'_>>> {
        match self
            .experiment
            .fit(self.context, &grid::options(&params, options))
        {
            Err(error) if error.cause == Cause::BadInput => {
                terminal::warn(format!("{}: {}", params.name(), error.message));
                Ok(None)
            }
            fitted => Ok(Some(fitted?)),
        }
    }

    fn save(&self, results: &Results) -> Result<()> {
        match self.output.is_standard_output() {
            true => Ok(()),
            false => self.output.write(serde_json::to_vec(results)?),
        }
    }
}
