//! `monom-trainer`: runs the training pipeline of `monom_train()` from a shell, as a client of the server.

#![deny(clippy::undocumented_unsafe_blocks)]

mod commands;
mod connection;
mod database;
mod files;
mod terminal;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;

use crate::commands::Command;
use crate::terminal::interrupt;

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

fn main() -> ExitCode {
    for name in ["RAYON_NUM_THREADS", "CANDLE_NUM_THREADS"] {
        // The pipeline has its own thread pool, so candle must stay single-threaded.
        // SAFETY: no other thread has started, so none can be reading the environment.
        unsafe { std::env::set_var(name, "1") };
    }
    let result = run(&Arguments::parse());
    // After Ctrl-C this blocks, so that the signal handler prints the error and sets the exit status.
    let _not_interrupted = interrupt::hold_off();
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            terminal::print("ERROR", format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> Result<()> {
    interrupt::install()?;
    let outcome = arguments.command.run()?;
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
