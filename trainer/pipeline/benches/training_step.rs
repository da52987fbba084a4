//! Benchmarks steps of the training loop, on one thread and with batches of the default size.

#[path = "../tests/support/synthetic.rs"]
mod synthetic;

use divan::Bencher;
use divan::counter::ItemsCount;
use monom_models::network::{Config, Network};
use monom_models::query::Query;
use monom_pipeline::context::Workers;
use monom_pipeline::fit::fit;
use monom_pipeline::options::{Options, Settings};
use synthetic::SyntheticTable;

/// The steps in one call: enough to make setting up the network negligible.
const STEPS: usize = 50;
const LAMBDAS: [f64; 2] = [0.0, 0.1];

fn main() {
    divan::main();
}

fn settings(architecture: &str, lambda: f64) -> Settings {
    let options = Options {
        architecture: Some(architecture.to_owned()),
        lambda: Some(lambda),
        epochs: Some(STEPS as i64),
        ..Options::default()
    };
    options.settings().unwrap()
}

/// Measures steps per second, with one batch to an epoch.
fn steps<C: Config>(
    bencher: Bencher,
    table: &SyntheticTable,
    settings: &Settings,
    config: &C,
    input: impl Fn(&Query) -> <C::Network as Network>::Input,
) {
    let dataset = table.dataset([settings.batch_size, 0], input);
    let workers = Workers::new(1).unwrap();
    bencher
        .counter(ItemsCount::new(STEPS))
        .bench_local(|| fit(synthetic::context(&workers), config, settings, &dataset).unwrap());
}

#[divan::bench(args = LAMBDAS, sample_count = 5)]
fn monotone(bencher: Bencher, lambda: f64) {
    let (table, settings) = (SyntheticTable::new(), settings("monotone", lambda));
    let summary = table.summary();
    let config = summary.monotone_config(settings.hidden).unwrap();
    steps(bencher, &table, &settings, &config, |query| {
        summary.monotone_input(query).unwrap()
    });
}

#[divan::bench(args = LAMBDAS, sample_count = 5)]
fn classic(bencher: Bencher, lambda: f64) {
    let (table, settings) = (SyntheticTable::new(), settings("classic", lambda));
    let summary = table.summary();
    let config = summary.classic_config(settings.hidden);
    steps(bencher, &table, &settings, &config, |query| {
        summary.classic_input(query)
    });
}
