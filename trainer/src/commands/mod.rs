//! The subcommands, and the flags that they share.

mod flags;
mod generate;
mod label;
mod report;
mod score;
mod train;
mod tune;

use std::path::Path;

use crate::connection::Target;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write random queries and comparable pairs for a table or for joins
    Generate(generate::Arguments),
    /// Run a real COUNT(*) for each query of a file
    Label(label::Arguments),
    /// Train a model, and install it or write it to a file
    Train(train::Arguments),
    /// Measure Q-error, MonoM and four other rules, beside PostgreSQL's
    Score(score::Arguments),
    /// Run the MonoM paper's experiments on a table or on joins, and choose lambda, distance and c
    Tune(tune::Arguments),
    /// Draw a live database, or the results of tune, on one HTML page
    Report(report::Arguments),
}

/// What a successful command prints: text by default, or JSON with `--json`.
pub struct Outcome {
    pub text: String,
    pub json: serde_json::Value,
}

impl Command {
    /// Returns the value of `--output`.
    pub fn output(&self) -> Option<&Path> {
        match self {
            Self::Generate(arguments) => Some(&arguments.output),
            Self::Label(arguments) => Some(&arguments.output),
            Self::Train(arguments) => arguments.output.as_deref(),
            Self::Score(arguments) => arguments.output.as_deref(),
            Self::Tune(arguments) => Some(&arguments.output),
            Self::Report(arguments) => Some(&arguments.output),
        }
    }

    pub fn run(self, target: &Target) -> anyhow::Result<Outcome> {
        match self {
            Self::Generate(arguments) => generate::run(arguments, target),
            Self::Label(arguments) => label::run(arguments, target),
            Self::Train(arguments) => train::run(arguments, target),
            Self::Score(arguments) => score::run(arguments, target),
            Self::Tune(arguments) => tune::run(arguments, target),
            Self::Report(arguments) => report::run(arguments, target),
        }
    }
}
