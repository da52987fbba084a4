//! The trainer's `Database` over a connection: one read-only transaction on one snapshot.
//!
//! Every statement runs inside a transaction, and every setting and cursor ends with it. So a pooler
//! may hand the server's connection to another client between transactions.

use std::borrow::Cow;
use std::cell::Cell;
use std::ffi::CString;
use std::sync::Arc;

use monom_pipeline::database::{Database, READ_SETTINGS, Record, Row, literal, parse};
use monom_pipeline::error::{Cause, Error, Result};

use super::encoding::{self, Encoding};
use super::give_way::Lookout;
use super::libpq::{Connection, Report, Rows};
use super::target::{Route, Target};
use crate::{interrupt, terminal};

const FIRST_FETCH_ROWS: usize = 256;
/// Later fetches are sized to hold about this much.
const FETCH_BYTES: usize = 4 << 20;
/// Classes of SQLSTATE that tell of the server's trouble or a cancel, and not of the query.
const OUTER_ERRORS: [&[u8]; 6] = [b"08", b"40", b"53", b"57", b"58", b"XX"];
const UNTRANSLATABLE_CHARACTER: &[u8] = b"22P05";

pub struct Session {
    pub(super) connection: Connection,
    route: Route,
    encoding: Arc<Encoding>,
    database_name: String,
    cursors_declared: Cell<u64>,
    lookout: Cell<Option<Lookout>>,
    pub runs_expressions: Cell<bool>,
}

impl Session {
    /// Connects, and begins the transaction.
    pub fn open(target: &Target) -> anyhow::Result<Self> {
        let mut session = Self::connect(Route::to(target)?, Arc::new(Encoding::Utf8))?;
        session.route.pin_to(&session.connection);
        session.begin(None)?;
        session.encoding = Arc::new(session.find_encoding()?);
        session.show_notices();
        if !matches!(*session.encoding, Encoding::Utf8) {
            session.run_script(session.encoding.setting())?;
        }
        Ok(session)
    }

    /// Another connection to the same server, with no transaction yet.
    pub(super) fn sibling(&self) -> anyhow::Result<Self> {
        Self::connect(self.route.clone(), self.encoding.clone())
    }

    /// Ends the process if DDL comes to wait for a table that this session has read, until [`Self::end`].
    pub fn give_way_to_ddl(&self) -> Result<()> {
        let pid = self.count("SELECT pg_catalog.pg_backend_pid()")?;
        let (route, encoding) = (self.route.clone(), self.encoding.clone());
        self.lookout.set(Some(Lookout::start(pid, || {
            let other = Self::connect(route, encoding)?;
            Ok(move |sql: &str| Ok(other.rows_of_script(sql)?))
        })));
        Ok(())
    }

    fn connect(route: Route, encoding: Arc<Encoding>) -> anyhow::Result<Self> {
        let connection = route.connect()?;
        let mut session = Self {
            database_name: connection.parameters().remove("dbname").unwrap_or_default(),
            connection,
            route,
            encoding,
            cursors_declared: Cell::new(0),
            lookout: Cell::new(None),
            runs_expressions: Cell::new(true),
        };
        session.show_notices();
        Ok(session)
    }

    fn show_notices(&mut self) {
        let encoding = self.encoding.clone();
        self.connection.on_notice(move |notice| {
            let severity = encoding.decode(notice.severity.as_deref().unwrap_or(b"NOTICE"));
            terminal::say(&severity, to_error(&notice, &encoding));
        });
    }

