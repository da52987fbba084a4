//! Training data on a random table, for fitting a network without a server. A benchmark and an example include this too.

#[path = "../../../../models/tests/models/support/mod.rs"]
mod models_support;

use models_support::clause::Clause;
use models_support::table::{Table, TableSpec};
use monom_models::limits;
use monom_models::query::Query;
use monom_models::summary::Summary;
use monom_pipeline::comparable::Comparable;
use monom_pipeline::context::{Context, Monitor, Workers};
use monom_pipeline::database::NoServer;
use monom_pipeline::error::Result;
use monom_pipeline::fit::{Dataset, Encoded, Example, Examples, PairExample};

struct Silent;

impl Monitor for Silent {
    fn progress(&self, _: &str, _: u64, _: u64) -> Result<()> {
        Ok(())
    }

    fn notice(&self, _: &str) {}
}

/// Returns a context that has no server and reports nothing.
pub fn context(workers: &Workers) -> Context<'_> {
    Context {
        database: &NoServer,
        monitor: &Silent,
        workers,
    }
}

pub struct SyntheticTable(Table);

impl SyntheticTable {
    pub fn new() -> Self {
        let spec = TableSpec {
            rows: 5_000,
            columns: 10,
            clusters: limits::CLUSTERS,
            sample_rows: 1_000,
            has_gaps: true,
        };
        Self(Table::new(spec, &mut models_support::seeded(1)))
    }

    pub fn summary(&self) -> &Summary {
        &self.0.summary
    }

    /// Draws as many queries and pairs for training and for validation as `sizes` says, and encodes them with `input`.
    pub fn dataset<I>(&self, sizes: [usize; 2], input: impl Fn(&Query) -> I) -> Dataset<I> {
        let (table, random) = (&self.0, &mut models_support::seeded(2));
        let [training, validation] = sizes.map(|size| {
            let (mut queries, mut pairs) = (Vec::new(), Vec::new());
            for _ in 0..size {
                let clauses = [(); 4].map(|()| Clause::any_predicate(table, random));
                let pair = Comparable {
                    loose: table.query(&clauses[1..]),
                    tight: table.query(&clauses),
                };
                queries.push(Example {
                    query: Encoded::unbounded(input(&pair.tight)),
                    rows: table.count(&clauses),
                });
                pairs.push(PairExample {
                    inputs: pair.as_ref().map(&input),
                    widths: Comparable {
                        loose: 2.0,
                        tight: 1.0,
                    },
                });
            }
            Examples {
                queries,
                pairs,
                splits: Vec::new(),
            }
        });
        Dataset {
            training,
            validation,
        }
    }
}
