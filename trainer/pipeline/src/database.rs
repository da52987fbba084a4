//! The trait through which training reads a database. The extension implements it with SPI and `monom-trainer` with a
//! client connection, so that both run the same pipeline.

use std::path::PathBuf;
use std::str::FromStr;

use crate::error::{Error, Result};

/// Settings in force while training reads. They make values print the same way everywhere and read back exactly, keep
/// rows in physical order, and keep users' objects out of the search path.
pub const READ_SETTINGS: &[(&str, &str)] = &[
    ("search_path", "pg_catalog, pg_temp"),
    ("row_security", "off"),
    ("standard_conforming_strings", "on"),
    ("DateStyle", "ISO, YMD"),
    ("IntervalStyle", "iso_8601"),
    ("TimeZone", "UTC"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("lc_monetary", "C"),
    ("array_nulls", "on"),
    ("quote_all_identifiers", "off"),
    ("synchronize_seqscans", "off"),
    ("max_parallel_workers_per_gather", "0"),
    ("enable_async_append", "off"),
    ("cursor_tuple_fraction", "1"),
    ("jit", "off"),
];

/// The extension's SQL function that validates an expression and returns its canonical form.
pub(crate) const CHECKING_FUNCTION: &str = "monom_internal.canonical_expression";

/// One row of a result, with each value in its type's text form. `None` is NULL.
pub type Record = Vec<Option<String>>;

/// One row of a result. A value is turned into text only when it is asked for.
pub trait Row {
    fn width(&self) -> usize;
    fn text(&mut self, column: usize) -> Option<&str>;

    /// Returns a `smallint`, an `integer` or a `bigint`.
    fn integer(&mut self, column: usize) -> Result<Option<i64>> {
        self.text(column).map(|text| parse(Some(text))).transpose()
    }
}

/// A read-only view of a database, on one snapshot for as long as it lives.
pub trait Database {
    /// Calls `visit` for each row of a SELECT, in bounded memory. `visit` may run other queries.
    fn stream(&self, sql: &str, visit: &mut dyn FnMut(&mut dyn Row) -> Result<()>) -> Result<()>;

    /// Runs a SELECT that may fail. Its error message is the inner `Err`, and the transaction remains usable. A query
    /// cancel or a lost connection is the outer `Err`.
    fn attempt(&self, sql: &str) -> Result<Result<Vec<Record>, String>>;

    /// Returns every row of a SELECT whose result is small.
    fn records(&self, sql: &str) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        self.stream(sql, &mut |row| {
            let values = (0..row.width()).map(|column| row.text(column).map(str::to_owned));
            records.push(values.collect());
            Ok(())
        })?;
        Ok(records)
    }

    /// Returns the planner's row estimate for a SELECT, with monom on or off.
    fn planned_rows(&self, sql: &str, with_monom: bool) -> Result<f64> {
        self.try_planned_rows(sql, with_monom)?
            .map_err(Error::internal)
    }

    /// Like [`Self::planned_rows`], for a SELECT that may fail. Its error message is the inner `Err`.
    fn try_planned_rows(&self, sql: &str, with_monom: bool) -> Result<Result<f64, String>> {
        self.records(&format!(
            "SELECT set_config('monom.enabled', '{with_monom}', true)"
        ))?;
        let plan = match self.attempt(&format!("EXPLAIN (FORMAT JSON) {sql}"))? {
            Ok(plan) => plan,
            Err(why) => return Ok(Err(why)),
        };
        let plan: serde_json::Value = parse(first_value(&plan))?;
        plan[0]["Plan"]["Plan Rows"]
            .as_f64()
            .map(Ok)
            .ok_or_else(|| Error::internal("a plan gives no rows"))
    }

    /// Returns a column name or immutable expression as the server prints it, or why the extension rejects the text.
    fn canonical_expression(&self, table: u32, sql: &str) -> Result<Result<String, String>> {
        let call = format!("SELECT {CHECKING_FUNCTION}('{table}', {})", literal(sql));
        match self.attempt(&call)? {
            Ok(records) => parse(first_value(&records)).map(Ok),
            Err(why) => Ok(Err(why)),
        }
    }

    /// Whether tables' expressions may be evaluated, which runs their owners' code.
    fn runs_expressions(&self) -> bool {
        true
    }

    /// Returns the directory for training's temporary file. The directory is created when needed.
    fn scratch_directory(&self) -> PathBuf {
        std::env::temp_dir()
    }

    /// Runs a query that returns one integer, such as a `SELECT count(*)`.
    fn count(&self, sql: &str) -> Result<u64> {
        parse(first_value(&self.records(sql)?))
    }
}

/// Stands in for the database in work that needs no server. Every statement fails.
pub struct NoServer;

const NEEDS_A_SERVER: &str = "only a server can evaluate it";

impl Database for NoServer {
    fn stream(&self, _: &str, _: &mut dyn FnMut(&mut dyn Row) -> Result<()>) -> Result<()> {
        Err(Error::internal(NEEDS_A_SERVER))
    }

    fn attempt(&self, _: &str) -> Result<Result<Vec<Record>, String>> {
        Ok(Err(NEEDS_A_SERVER.to_owned()))
    }
}

/// Returns the first column of the first row, or `None` if there is no row or the value is NULL.
pub(crate) fn first_value(records: &[Record]) -> Option<&str> {
    records.first()?.first()?.as_deref()
}

/// Parses a value returned by one of monom's own queries. A NULL or malformed value is an internal error.
pub fn parse<T: FromStr>(text: Option<&str>) -> Result<T> {
    text.and_then(|text| text.parse().ok())
        .ok_or_else(|| Error::internal(format!("unexpected value from the server: {text:?}")))
}

/// Quotes a string literal so that it means the same whatever `standard_conforming_strings` is.
pub fn literal(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    if text.contains('\\') {
        format!("E'{}'", quoted.replace('\\', "\\\\"))
    } else {
        format!("'{quoted}'")
    }
}

/// Quotes an identifier, whether or not it needs quotes.
pub fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
