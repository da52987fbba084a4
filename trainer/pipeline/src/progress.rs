//! Turning the progress of each phase into that of the whole run.

use std::cell::Cell;
use std::ops::Range;

use crate::context::{Context, Monitor};
use crate::error::Result;

/// A stretch of some work, in shares of it.
pub type Span = Range<f64>;

pub const READING: Span = 0.0..0.4;
pub const AFTER_READING: Span = READING.end..1.0;

/// What a part gives as its total, which is fine enough to be divided again.
const STEPS: u64 = 1 << 24;

impl Context<'_> {
    /// Runs `work` as a span of the whole run. Its phases name the `subject`, and report the run's
    /// percentage, which is at least one.
    pub(crate) fn stage<T>(
        self,
        subject: &str,
        span: Span,
        work: impl FnOnce(Context<'_>) -> T,
    ) -> T {
        let monitor = &Stage {
            outer: self.monitor,
            subject,
        };
        Context { monitor, ..self }.part(span, work)
    }

    /// Runs `work` as a span of the caller's own. What it reports never falls.
    pub(crate) fn part<T>(self, span: Span, work: impl FnOnce(Context<'_>) -> T) -> T {
        let monitor = &Part {
            outer: self.monitor,
            reached: Cell::new(span.start),
            span,
        };
        work(Context { monitor, ..self })
    }
}

/// Cuts a span into one for each weight, in proportion.
pub fn divide(span: Span, weights: impl IntoIterator<Item = u64>) -> Vec<Span> {
    let weights: Vec<_> = weights.into_iter().collect();
    let unit = (span.end - span.start) / weights.iter().sum::<u64>().max(1) as f64;
    let mut reached = span.start;
    let next = |weight: u64| {
        let start = reached;
        reached += unit * weight as f64;
        start..reached
    };
    weights.into_iter().map(next).collect()
}

/// The span of one of `count` equal steps.
pub fn step(at: usize, count: usize) -> Span {
    at as f64 / count as f64..(at + 1) as f64 / count as f64
}

/// How progress names a table, given its place among a run's tables.
pub fn table_subject(name: &str, at: usize, count: usize) -> String {
    match count {
        1 => format!("\"{name}\""),
        _ => format!("\"{name}\" ({} of {count})", at + 1),
    }
}

struct Stage<'a> {
    outer: &'a dyn Monitor,
    subject: &'a str,
}

impl Monitor for Stage<'_> {
    fn progress(&self, phase: &str, done: u64, total: u64) -> Result<()> {
        let phase = format!("{phase}: {}, overall", self.subject);
        self.outer
            .progress(&phase, (100 * done / total).max(1), 100)
    }

    fn notice(&self, message: &str) {
        self.outer.notice(message);
    }
}

struct Part<'a> {
    outer: &'a dyn Monitor,
    span: Span,
    reached: Cell<f64>,
}

impl Monitor for Part<'_> {
    fn progress(&self, phase: &str, done: u64, total: u64) -> Result<()> {
        let share = (done as f64 / total.max(1) as f64).min(1.0);
        let now = self.span.start + share * (self.span.end - self.span.start);
        self.reached.update(|reached| reached.max(now));
        let steps = (self.reached.get() * STEPS as f64).ceil() as u64;
        self.outer.progress(phase, steps, STEPS)
    }

    fn notice(&self, message: &str) {
        self.outer.notice(message);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;
    use crate::context::Workers;
    use crate::database::{Database, Record, Row};

    #[derive(Default)]
    struct Offline {
        shown: RefCell<Vec<String>>,
    }

    impl Monitor for Offline {
        fn progress(&self, phase: &str, done: u64, total: u64) -> Result<()> {
            let percent = 100 * done / total;
            self.shown.borrow_mut().push(format!("{phase}: {percent}%"));
            Ok(())
        }

        fn notice(&self, _: &str) {}
    }

    impl Database for Offline {
        fn stream(&self, _: &str, _: &mut dyn FnMut(&mut dyn Row) -> Result<()>) -> Result<()> {
            unreachable!()
        }

        fn attempt(&self, _: &str) -> Result<Result<Vec<Record>, String>> {
            unreachable!()
        }
    }

    #[test]
    fn phases_name_their_table_and_the_whole_runs_progress() -> Result<()> {
        let offline = Offline::default();
        let context = Context {
            database: &offline,
            monitor: &offline,
            workers: &Workers::new(1)?,
        };
        for (at, span) in divide(0.0..1.0, [1, 3]).into_iter().enumerate() {
            context.stage(&table_subject("t", at, 2), span, |context| {
                context.monitor.progress("starting", 0, 0)?;
                context.part(step(1, 2), |context| {
                    context.monitor.progress("reading", 1, 2)
                })?;
                context.monitor.progress("fitting", 0, 10)
            })?;
        }
        let expected = [
            "starting: \"t\" (1 of 2), overall: 1%",
            "reading: \"t\" (1 of 2), overall: 18%",
            "fitting: \"t\" (1 of 2), overall: 18%",
            "starting: \"t\" (2 of 2), overall: 25%",
            "reading: \"t\" (2 of 2), overall: 81%",
            "fitting: \"t\" (2 of 2), overall: 81%",
        ];
        assert_eq!(offline.shown.take(), expected);
        Ok(())
    }
}
