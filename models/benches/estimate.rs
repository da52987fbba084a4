//! Times one estimate with ten predicates, from query to rows: in plain Rust as the planner runs it, and in candle.

#[path = "../tests/models/support/mod.rs"]
mod support;

use candle_core::Device;
use divan::{Bencher, black_box};
use monom_models::limits;
use monom_models::network::Architecture::{Classic, Monotone};
use monom_models::network::{Architecture, Config, Network};
use monom_models::query::{Op, Query};
use monom_models::table::TableModel;
use support::clause::Clause;
use support::table::{RandomNetwork, Table, TableSpec};

const HIDDEN: [usize; 3] = [32, 64, 256];
const PREDICATES: usize = 10;

fn main() {
    divan::main();
}

/// Builds a model and a query that the bounds do not decide, so that the network always runs.
fn subject(architecture: Architecture, hidden: usize) -> (TableModel, Query) {
    let random = &mut support::seeded(1);
    let spec = TableSpec {
        rows: 100_000,
        columns: 14,
        clusters: limits::CLUSTERS,
        sample_rows: 16_384,
        has_gaps: false,
    };
    let table = Table::new(spec, random);
    let varied = (0..table.columns()).filter(|&column| table.dictionaries[column].len() > 1);
    let below_median = |column: usize| {
        let values = &table.dictionaries[column];
        Clause::Compare(column, Op::Lt, values[values.len() / 2])
    };
    let clauses: Vec<_> = varied.cycle().take(PREDICATES).map(below_median).collect();
    let (query, summary) = (table.query(&clauses), &table.summary);
    let input = summary.monotone_input(&query).unwrap();
    assert!(
        !summary
            .bounds_with_sample(summary.bounds(&query), &input)
            .is_exact()
    );
    let network = RandomNetwork {
        architecture,
        hidden,
        noise: 0.0,
    };
    (table.model("t", network, random), query)
}

fn in_plain_rust(bencher: Bencher, architecture: Architecture, hidden: usize) {
    let (model, query) = subject(architecture, hidden);
    bencher.bench_local(|| model.estimate(black_box(&query)));
}

fn in_candle<C: Config>(
    bencher: Bencher,
    model: &TableModel,
    config: &C,
    input: impl Fn() -> <C::Network as Network>::Input,
) {
    let weights = &model.trained().weights;
    let network = weights.network(config, &Device::Cpu).unwrap();
    bencher.bench_local(|| network.log_rows_of(&[input()]).unwrap());
}

#[divan::bench(args = HIDDEN)]
fn monotone_plain(bencher: Bencher, hidden: usize) {
    in_plain_rust(bencher, Monotone, hidden);
}

#[divan::bench(args = HIDDEN)]
fn monotone_candle(bencher: Bencher, hidden: usize) {
    let (model, query) = subject(Monotone, hidden);
    let config = model.summary().monotone_config(hidden).unwrap();
    let input = || model.summary().monotone_input(black_box(&query)).unwrap();
    in_candle(bencher, &model, &config, input);
}

#[divan::bench(args = HIDDEN)]
fn classic_plain(bencher: Bencher, hidden: usize) {
    in_plain_rust(bencher, Classic, hidden);
}

#[divan::bench(args = HIDDEN)]
fn classic_candle(bencher: Bencher, hidden: usize) {
    let (model, query) = subject(Classic, hidden);
    let config = model.summary().classic_config(hidden);
    let input = || model.summary().classic_input(black_box(&query));
    in_candle(bencher, &model, &config, input);
}
