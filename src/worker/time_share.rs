//! Keeps the workers of all databases together within a share of the time, under `monom.auto_train`.

use std::time::Duration;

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
    pub fn pass(&mut self, elapsed: Duration, worked: Duration) {
        self.seconds = (self.seconds + SHARE * elapsed.as_secs_f64() - worked.as_secs_f64())
            .min(MAX_SAVED_SECONDS);
    }

    /// Returns how long the next worker may go on starting jobs, or else how long it has to wait.
    pub fn allowance(&self) -> Result<Duration, Duration> {
        Duration::try_from_secs_f64(self.seconds)
            .map_err(|_| Duration::from_secs_f64(-self.seconds / SHARE))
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
                    Ok(_) => (job, job),
                    Err(wait) => (wait + Duration::from_millis(1), Duration::ZERO),
                };
                share.pass(wait, work);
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
        share.pass(Duration::from_secs(1_000_000), Duration::ZERO);
        assert_eq!(share.allowance(), Ok(Duration::from_secs(15)));
        share.pass(Duration::from_secs(20), Duration::from_secs(20));
        assert_eq!(share.allowance(), Err(Duration::from_secs(30)));
    }
}
