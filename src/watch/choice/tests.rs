//! What a choice makes of simulated statements.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const PLANNING_MS: f32 = 0.1;
const OVERHEAD_MS: f32 = 0.05;

/// A call with some constants: the candidate's plan for them, and each side's time. Plan zero is the baseline's.
#[derive(Clone, Copy)]
struct Call {
    plan: u32,
    cost: f64,
    candidate_ms: f32,
    baseline_ms: f32,
}

fn call(plan: u32, candidate_ms: f32, baseline_ms: f32) -> Call {
    let cost = 100.0;
    Call {
        plan,
        cost,
        candidate_ms,
        baseline_ms,
    }
}

#[derive(Default)]
struct Statement {
    choice: Choice,
    /// The total time with the choice and without it, and the saving that it has reported.
    ms: f32,
    stock_ms: f32,
    reported_ms: f32,
    candidate_runs: u32,
    control_runs: u32,
    changes_of_mind: u32,
}

impl Statement {
    /// Plans and executes a call as `watch::planning` would.
    fn run(&mut self, call: Call) {
        let (was_preferred, choice) = (self.choice.state.reason().is_none(), &mut self.choice);
        let mut run = Run {
            ms: call.baseline_ms,
            ..Run::default()
        };
        if choice.state.makes_candidate() {
            let class = ClassKey::new(call.plan, call.cost);
            let is_compared = choice.wants_both_plans(class, PLANNING_MS);
            let agreement = match call.plan {
                _ if !is_compared => Agreement::Unknown,
                0 => Agreement::Same,
                _ => Agreement::Different(ClassKey::default()),
            };
            let side = choice.side(class, agreement);
            if side == Side::Control {
                choice.begin_control();
                self.control_runs += 1;
            } else if side == Side::Candidate && call.plan != 0 {
                run.ms = call.candidate_ms;
                self.candidate_runs += 1;
            }
            run.overhead_ms = OVERHEAD_MS + f32::from(is_compared) * PLANNING_MS;
            run.planning_ms = PLANNING_MS + run.overhead_ms;
            let outcome = choice.add(
                Decision {
                    class,
                    agreement,
                    side,
                },
                run,
            );
            self.reported_ms += outcome.gain_ms - run.overhead_ms;
        } else {
            choice.add_baseline_only(run);
        }
        self.ms += PLANNING_MS + run.overhead_ms + run.ms;
        self.stock_ms += PLANNING_MS + call.baseline_ms;
        self.changes_of_mind += u32::from(was_preferred != choice.state.reason().is_none());
    }

    fn run_many(&mut self, calls: u32, call: impl FnMut(u32) -> Call) -> &mut Self {
        (0..calls).map(call).for_each(|call| self.run(call));
        self
    }

    fn ratio(&self) -> f32 {
        self.ms / self.stock_ms
    }
}

fn after(calls: u32, call: impl FnMut(u32) -> Call) -> Statement {
    let mut statement = Statement::default();
    statement.run_many(calls, call);
    statement
}

#[test]
fn the_same_plan_stops_paying_and_shows_no_gain_whatever_the_tenant() {
    let statement = after(10_000, |number| {
        call(0, 0.0, if number < 4 { 50.0 } else { 0.2 })
    });
    assert_eq!(statement.choice.state.reason(), Some(Reason::SamePlan));
    assert!(statement.ratio() < 1.005 && statement.reported_ms < 0.0);
    assert_eq!((statement.changes_of_mind, statement.control_runs), (1, 0));
}

#[test]
fn a_gain_that_is_smaller_than_its_planning_is_given_up() {
    let statement = after(10_000, |_| call(1, 0.08, 0.1));
    assert_eq!(statement.choice.state.reason(), Some(Reason::NoGain));
    assert!(statement.ratio() < 1.01);
}

#[test]
fn a_slower_plan_without_a_baseline_runs_twice_and_not_again_after_a_training() {
    let mut statement = after(100, |_| call(1, 100.0, 5.0));
    assert!(matches!(
        statement.choice.state.reason(),
        Some(Reason::Slower(_))
    ));
    for cost in [100.0, 1e4] {
        statement.choice.restart();
        statement.run_many(10_000, |_| Call {
            cost,
            ..call(1, 100.0, 5.0)
        });
    }
    assert_eq!(statement.candidate_runs, 2);

    statement.choice.restart();
    statement.run_many(100, |_| call(2, 1.0, 5.0));
    assert_eq!(statement.choice.state, State::Preferred);
}

#[test]
fn a_rare_loss_is_stopped_and_the_usual_gain_is_kept() {
    for period in [5, 100] {
        let is_rare = |number: u32| number % period == period - 1;
        let statement = after(5000, |number| {
            if is_rare(number) {
                call(2, 500.0, 3.0)
            } else {
                call(1, 1.0, 3.0)
            }
        });
        // The best plans with their planning take about half of PostgreSQL's time, and the slow plan runs twice.
        assert!(
            statement.ms - 2.0 * 500.0 < 0.55 * statement.stock_ms,
            "{period}: {}",
            statement.ratio()
        );
    }
}

#[test]
fn a_rare_loss_that_looks_like_the_other_calls_is_found_by_the_mean() {
    let statement = after(5000, |number| {
        call(1, if number % 100 == 99 { 500.0 } else { 1.0 }, 2.0)
    });
    assert!(statement.ratio() < 1.1, "{}", statement.ratio());
}

