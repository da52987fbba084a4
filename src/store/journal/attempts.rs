//! When the worker may next try each of its jobs. A job that fails, or changes nothing, waits twice as long each time.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Outcome, Subject};

/// The longest wait is two to this power of rounds.
const MAX_DOUBLINGS: u32 = 10;
/// A job that has given way this often since it last ended may never find the time, so it waits as after a failure.
const MAX_INTERRUPTIONS: u32 = 5;
const STARVED: &str = "It keeps having to give way to commands that lock its tables.";
const CRASH: &str = "The server restarted during the last attempts.";

#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Attempts(BTreeMap<String, Attempt>);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Attempt {
    subject: Subject,
    last_round: u64,
    /// At 1, 2, 3 and so on, the next attempt waits 1, 2, 4 and so on rounds.
    backoff: u32,
    /// The attempts since the last success that ended in an error, and those that gave way.
    failures: u32,
    interruptions: u32,
    /// A hash of what the last successful attempt was asked to learn.
    advice_hash: Option<u64>,
    error: Option<String>,
    /// The launcher's process ID, until the attempt ends.
    launcher: Option<i32>,
}

impl Attempt {
    /// Doubles the wait, and makes it about a round for each second that the attempt has `wasted`.
    fn back_off(&mut self, why: &str, wasted: Duration) {
        self.backoff = self.backoff.max(wasted.as_secs().max(1).ilog2()) + 1;
        self.error = Some(why.to_owned());
    }
}

impl Attempts {
    /// Counts as failed any attempt that a restart has ended, since it may have caused a crash. The launcher has another
    /// process ID after one. A worker that was only terminated has given way.
    pub fn settle_unfinished(&mut self, launcher: i32) {
        for attempt in self.0.values_mut() {
            if attempt
                .launcher
                .take()
                .is_some_and(|earlier| earlier != launcher)
            {
                attempt.backoff += 1;
                attempt.error = (attempt.backoff > 1).then(|| CRASH.to_owned());
            }
        }
    }

    /// Returns the first round in which a job may be tried.
    pub fn due_round(&self, job: &str) -> u64 {
        let wait = |attempt: &Attempt| 1 << attempt.backoff.saturating_sub(1).min(MAX_DOUBLINGS);
        self.0
            .get(job)
            .map_or(0, |attempt| attempt.last_round + wait(attempt))
    }

    /// Returns the round in which a job was last tried, or zero.
    pub fn last_round(&self, job: &str) -> u64 {
        self.0.get(job).map_or(0, |attempt| attempt.last_round)
    }

    /// Returns how often a job has failed in a row.
    pub fn failures(&self, job: &str) -> u32 {
        self.0.get(job).map_or(0, |attempt| attempt.failures)
    }

    pub fn begin(&mut self, job: &str, subject: &Subject, round: u64, launcher: i32) {
        let attempt = self.0.entry(job.to_owned()).or_default();
        (attempt.subject, attempt.last_round, attempt.launcher) =
            (subject.clone(), round, Some(launcher));
    }

    /// Records how an attempt ended. It was futile if it followed the same advice as the last one.
    pub fn end(
        &mut self,
        job: &str,
        outcome: &Outcome,
        advice_hash: Option<u64>,
        elapsed: Duration,
    ) {
        let Some(attempt) = self.0.get_mut(job) else {
            return;
        };
        attempt.launcher = None;
        match outcome {
            Outcome::Done => {
                let is_futile = advice_hash.is_some() && advice_hash == attempt.advice_hash;
                attempt.backoff = if is_futile { attempt.backoff + 2 } else { 0 };
                (attempt.advice_hash, attempt.error) = (advice_hash, None);
                (attempt.failures, attempt.interruptions) = (0, 0);
            }
            Outcome::Failed(why) => {
                attempt.failures += 1;
                attempt.back_off(why, elapsed);
            }
            Outcome::GaveWay => {
                attempt.interruptions += 1;
                if attempt.interruptions > MAX_INTERRUPTIONS {
                    attempt.back_off(STARVED, elapsed);
                }
            }
        }
    }

    /// Forgets the jobs that are no longer wanted.
    pub fn retain(&mut self, is_wanted: impl Fn(&str) -> bool) {
        self.0.retain(|job, _| is_wanted(job));
    }

    /// Iterates over the jobs whose last attempt failed, each with the cause.
    pub fn errors(&self) -> impl Iterator<Item = (&Subject, &str)> {
        self.0
            .values()
            .filter_map(|attempt| Some((&attempt.subject, attempt.error.as_deref()?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tries a job whenever it is due, and returns the rounds of its attempts.
    fn rounds_tried(
        attempts: &mut Attempts,
        rounds: u64,
        outcome: &Outcome,
        advice_hash: Option<u64>,
    ) -> Vec<u64> {
        let mut tried = Vec::new();
        for round in 1..=rounds {
            if attempts.due_round("job") <= round {
                attempts.begin("job", &Subject::default(), round, 7);
                attempts.end("job", outcome, advice_hash, Duration::ZERO);
                tried.push(round);
            }
        }
        tried
    }

    #[test]
    fn a_failing_job_waits_twice_as_long_each_time_up_to_a_limit() {
        let mut attempts = Attempts::default();
        let tried = rounds_tried(
            &mut attempts,
            4000,
            &Outcome::Failed("why".to_owned()),
            None,
        );
        assert_eq!(
            tried,
            [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 3072]
        );
        assert_eq!(
            (attempts.failures("job"), attempts.errors().count()),
            (13, 1)
        );
        attempts.end("job", &Outcome::Done, None, Duration::ZERO);
        assert_eq!(
            (attempts.due_round("job"), attempts.errors().count()),
            (3073, 0)
        );
    }

    #[test]
    fn a_long_attempt_that_fails_is_not_soon_repeated() {
        let mut attempts = Attempts::default();
        attempts.begin("job", &Subject::default(), 1, 7);
        attempts.end(
            "job",
            &Outcome::Failed("why".to_owned()),
            None,
            Duration::from_secs(3600),
        );
        assert_eq!(attempts.due_round("job"), 1025);
    }

    #[test]
    fn refreshing_causes_no_wait() {
        assert_eq!(
            rounds_tried(&mut Attempts::default(), 3, &Outcome::Done, None),
            [1, 2, 3]
        );
    }

    #[test]
    fn giving_way_causes_a_wait_only_if_it_keeps_happening() {
        let mut attempts = Attempts::default();
        assert_eq!(
            rounds_tried(&mut attempts, 20, &Outcome::GaveWay, None),
            [1, 2, 3, 4, 5, 6, 7, 9, 13]
        );
        assert_eq!(
            (attempts.failures("job"), attempts.errors().count()),
            (0, 1)
        );
    }

    #[test]
    fn advice_that_comes_back_unchanged_is_followed_ever_more_rarely() {
        let mut attempts = Attempts::default();
        assert_eq!(
            rounds_tried(&mut attempts, 100, &Outcome::Done, Some(1)),
            [1, 2, 4, 12, 44]
        );
        assert_eq!(attempts.errors().count(), 0);
    }

    #[test]
    fn only_a_restart_makes_an_unfinished_attempt_a_failure() {
        let mut attempts = Attempts::default();
        for (round, launcher, errors) in [(1, 7, 0), (2, 8, 0), (3, 9, 1)] {
            attempts.begin("job", &Subject::default(), round, 7);
            attempts.settle_unfinished(launcher);
            assert_eq!(attempts.errors().count(), errors);
        }
        assert_eq!(attempts.due_round("job"), 5);
    }
}
