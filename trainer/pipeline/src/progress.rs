//! Turning the progress of each phase into that of the whole run.

use std::cell::Cell;
use std::ops::Range;

use crate::context::{Context, Monitor};
use crate::error::Result;

/// A range of some work, in fractions of the whole from 0 to 1.
pub type ProgressRange = Range<f64>;

/// The total that a span reports to its parent. It is large so that nested spans keep their precision.
const STEPS: u64 = 1 << 24;

impl Context<'_> {
    /// Runs `work` as a span of the whole run. Its reports name the `subject` and give the run's percentage, from 1.
    pub(crate) fn stage<T>(
        self,
        subject: &str,
        span: ProgressRange,
        work: impl FnOnce(Context<'_>) -> T,
    ) -> T {
        let monitor = &StageMonitor {
            parent: self.monitor,
            subject,
        };
        Context { monitor, ..self }.in_span(span, work)
    }

    /// Runs `work`, mapping its progress into a `span` of the caller's. The reported progress never goes backwards.
    pub fn in_span<T>(self, span: ProgressRange, work: impl FnOnce(Context<'_>) -> T) -> T {
        let monitor = &SpanMonitor {
            parent: self.monitor,
            reached: Cell::new(span.start),
            span,
        };
        work(Context { monitor, ..self })
    }
}

/// Divides a span into one for each weight, in proportion.
pub fn divide(span: ProgressRange, weights: impl IntoIterator<Item = f64>) -> Vec<ProgressRange> {
    let weights: Vec<_> = weights.into_iter().collect();
    let unit = (span.end - span.start) / weights.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    let mut reached = span.start;
    let next = |weight: f64| {
        let start = reached;
        reached += unit * weight;
        start..reached
    };
    weights.into_iter().map(next).collect()
}

/// Like [`divide`], for a fixed number of parts.
pub fn split<const N: usize>(span: ProgressRange, weights: [f64; N]) -> [ProgressRange; N] {
    let spans = divide(span, weights);
    std::array::from_fn(|index| spans[index].clone())
}

/// Returns the span of one of `count` equal steps.
pub fn step(index: usize, count: usize) -> ProgressRange {
    index as f64 / count as f64..(index + 1) as f64 / count as f64
}

/// Returns how progress reports name a table, given its index among the run's `count` tables.
pub fn table_subject(name: &str, index: usize, count: usize) -> String {
    match count {
        1 => format!("\"{name}\""),
        _ => format!("\"{name}\" ({} of {count})", index + 1),
    }
}

struct StageMonitor<'a> {
    parent: &'a dyn Monitor,
    subject: &'a str,
}

impl Monitor for StageMonitor<'_> {
    fn progress(&self, phase: &str, done: u64, total: u64) -> Result<()> {
        let phase = format!("{phase}: {}, overall", self.subject);
        self.parent
            .progress(&phase, (100 * done / total).max(1), 100)
    }

    fn notice(&self, message: &str) {
        self.parent.notice(message);
    }
}

struct SpanMonitor<'a> {
    parent: &'a dyn Monitor,
    span: ProgressRange,
    reached: Cell<f64>,
}

impl Monitor for SpanMonitor<'_> {
    fn progress(&self, phase: &str, done: u64, total: u64) -> Result<()> {
        let fraction = (done as f64 / total.max(1) as f64).min(1.0);
        let now = self.span.start + fraction * (self.span.end - self.span.start);
        self.reached.update(|reached| reached.max(now));
        let steps = (self.reached.get() * STEPS as f64).ceil() as u64;
        self.parent.progress(phase, steps, STEPS)
    }

    fn notice(&self, message: &str) {
        self.parent.notice(message);
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;
    use crate::context::Workers;
    use crate::database::NoServer;

    #[derive(Default)]
    struct Recorder {
        shown: RefCell<Vec<String>>,
    }

    impl Monitor for Recorder {
        fn progress(&self, phase: &str, done: u64, total: u64) -> Result<()> {
            let percent = 100 * done / total;
            self.shown.borrow_mut().push(format!("{phase}: {percent}%"));
            Ok(())
        }

        fn notice(&self, _: &str) {}
    }

    #[test]
    fn phases_name_their_table_and_the_whole_runs_progress() -> Result<()> {
        let recorder = Recorder::default();
        let context = Context {
            database: &NoServer,
            monitor: &recorder,
            workers: &Workers::new(1)?,
        };
        for (index, span) in divide(0.0..1.0, [1.0, 3.0]).into_iter().enumerate() {
            context.stage(&table_subject("t", index, 2), span, |context| {
                context.monitor.progress("starting", 0, 0)?;
                context.in_span(step(1, 2), |context| {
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
        assert_eq!(recorder.shown.take(), expected);
        Ok(())
    }
}
