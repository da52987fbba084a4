//! Keeps the workers of all databases together within a share of the time, under `monom.auto_train`.

use std::time::Duration;

/// A job is cancelled after this long, since its snapshot holds VACUUM back.
pub const MAX_JOB_TIME: Duration = Duration::from_secs(3600);
/// The fraction of the elapsed time for which a worker may run. It has one thread.
const SHARE: f64 = 0.1;
/// Unused time is saved up to this much, so that the first trainings after a quiet spell need not wait.
const MAX_SAVED_SECONDS: f64 = 15.0;

/// The time that workers may still take. A job is never cut short for it, so it can be overdrawn.
pub struct TimeShare {
    seconds: f64,
}

impl TimeShare {
    pub fn new() -> Self {
        Self {
            seconds: MAX_SAVED_SECONDS,
        }
    }

    /// Records that some time has passed, during which a worker ran for `worked`.
    pub fn add_time(&mut self, elapsed: Duration, worked: Duration) {
        self.seconds = (self.seconds + SHARE * elapsed.as_secs_f64() - worked.as_secs_f64())
            .min(MAX_SAVED_SECONDS);
    }

    /// Returns how long the next worker may go on starting jobs, or `None` if it has to wait.
    pub fn allowance(&self) -> Option<Duration> {
        Duration::try_from_secs_f64(self.seconds).ok()
    }

    /// Returns how long it takes until there is an allowance again.
    pub fn wait(&self) -> Duration {
        Duration::from_secs_f64((-self.seconds / SHARE).max(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_work_gets_its_share_whatever_the_length_of_a_job() {
        for job in [0.01, 1.0, 300.0].map(Duration::from_secs_f64) {
            let (mut share, mut elapsed, mut worked) =
                (TimeShare::new(), Duration::ZERO, Duration::ZERO);
            while elapsed.as_secs() < 100_000 {
                let (wait, work) = match share.allowance() {
                    Some(_) => (job, job),
                    None => (share.wait() + Duration::from_millis(1), Duration::ZERO),
                };
                share.add_time(wait, work);
                (elapsed, worked) = (elapsed + wait, worked + work);
            }
            assert!(
                (worked.div_duration_f64(elapsed) - SHARE).abs() < 0.004,
                "{worked:?} of {elapsed:?}"
            );
        }
    }

    #[test]
    fn a_long_quiet_spell_saves_up_little() {
        let mut share = TimeShare::new();
        share.add_time(Duration::from_secs(1_000_000), Duration::ZERO);
        assert_eq!(share.allowance(), Some(Duration::from_secs(15)));
        share.add_time(Duration::from_secs(20), Duration::from_secs(20));
        assert_eq!(
            (share.allowance(), share.wait()),
            (None, Duration::from_secs(30))
        );
    }
}
