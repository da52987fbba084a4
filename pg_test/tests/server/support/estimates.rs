//! Checks of the planner's row estimates. A `source` argument is the text of a query after FROM.

use monom_pg_test::{Connection, q_error};

/// Options that keep training short. They do not affect the table summaries, on which most estimates rest.
pub const QUICKLY: &str = "queries => 300, epochs => 2, threads => 1";

/// A table's row of `monom_models`.
#[derive(Debug)]
pub struct ModelState {
    pub state: String,
    /// The fraction of rows changed since training, or NaN if unknown.
    pub changed_fraction: f64,
}

/// Trains tables and checks their estimates through a [`Connection`].
pub trait Estimates {
    /// Analyses and trains a table, and returns the notices other than progress reports.
    fn learn(&mut self, table: &str) -> Vec<String>;
    fn learned_columns(&mut self, table: &str) -> Vec<String>;
    fn model_state(&mut self, table: &str) -> ModelState;
    /// Returns the estimate before the planner rounds it to whole rows.
    fn unrounded_rows(&mut self, source: &str) -> f64;
    /// Returns each clause that falls back to PostgreSQL's selectivity, with the reason.
    fn fallback_reasons(&mut self, query: &str) -> Vec<String>;
    /// Asserts that no clause falls back and the estimate equals the true count, as it does for a small table.
    fn assert_exact(&mut self, source: &str);
    /// Asserts that the plan's estimated rows are within a Q-error of 2.
    fn assert_near(&mut self, source: &str);
    /// Asserts that exactly one clause falls back, for a reason that contains `reason`.
    fn assert_fallback(&mut self, source: &str, reason: &str);
    /// Creates the extension `name` if this PostgreSQL has it, and returns whether it does.
    fn has_extension(&mut self, name: &str) -> bool;
    fn has_icu(&mut self) -> bool;
}

/// Returns `MONOM_TEST_SEED`, or 0. Another seed gives the random tests other tables and queries.
pub fn first_seed() -> u64 {
    std::env::var("MONOM_TEST_SEED").map_or(0, |seed| seed.parse().unwrap())
}

pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

impl Estimates for Connection {
    #[track_caller]
    fn learn(&mut self, table: &str) -> Vec<String> {
        self.run(&format!("ANALYZE {table}"));
        self.take_notices();
        self.run(&format!("SELECT monom_train({}, {QUICKLY})", quoted(table)));
        self.take_notices()
            .into_iter()
            .map(|notice| notice.message)
            .filter(|message| !message.ends_with('%'))
            .collect()
    }

    #[track_caller]
    fn learned_columns(&mut self, table: &str) -> Vec<String> {
        self.value(&format!(
            "SELECT columns FROM monom_models WHERE relation = {}::regclass",
            quoted(table)
        ))
    }

    #[track_caller]
    fn model_state(&mut self, table: &str) -> ModelState {
        let sql =
            "SELECT state, changed_fraction FROM monom_models WHERE relation = $1::text::regclass";
        let row = self.query_one(sql, &[&table]).unwrap();
        let changed_fraction: Option<f64> = row.get("changed_fraction");
        ModelState {
            state: row.get("state"),
            changed_fraction: changed_fraction.unwrap_or(f64::NAN),
        }
    }

    #[track_caller]
    fn unrounded_rows(&mut self, source: &str) -> f64 {
        self.value(&format!(
            "SELECT monom_estimate({})",
            quoted(&format!("SELECT FROM {source}"))
        ))
    }

    #[track_caller]
    fn fallback_reasons(&mut self, query: &str) -> Vec<String> {
        self.column(&format!(
            "SELECT unnest(left_out) FROM monom_explain({})",
            quoted(query)
        ))
    }

    #[track_caller]
    fn assert_exact(&mut self, source: &str) {
        let query = format!("SELECT FROM {source}");
        // The planner reduces some contradictions to a constant.
        let reasons = self.fallback_reasons(&query);
        assert!(
            reasons.iter().all(|reason| reason.starts_with("false: ")),
            "{source}: {reasons:?}"
        );
        let (estimate, truth) = (self.unrounded_rows(source), self.true_rows(&query));
        assert!(
            (estimate - truth).abs() < 1e-6,
            "estimated {estimate} for {truth} rows of {source}"
        );
    }

    #[track_caller]
    fn assert_near(&mut self, source: &str) {
        let query = format!("SELECT FROM {source}");
        let (estimate, truth) = (self.planned_rows(&query), self.true_rows(&query));
        assert!(
            q_error(estimate, truth) <= 2.0,
            "estimated {estimate} for {truth} rows of {source}"
        );
    }

    #[track_caller]
    fn assert_fallback(&mut self, source: &str, reason: &str) {
        let reasons = self.fallback_reasons(&format!("SELECT FROM {source}"));
        assert!(
            matches!(&reasons[..], [only] if only.contains(reason)),
            "{source}: {reasons:?}"
        );
    }

    fn has_extension(&mut self, name: &str) -> bool {
        let exists = self.value(&format!(
            "SELECT '{name}' IN (SELECT name FROM pg_available_extensions)"
        ));
        if exists {
            self.run(&format!("CREATE EXTENSION IF NOT EXISTS {name}"));
        } else {
            eprintln!("skipped: this PostgreSQL has no {name}");
        }
        exists
    }

    fn has_icu(&mut self) -> bool {
        let exists: bool = self.value("SELECT 'en-x-icu' IN (SELECT collname FROM pg_collation)");
        if !exists {
            eprintln!("skipped: this PostgreSQL has no ICU");
        }
        exists
    }
}
