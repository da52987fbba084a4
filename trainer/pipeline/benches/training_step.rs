//! Benchmarks steps of the training loop, on one thread and with batches of the default size.

#[path = "../../../models/tests/models/support/mod.rs"]
mod support;

use divan::Bencher;
use divan::counter::ItemsCount;
use monom_models::limits;
use monom_models::network::{Config, Network};
use monom_models::query::Query;
use monom_pipeline::comparable::Comparable;
use monom_pipeline::context::{Context, Monitor, Workers};
use monom_pipeline::database::{Database, Record, Row};
use monom_pipeline::error::{Error, Result};
use monom_pipeline::fit::{Dataset, Encoded, Example, Examples, PairExample, fit};
use monom_pipeline::options::{Options, Settings};
use support::clause::Clause;
use support::table::{Table, TableSpec};

/// The steps in one call: enough to make setting up the network negligible.
const STEPS: usize = 50;
const LAMBDAS: [f64; 2] = [0.0, 0.1];

fn main() {
    divan::main();
}

/// A stub database and monitor, since fitting reads no database and needs no progress reports.
struct Offline;

impl Database for Offline {
    fn stream(&self, sql: &str, _: &mut dyn FnMut(&mut dyn Row) -> Result<()>) -> Result<()> {
        Err(Error::internal(sql))
    }

    fn attempt(&self, sql: &str) -> Result<Result<Vec<Record>, String>> {
        Err(Error::internal(sql))
    }
}

impl Monitor for Offline {
    fn progress(&self, _: &str, _: u64, _: u64) -> Result<()> {
        Ok(())
    }

    fn notice(&self, _: &str) {}
}

struct Fixture {
    table: Table,
    settings: Settings,
}

fn fixture(architecture: &str, lambda: f64) -> Fixture {
    let spec = TableSpec {
        rows: 5_000,
        columns: 10,
        clusters: limits::CLUSTERS,
        sample_rows: 1_000,
        has_gaps: true,
    };
    let options = Options {
        architecture: Some(architecture.to_owned()),
        lambda: Some(lambda),
        ..Options::default()
    };
    Fixture {
        table: Table::new(spec, &mut support::seeded(1)),
        settings: Settings {
            epochs: STEPS,
            ..options.settings().unwrap()
        },
    }
}

/// Measures steps per second, with one batch to an epoch.
fn steps<C: Config>(
    bencher: Bencher,
    Fixture { table, settings }: &Fixture,
    config: &C,
    input: impl Fn(&Query) -> <C::Network as Network>::Input,
) {
    let random = &mut support::seeded(2);
    let [mut training, validation] = [(); 2].map(|()| Examples {
        queries: Vec::new(),
        pairs: Vec::new(),
    });
    for _ in 0..settings.batch_size {
        let clauses = [(); 4].map(|()| Clause::any_predicate(table, random));
        let queries = Comparable {
            loose: table.query(&clauses[1..]),
            tight: table.query(&clauses),
        };
        training.queries.push(Example {
            query: Encoded::unbounded(input(&queries.tight)),
            rows: table.count(&clauses),
        });
        training.pairs.push(PairExample {
            inputs: queries.as_ref().map(&input),
            widths: Comparable {
                loose: 2.0,
                tight: 1.0,
            },
        });
    }
    let dataset = Dataset {
        training,
        validation,
    };
    let context = Context {
        database: &Offline,
        monitor: &Offline,
        workers: &Workers::new(1).unwrap(),
    };
    bencher
        .counter(ItemsCount::new(STEPS))
        .bench_local(|| fit(context, config, settings, &dataset).unwrap());
}

#[divan::bench(args = LAMBDAS, sample_count = 5)]
fn monotone(bencher: Bencher, lambda: f64) {
    let fixture = fixture("monotone", lambda);
    let (summary, hidden) = (&fixture.table.summary, fixture.settings.hidden);
    steps(
        bencher,
        &fixture,
        &summary.monotone_config(hidden).unwrap(),
        |query| summary.monotone_input(query).unwrap(),
    );
}

#[divan::bench(args = LAMBDAS, sample_count = 5)]
fn classic(bencher: Bencher, lambda: f64) {
    let fixture = fixture("classic", lambda);
    let (summary, hidden) = (&fixture.table.summary, fixture.settings.hidden);
    steps(
        bencher,
        &fixture,
        &summary.classic_config(hidden),
        |query| summary.classic_input(query),
    );
}
