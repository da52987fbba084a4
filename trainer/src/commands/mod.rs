//! The subcommands, and the flags that they share.

mod flags;
mod generate;
mod label;
mod report;
mod score;
mod train;
mod tune;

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
    /// Run the MonoM paper's experiments on a table, and choose lambda, distance and c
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
    pub fn run(&self) -> anyhow::Result<Outcome> {
        match self {
            Self::Generate(arguments) => generate::run(arguments),
            Self::Label(arguments) => label::run(arguments),
            Self::Train(arguments) => train::run(arguments),
            Self::Score(arguments) => score::run(arguments),
            Self::Tune(arguments) => tune::run(arguments),
            Self::Report(arguments) => report::run(arguments),
        }
    }
}