    /// Begins on the snapshot that another session exported, or else on a new one.
    pub(super) fn begin(&self, snapshot: Option<&str>) -> Result<()> {
        let import = snapshot.map(|name| format!("SET TRANSACTION SNAPSHOT {}", literal(name)));
        // The transaction rightly idles while a network is fitted. Our thousands of queries are not to be watched.
        self.run_script(&format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY; {}; {};
             SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL standard_conforming_strings = on;
             SET LOCAL monom.watch = off",
            import.unwrap_or_default(),
            self.encoding.setting()
        ))
    }

    /// Leaves the conversion to the server for a multibyte encoding, or where PL/pgSQL is not ours to use.
    fn find_encoding(&self) -> Result<Encoding> {
        let described = self.records(encoding::DESCRIBE)?.concat();
        let described: Vec<&str> = described.iter().flatten().map(String::as_str).collect();
        Ok(match described[..] {
            ["SQL_ASCII", _] => Encoding::SqlAscii,
            [_, "1"] if self.attempt(encoding::LIST_CHARACTERS)?.is_ok() => {
                Encoding::single_byte(&self.records("FETCH ALL FROM monom_characters")?)
            }
            _ => Encoding::Utf8,
        })
    }

    pub fn database_name(&self) -> &str {
        &self.database_name
    }

    pub(super) fn export_snapshot(&self) -> Result<String> {
        let exported = self.records("SELECT pg_catalog.pg_export_snapshot()")?;
        parse(exported.concat().pop().flatten().as_deref())
    }

    /// Call this once the user's names are resolved, since it replaces their `search_path`.
    pub fn apply_read_settings(&self) -> Result<()> {
        let set = |(name, value): &(&str, &str)| {
            format!(
                "pg_catalog.set_config({}, {}, true)",
                literal(name),
                literal(value)
            )
        };
        let calls: Vec<String> = READ_SETTINGS.iter().map(set).collect();
        self.run_script(&format!("SELECT {}", calls.join(", ")))
    }

    /// Releases the snapshot and the locks. Nothing may be read after this.
    pub fn end(&self) -> Result<()> {
        let roll_back = || match self.connection.is_in_transaction() {
            true => self.run_script("ROLLBACK"),
            false => Ok(()),
        };
        self.lookout
            .take()
            .map_or_else(roll_back, |lookout| lookout.stop(roll_back))
    }

    /// Ends the reading, and runs each statement with its `bytea` as `$1`: all of them, or none.
    pub fn write<'a>(self, statements: impl IntoIterator<Item = (String, &'a [u8])>) -> Result<()> {
        self.end()?;
        self.run_script(&format!("BEGIN; {}", self.encoding.setting()))?;
        for (sql, bytes) in statements {
            self.run(&sql, &[bytes])?;
        }
        self.run_script("COMMIT")
    }

    /// For our own statements, of which there may be several.
    fn run_script(&self, sql: &str) -> Result<()> {
        self.rows_of_script(sql).map(drop)
    }

    /// How many rows the last statement gives.
    fn rows_of_script(&self, sql: &str) -> Result<usize> {
        interrupt::check()?;
        let result = self
            .encode(sql)
            .and_then(|sql| self.connection.run_script(&sql));
        result
            .map(|rows| rows.count())
            .map_err(|report| to_error(&report, &self.encoding))
    }

    fn run(&self, sql: &str, parameters: &[&[u8]]) -> Result<Rows<'_>> {
        self.try_run(sql, parameters)?
            .map_err(|report| to_error(&report, &self.encoding))
    }

    fn try_run(&self, sql: &str, parameters: &[&[u8]]) -> Result<Result<Rows<'_>, Report>> {
        interrupt::check()?;
        Ok(self
            .encode(sql)
            .and_then(|sql| self.connection.run(&sql, parameters)))
    }

    /// Refuses a character as the server would have, had it done the converting.
    fn encode(&self, sql: &str) -> Result<CString, Report> {
        let bytes = self.encoding.encode(sql).map_err(|character| Report {
            sqlstate: Some(UNTRANSLATABLE_CHARACTER.to_vec()),
            message: format!(
                "character U+{:04X} has no equivalent in the database's encoding",
                u32::from(character)
            )
            .into_bytes(),
            ..Report::default()
        })?;
        Ok(CString::new(bytes).expect("encoding refuses a zero byte"))
    }

    fn decode(&self, rows: &Rows) -> Vec<Record> {
        let text = |row, column| Some(self.encoding.decode(rows.value(row, column)?).into_owned());
        let record = |row| (0..rows.width()).map(|column| text(row, column)).collect();
        (0..rows.count()).map(record).collect()
    }
}

