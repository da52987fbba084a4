//! Chooses the queries of a workload that a model stores, for `monom_refresh()` to train on again.

use monom_pipeline::options::{MAX_QUERIES, MAX_WORKLOAD_BYTES};

use super::dates::ambiguous_date;
use super::read::Workload;

impl Workload {
    /// Returns as many of the queries as fit. Those whose dates depend on `DateStyle` are kept only if there are no
    /// others, since a refresh reads every date year first.
    pub fn texts_to_store(&self) -> Vec<String> {
        let mut entries =
            Vec::from_iter(self.entries.iter().filter(|entry| entry.statement.is_ok()));
        if entries.iter().any(|entry| ambiguous_date(entry).is_none()) {
            entries.retain(|entry| ambiguous_date(entry).is_none());
        }
        let mut bytes = 0;
        let fits = |text: &String| {
            bytes += text.len();
            bytes <= MAX_WORKLOAD_BYTES
        };
        let statements = entries.into_iter().flat_map(|entry| &entry.statement);
        let texts = statements.map(|statement| statement.to_sql());
        texts.take(MAX_QUERIES as usize).take_while(fits).collect()
    }
}