#[test]
fn a_rare_gain_is_found_after_the_statement_was_handed_back() {
    let statement = after(5000, |number| {
        if number % 100 == 99 {
            call(1, 1.0, 200.0)
        } else {
            call(0, 0.0, 0.2)
        }
    });
    assert_eq!(statement.choice.state, State::Preferred);
    assert!(statement.ratio() < 0.3, "{}", statement.ratio());
}

#[test]
fn a_retry_runs_a_far_slower_plan_once() {
    let mut statement = after(50, |_| call(0, 0.0, 5.0));
    assert_eq!(
        statement
            .run_many(5000, |_| call(1, 40.0, 5.0))
            .candidate_runs,
        1
    );
}

#[test]
fn only_a_call_that_is_slower_than_its_cost_says_is_an_outlier() {
    for (cost, is_outlier) in [(10.0, true), (500.0, false)] {
        let mut choice = Choice::default();
        let run = |ms, cost| Run {
            ms,
            cost,
            ..Run::default()
        };
        assert!((0..20).all(|_| !choice.add_baseline_only(run(1.0, 10.0))));
        assert_eq!(choice.add_baseline_only(run(50.0, cost)), is_outlier);
    }
}

#[test]
fn a_slower_plan_comes_back_once_the_baseline_is_slower_still() {
    let mut statement = after(50, |_| call(1, 20.0, 2.0));
    statement.run_many(20, |_| call(1, 20.0, 500.0));
    assert_eq!(statement.choice.state, State::Preferred);
}

#[test]
fn control_runs_take_a_small_part_of_the_gain_and_the_report_is_right() {
    let tenant = |number: u32| match number % 10 {
        0 => Call {
            cost: 1e5,
            ..call(1, 30.0, 3000.0)
        },
        _ => call(1, 0.3, 20.0),
    };
    let statement = after(3000, tenant);
    assert!(
        statement.ratio() < 0.07 && statement.control_runs > 5,
        "{}",
        statement.ratio()
    );
    let error_ms = statement.stock_ms - statement.ms - statement.reported_ms;
    assert!(error_ms.abs() < 0.01 * statement.stock_ms);
}

#[test]
fn a_control_run_that_meets_a_large_tenant_shows_no_gain() {
    let (mut reported_ms, mut total_ms) = (0.0, 0.0);
    for seed in 0..40 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let statement = after(600, |_| {
            let ms = if random.random_ratio(1, 10) {
                4.0
            } else {
                0.08
            };
            call(1, ms, ms)
        });
        assert!(
            statement.reported_ms < 0.1 * statement.stock_ms,
            "seed {seed}: {}",
            statement.reported_ms
        );
        reported_ms += statement.reported_ms - (statement.stock_ms - statement.ms);
        total_ms += statement.stock_ms;
    }
    assert!(
        reported_ms.abs() < 0.05 * total_ms,
        "{reported_ms} of {total_ms}"
    );
}

#[test]
fn a_baseline_that_timed_out_gets_no_control_run() {
    let mut statement = Statement::default();
    let timeout = Run {
        ms: 1000.0,
        is_cancelled: true,
        ..Run::default()
    };
    statement.choice.add_baseline_only(timeout);
    assert_eq!(
        statement
            .run_many(5000, |_| call(1, 1.0, 1000.0))
            .control_runs,
        0
    );
}

#[test]
fn one_costly_control_run_serves_both_choices() {
    let (models, mut custom) = (after(5, |_| call(1, 10.0, 900.0)), Statement::default());
    custom.choice.borrow_expectation(&models.choice);
    assert_eq!(
        (
            models.control_runs,
            custom.run_many(30, |_| call(1, 10.0, 900.0)).control_runs
        ),
        (1, 0)
    );
}

#[test]
fn control_runs_that_never_end_become_rare() {
    let (mut choice, class) = (Choice::default(), ClassKey::default());
    let agreement = Agreement::Different(class);
    let mut begun = 0;
    for _ in 0..1000 {
        match choice.side(class, agreement) {
            Side::Control => {
                choice.begin_control();
                begun += 1;
            }
            side => {
                _ = choice.add(
                    Decision {
                        class,
                        agreement,
                        side,
                    },
                    Run {
                        ms: 50.0,
                        ..Run::default()
                    },
                )
            }
        }
    }
    assert_eq!(begun, 4);
}

#[test]
fn noise_does_not_make_a_statement_flap() {
    for seed in 0..50 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut noisy = |ms: f32| ms * random.random_range(0.6..1.4);
        let even = after(3000, |_| call(1, noisy(10.0), noisy(10.0)));
        assert!(
            even.changes_of_mind <= 3 && even.ratio() < 1.02,
            "seed {seed}: {}",
            even.changes_of_mind
        );
        let faster = after(3000, |_| call(1, noisy(5.0), noisy(10.0)));
        assert!(
            faster.changes_of_mind <= 2 && faster.ratio() < 0.6,
            "seed {seed}: {}",
            faster.ratio()
        );
    }
}

#[test]
fn a_slow_class_finds_room_among_many_quick_ones() {
    let statement = after(4000, |number| match number % 40 {
        39 => call(99, 300.0, 1.0),
        plan => call(plan + 1, 0.2, 2.0),
    });
    assert!(statement.ratio() < 0.7, "{}", statement.ratio());
}