impl Drop for Session {
    /// A pooler would throw away a server's connection that was left inside a transaction.
    fn drop(&mut self) {
        let _ = self.end();
    }
}

impl Database for Session {
    fn stream(&self, sql: &str, visit: &mut dyn FnMut(&mut dyn Row) -> Result<()>) -> Result<()> {
        let cursor = format!("monom_{}", self.cursors_declared.get());
        self.cursors_declared.update(|declared| declared + 1);
        self.run(&format!("DECLARE {cursor} NO SCROLL CURSOR FOR {sql}"), &[])?;
        let mut wanted = FIRST_FETCH_ROWS;
        loop {
            let rows = self.run(&format!("FETCH {wanted} FROM {cursor}"), &[])?;
            for row in 0..rows.count() {
                visit(&mut FetchedRow {
                    rows: &rows,
                    row,
                    encoding: &self.encoding,
                    last_text: Cow::default(),
                })?;
            }
            if rows.count() < wanted {
                return self.run_script(&format!("CLOSE {cursor}"));
            }
            wanted = (FETCH_BYTES * wanted / rows.bytes()).max(1);
        }
    }

    fn attempt(&self, sql: &str) -> Result<Result<Vec<Record>, String>> {
        self.run_script("SAVEPOINT attempt")?;
        match self.try_run(sql, &[])? {
            Ok(rows) => {
                self.run_script("RELEASE attempt")?;
                Ok(Ok(self.decode(&rows)))
            }
            Err(report) if is_refusal(&report) => {
                self.run_script("ROLLBACK TO attempt; RELEASE attempt")?;
                Ok(Err(to_error(&report, &self.encoding).message))
            }
            Err(report) => Err(to_error(&report, &self.encoding)),
        }
    }

    fn runs_expressions(&self) -> bool {
        self.runs_expressions.get()
    }

    /// A small result needs no cursor, which saves two round trips.
    fn records(&self, sql: &str) -> Result<Vec<Record>> {
        Ok(self.decode(&self.run(sql, &[])?))
    }
}

struct FetchedRow<'a> {
    rows: &'a Rows<'a>,
    row: usize,
    encoding: &'a Encoding,
    last_text: Cow<'a, str>,
}

impl Row for FetchedRow<'_> {
    fn width(&self) -> usize {
        self.rows.width()
    }

    fn text(&mut self, column: usize) -> Option<&str> {
        self.last_text = self.encoding.decode(self.rows.value(self.row, column)?);
        Some(&self.last_text)
    }
}

/// Whether the fault lies in the statement, so that others may still succeed.
fn is_refusal(report: &Report) -> bool {
    let is_outer =
        |sqlstate: &Vec<u8>| OUTER_ERRORS.iter().any(|class| sqlstate.starts_with(class));
    report
        .sqlstate
        .as_ref()
        .is_some_and(|sqlstate| !is_outer(sqlstate))
}

/// The server's own words, or else libpq's reason that it was not reached.
fn to_error(report: &Report, encoding: &Encoding) -> Error {
    let Some(sqlstate) = &report.sqlstate else {
        return Error::internal(String::from_utf8_lossy(&report.message));
    };
    let text = |bytes: &Vec<u8>| encoding.decode(bytes).into_owned();
    let remedy = || "Mend the value that holds it, or leave its column out.".to_owned();
    let remedy = (sqlstate == UNTRANSLATABLE_CHARACTER).then(remedy);
    Error {
        cause: Cause::BadInput,
        message: text(&report.message),
        detail: report.detail.as_ref().map(text),
        hint: report.hint.as_ref().map(text).or(remedy),
    }
}
