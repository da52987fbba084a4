//! Messages and progress bars, on standard error. Bars show only on a terminal.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::LazyLock;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub fn say(severity: &str, message: impl Display) {
    // With standard error closed there is nobody left to tell.
    let _ = BARS.suspend(|| writeln!(io::stderr(), "{severity}:  {message}"));
}

pub fn notice(message: impl Display) {
    say("NOTICE", message);
}

pub fn warn(message: impl Display) {
    say("WARNING", message);
}

/// A bar that goes away when dropped. With no total, it is a spinner.
pub fn bar(activity: &str, total: u64) -> ProgressBar {
    let template = if total == 0 {
        "{msg:28} {spinner}"
    } else {
        "{msg:28} {wide_bar} {pos}/{len}, {eta} left"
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

/// Removes all bars for good.
pub fn clear() {
    let _ = BARS.clear();
    BARS.set_draw_target(ProgressDrawTarget::hidden());
}
