//! Successive halving (Jamieson and Talwalkar, 2016): every setting gets a short run, and only the best get longer ones.

use monom_pipeline::options::Settings;

use crate::files::results::{Hyperparameters, ShortRun, choose};

/// The size of the runs of one round.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Round {
    pub epochs: usize,
    pub batch_size: usize,
}

/// For each round of short runs, the divisors of a full run's size. The batches shrink too, because the regulariser takes
/// effect only after many steps: with whole batches, the first round would rank the settings by chance.
const DIVISORS: [Round; 2] = [
    Round {
        epochs: 16,
        batch_size: 8,
    },
    Round {
        epochs: 4,
        batch_size: 4,
    },
];
/// A step on a smaller batch than this is hardly quicker.
const MIN_BATCH_SIZE: usize = 32;
/// One setting in this many goes on to the next round.
const KEEP_ONE_IN: usize = 4;

/// Returns the rounds of short runs, given the settings of a full run.
pub fn rounds(full: &Settings) -> Vec<Round> {
    let mut rounds = Vec::from(DIVISORS.map(|divisors| {
        Round {
            epochs: (full.epochs / divisors.epochs).max(1),
            batch_size: (full.batch_size / divisors.batch_size)
                .max(MIN_BATCH_SIZE)
                .min(full.batch_size),
        }
    }));
    rounds.dedup_by_key(|round| round.epochs);
    rounds.retain(|round| round.epochs < full.epochs);
    rounds
}

/// Returns how many of a round's settings go on to the next.
fn survivor_count(settings: usize) -> usize {
    settings.div_ceil(KEEP_ONE_IN)
}

/// Returns the settings that go on after these runs: the one that `tune` would choose, then the one that it would
/// choose among the rest, and so on.
pub fn survivors(mut runs: Vec<&ShortRun>) -> Vec<Hyperparameters> {
    let mut kept = Vec::new();
    for _ in 0..survivor_count(runs.len()) {
        let best = choose(runs.iter().copied(), |run| &run.validation);
        kept.extend(best.map(|run| run.params));
        runs.retain(|run| !kept.contains(&run.params));
    }
    kept
}

#[cfg(test)]
mod tests {
    use monom_pipeline::options::{Distance, Options};

    use super::*;
    use crate::terminal::score_table::Scores;

    #[test]
    fn the_papers_grid_takes_under_a_quarter_of_its_epochs() {
        let rounds_of = |epochs: i64, batch_size: i64| {
            let full = Options {
                epochs: Some(epochs),
                batch_size: Some(batch_size),
                ..Options::default()
            };
            let rounds = rounds(&full.settings().unwrap()).into_iter();
            Vec::from_iter(rounds.map(|round| (round.epochs, round.batch_size)))
        };
        let (mut settings, mut epochs) = (40, 0);
        for (short, _) in rounds_of(50, 1024) {
            epochs += settings * short;
            settings = survivor_count(settings);
        }
        // The baseline is a full run in either search.
        assert!(4 * (epochs + (settings + 1) * 50) <= 41 * 50);
        assert_eq!(rounds_of(50, 1024), [(3, 128), (12, 256)]);
        assert_eq!(rounds_of(3, 8), [(1, 8)]);
        assert_eq!(rounds_of(1, 64), []);
    }

    #[test]
    fn the_most_monotone_of_the_accurate_runs_survive() {
        let scores = [(2.0, 0.7), (2.1, 0.9), (9.0, 1.0), (2.0, 0.8), (2.0, 0.6)];
        let run = |(lambda, (median, monom))| ShortRun {
            params: Hyperparameters {
                lambda: f64::from(lambda),
                distance: Distance::Jaccard,
                c: 10.0,
                hidden: 8,
            },
            epochs: 4,
            validation: Scores {
                q_error_median: Some(median),
                monom: Some(monom),
                ..Scores::default()
            },
        };
        let runs = Vec::from_iter((0u8..).zip(scores).map(run));
        let kept = survivors(runs.iter().collect());
        assert_eq!(
            Vec::from_iter(kept.iter().map(|params| params.lambda)),
            [1.0, 3.0]
        );
    }
}
