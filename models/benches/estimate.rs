//! One estimate with ten predicates, from the query to its rows: as the planner makes it, and in candle.

#[path = "../tests/models/support/mod.rs"]
mod support;

use candle_core::Device;
use divan::{Bencher, black_box};
use monom_models::limits;
use monom_models::network::Architecture::{Classic, Monotone};
use monom_models::network::{Architecture, Network};
use monom_models::query::{Op, Query};
use monom_models::summary::Summary;
use monom_models::table::TableModel;
use support::clause::Clause;
use support::table::{Shape, Table};

const HIDDEN: [usize; 3] = [32, 64, 256];
const PREDICATES: usize = 10;

fn main() {
    divan::main();
}

/// The query is one that the bounds do not decide, so the network always runs.
fn subject(architecture: Architecture, hidden: usize) -> (TableModel, Query) {
    let random = &mut support::seeded(1);
    let shape = Shape {
        rows: 100_000,
        columns: 14,
        clusters: limits::CLUSTERS,
        sample_rows: 16_384,
        has_gaps: false,
    };
    let table = Table::new(shape, random);
    let varied = (0..table.columns())
        .filter(|&column| table.dictionaries[column].len() > 1)
        .cycle();
    let clauses: Vec<Clause> = (varied.take(PREDICATES))
        .map(|column| (column, &table.dictionaries[column]))
        .map(|(column, values)| Clause::Compare(column, Op::Lt, values[values.len() / 2]))
        .collect();
    let (query, summary) = (table.query(&clauses), &table.summary);
    let input = summary.monotone_input(&query).unwrap();
    assert!(
        !summary
            .bounds_with_sample(summary.bounds(&query), &input)
            .is_exact()
    );
    (table.model("t", architecture, (hidden, 0.0), random), query)
}

fn in_candle<N: Network>(bencher: Bencher, network: N, input: impl Fn() -> N::Input) {
    bencher.bench_local(|| network.log_rows_of(&[input()]).unwrap());
}

#[divan::bench(args = HIDDEN)]
fn monotone_plain(bencher: Bencher, hidden: usize) {
    let (model, query) = subject(Monotone, hidden);
    bencher.bench_local(|| model.estimate(black_box(&query)));
}

#[divan::bench(args = HIDDEN)]
fn monotone_candle(bencher: Bencher, hidden: usize) {
    let (model, query) = subject(Monotone, hidden);
    let summary: &Summary = model.summary();
    let network = model
        .trained()
        .weights
        .network(&summary.monotone_config(hidden).unwrap(), &Device::Cpu);
    in_candle(bencher, network.unwrap(), || {
        summary.monotone_input(black_box(&query)).unwrap()
    });
}

#[divan::bench(args = HIDDEN)]
fn classic_plain(bencher: Bencher, hidden: usize) {
    let (model, query) = subject(Classic, hidden);
    bencher.bench_local(|| model.estimate(black_box(&query)));
}

#[divan::bench(args = HIDDEN)]
fn classic_candle(bencher: Bencher, hidden: usize) {
    let (model, query) = subject(Classic, hidden);
    let summary: &Summary = model.summary();
    let network = model
        .trained()
        .weights
        .network(&summary.classic_config(hidden), &Device::Cpu);
    in_candle(bencher, network.unwrap(), || {
        summary.classic_input(black_box(&query))
    });
}
