//! `monom-trainer`: runs the training pipeline of `monom_train()` from a shell, as a client of the server.

#![deny(clippy::undocumented_unsafe_blocks)]

mod commands;
mod connection;
mod database;
mod files;
mod terminal;
mod workload;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{ArgAction, Parser};

use crate::commands::Command;
use crate::connection::Target;
use crate::terminal::interrupt;

/// Trains, scores and tunes monom's row estimators against a live database
#[derive(Parser)]
#[command(
    name = "monom-trainer",
    version,
    max_term_width = 110,
    disable_help_flag = true,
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
    /// Print help
    #[arg(long, short_alias = '?', global = true, action = ArgAction::HelpShort, display_order = 101)]
    help: (),
    #[command(flatten)]
    target: Target,
}

fn main() -> ExitCode {
    for name in ["RAYON_NUM_THREADS", "CANDLE_NUM_THREADS"] {
        // The pipeline has its own thread pool, so candle must stay single-threaded.
        // SAFETY: no other thread has started, so none can be reading the environment.
        unsafe { std::env::set_var(name, "1") };
    }
    // candle allocates every tensor anew. By default glibc returns them to the kernel at each step of training, which
    // takes a third of the time with small batches.
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` has no preconditions.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 32 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 128 << 20);
    }
    let result = run(Arguments::parse_from(with_bare_h_as_help(
        std::env::args_os(),
    )));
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

/// Replaces a `-h` that has no host after it by `--help`.
fn with_bare_h_as_help(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut arguments = Vec::from_iter(arguments);
    let is_flag = |next: &OsString| next.as_encoded_bytes().starts_with(b"-");
    for index in 0..arguments.len() {
        if arguments[index] == "-h" && arguments.get(index + 1).is_none_or(is_flag) {
            arguments[index] = "--help".into();
        }
    }
    arguments
}

fn run(arguments: Arguments) -> Result<()> {
    interrupt::install()?;
    let is_output_taken = arguments
        .command
        .output()
        .is_some_and(files::is_standard_stream);
    let outcome = arguments.command.run(&arguments.target)?;
    let text = match arguments.json {
        true => outcome.json.to_string(),
        false => outcome.text,
    };
    match is_output_taken {
        true => writeln!(io::stderr(), "{text}").context("cannot print the result"),
        false => files::print(format!("{text}\n").as_bytes()),
    }
}
