//! The terminal: messages and progress bars on standard error, tables of scores, and Ctrl-C.

pub mod interrupt;
pub mod score_table;

use std::cell::RefCell;
use std::fmt::Display;
use std::io::{self, Write};
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use monom_pipeline::context::Monitor;

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub fn print(severity: &str, message: impl Display) {
    // A failure to write to standard error cannot be reported anywhere.
    let _ = BARS.suspend(|| writeln!(io::stderr(), "{severity}:  {message}"));
}

pub fn notice(message: impl Display) {
    print("NOTICE", message);
}

pub fn warn(message: impl Display) {
    print("WARNING", message);
}

/// Shows a bar that counts some `unit`, such as queries, until it is dropped, if standard error is a terminal.
pub fn bar(activity: &str, total: u64, unit: &str) -> ProgressBar {
    show(
        activity,
        total,
        &format!("{{human_pos}} of {{human_len}} {unit}"),
    )
}

fn show(activity: &str, total: u64, amount: &str) -> ProgressBar {
    let template = &match total {
        0 => "{msg:28} {spinner}".to_owned(),
        _ => format!("{{msg:28}} {{wide_bar}} {amount}, {{eta}} left"),
    };
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::with_draw_target(Some(total), ProgressDrawTarget::hidden());
    let bar = BARS.add(bar.with_style(style).with_message(activity.to_owned()));
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar.with_finish(ProgressFinish::AndClear)
}

/// Removes all progress bars, and hides any later ones.
pub fn hide_bars() {
    let _ = BARS.clear();
    BARS.set_draw_target(ProgressDrawTarget::hidden());
}

/// Shows the pipeline's current phase as a progress bar, and stops the pipeline after Ctrl-C. The bar shows a percentage,
/// since the pipeline's steps are no unit that a user knows.
#[derive(Default)]
pub struct Progress {
    bar: RefCell<Option<ProgressBar>>,
}

impl Monitor for Progress {
    fn progress(&self, phase: &str, done: u64, total: u64) -> monom_pipeline::error::Result<()> {
        let mut shown = self.bar.borrow_mut();
        shown.take_if(|bar| {
            bar.message() != phase || bar.length() != Some(total) || done < bar.position()
        });
        shown
            .get_or_insert_with(|| show(phase, total, "{percent}%"))
            .set_position(done);
        interrupt::check()
    }

    fn notice(&self, message: &str) {
        notice(message);
    }
}
