//! `monom-trainer`: the training pipeline of `monom_train()`, from a shell.

mod connection;
mod extension;
mod files;
mod flags;
mod generate;
mod interrupt;
mod label;
mod outcome;
mod report;
mod results;
mod rights;
mod score;
mod score_table;
mod subject;
mod terminal;
mod train;
mod tune;
mod workload;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};

/// Trains, scores and tunes monom's row estimators against a live database
#[derive(Parser)]
#[command(
    name = "monom-trainer",
    version,
    max_term_width = 110,
    after_help = "Examples:
  monom-trainer train flights --dbname postgresql://db.example.com/shop
  monom-trainer score flights
  monom-trainer tune flights --output results.json --report report.html

It connects as psql does. Each command's --help has more examples."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Print the result as one JSON object
    #[arg(long, global = true, display_order = 100)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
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

fn main() -> ExitCode {
    for name in ["RAYON_NUM_THREADS", "CANDLE_NUM_THREADS"] {
        // monom shares work between cores itself, so candle must not.
        // SAFETY: no other thread has started, so none can be reading the environment.
        unsafe { std::env::set_var(name, "1") };
    }
    let result = run(&Arguments::parse());
    // After Ctrl-C, its handler reports and sets the exit status.
    let _not_interrupted = interrupt::hold_off();
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            terminal::say("ERROR", format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    interrupt::install()?;
    let outcome = match &arguments.command {
        Command::Generate(arguments) => generate::run(arguments),
        Command::Label(arguments) => label::run(arguments),
        Command::Train(arguments) => train::run(arguments),
        Command::Score(arguments) => score::run(arguments),
        Command::Tune(arguments) => tune::run(arguments),
        Command::Report(arguments) => report::run(arguments),
    }?;
    let text = if arguments.json {
        outcome.json.to_string()
    } else {
        outcome.text
    };
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot print the result"),
    }
}
