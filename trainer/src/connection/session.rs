//! Implements the pipeline's `Database` over libpq, as one read-only transaction on one snapshot.
//!
//! Every statement runs inside a transaction, and every setting and cursor ends with it. So a pooler may give the
//! backend to another client between transactions.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};
use std::ffi::CString;
use std::sync::Arc;

use monom_pipeline::database::{Database, READ_SETTINGS, Record, Row, literal, parse};
use monom_pipeline::error::{Cause, Error, Result};

use super::ddl_poller::DdlPoller;
use super::encoding::{self, Encoding};
use super::libpq::{Connection, Diagnostic, Rows};
use super::target::{Conninfo, Target};
use crate::terminal::{self, interrupt};

const FIRST_FETCH_ROWS: usize = 256;
/// Fetches after the first are sized to return about this many bytes.
const FETCH_BYTES: usize = 4 << 20;
/// SQLSTATE classes that are not the statement's fault: connection, rollback, resources, cancel, system, internal.
const FATAL_CLASSES: [&[u8]; 6] = [b"08", b"40", b"53", b"57", b"58", b"XX"];
const UNTRANSLATABLE_CHARACTER: &[u8] = b"22P05";

pub struct Session {
    pub(super) connection: Connection,
    conninfo: Conninfo,
    encoding: Arc<Encoding>,
    database_name: String,
    cursors_declared: Cell<u64>,
    poller: Cell<Option<DdlPoller>>,
    /// The values that `READ_SETTINGS` replaced, in their order.
    user_settings: OnceCell<Vec<String>>,
    /// Whether tables' expressions may be evaluated; see `Database::runs_expressions`.
    pub runs_expressions: Cell<bool>,
}

impl Session {
    /// Connects, and begins the transaction.
    pub fn open(target: &Target) -> anyhow::Result<Self> {
        let mut session = Self::connect(Conninfo::new(target)?, Arc::new(Encoding::Utf8))?;
        session.conninfo.pin_to(&session.connection);
        session.begin(None)?;
        session.encoding = Arc::new(session.find_encoding()?);
        session.show_notices();
        if !matches!(*session.encoding, Encoding::Utf8) {
            session.run_script(session.encoding.set_sql())?;
        }
        Ok(session)
    }

    /// Opens another connection to the same server, with no transaction yet.
    pub(super) fn sibling(&self) -> anyhow::Result<Self> {
        Self::connect(self.conninfo.clone(), self.encoding.clone())
    }

    /// Until [`Self::end`], exits the process if DDL waits for a table that this session has read.
    pub fn exit_when_blocking_ddl(&self) -> Result<()> {
        let pid = self.count("SELECT pg_catalog.pg_backend_pid()")?;
        let (conninfo, encoding) = (self.conninfo.clone(), self.encoding.clone());
        self.poller.set(Some(DdlPoller::start(pid, || {
            let other = Self::connect(conninfo, encoding)?;
            Ok(move |sql: &str| Ok(other.count_script_rows(sql)?))
        })));
        Ok(())
    }

    fn connect(conninfo: Conninfo, encoding: Arc<Encoding>) -> anyhow::Result<Self> {
        let connection = conninfo.connect()?;
        let mut session = Self {
            database_name: connection.parameters().remove("dbname").unwrap_or_default(),
            connection,
            conninfo,
            encoding,
            cursors_declared: Cell::new(0),
            poller: Cell::new(None),
            user_settings: OnceCell::new(),
            runs_expressions: Cell::new(true),
        };
        session.show_notices();
        Ok(session)
    }

    fn show_notices(&mut self) {
        let encoding = self.encoding.clone();
        self.connection.on_notice(move |notice| {
            let severity = encoding.decode(notice.severity.as_deref().unwrap_or(b"NOTICE"));
            terminal::print(&severity, to_error(&notice, &encoding));
        });
    }

    /// Begins the transaction, on a snapshot that another session exported or else on a new one.
    pub(super) fn begin(&self, snapshot: Option<&str>) -> Result<()> {
        let import = snapshot.map(|name| format!("SET TRANSACTION SNAPSHOT {}", literal(name)));
        // The transaction idles while a network trains, and monom should not watch the thousands of queries sent here.
        self.run_script(&format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY; {}; {};
             SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL standard_conforming_strings = on;
             SET LOCAL monom.watch = off",
            import.unwrap_or_default(),
            self.encoding.set_sql()
        ))
    }

    /// Chooses how text is converted. Falls back on the server's conversion to UTF-8 for a multibyte encoding, or if
    /// the user may not run PL/pgSQL.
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

    /// Applies `READ_SETTINGS`. Resolve the user's names first, since this replaces `search_path`. `DateStyle` keeps
    /// the user's order of day, month and year, by which a workload's dates are read.
    pub fn apply_read_settings(&self) -> Result<()> {
        if self.user_settings.get().is_none() {
            let calls = READ_SETTINGS
                .iter()
                .map(|(name, _)| format!("pg_catalog.current_setting({})", literal(name)));
            let values = self.records(&format!("SELECT {}", Vec::from_iter(calls).join(", ")))?;
            self.user_settings
                .get_or_init(|| values.concat().into_iter().flatten().collect());
        }
        let own_order = |&(name, value)| {
            if name == "DateStyle" {
                (name, "ISO")
            } else {
                (name, value)
            }
        };
        self.set_local(READ_SETTINGS.iter().map(own_order))
    }

    /// Runs `work` under the user's own values of `READ_SETTINGS`, for SQL that the user typed. Afterwards `READ_SETTINGS` apply.
    pub fn with_user_settings<T>(
        &self,
        work: impl FnOnce() -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let names = READ_SETTINGS.iter().map(|&(name, _)| name);
        let own = names.zip(self.user_settings.get().into_iter().flatten());
        self.set_local(own.map(|(name, value)| (name, value.as_str())))?;
        let result = work()?;
        self.apply_read_settings()?;
        Ok(result)
    }

    fn set_local<'a>(&self, settings: impl Iterator<Item = (&'a str, &'a str)>) -> Result<()> {
        let set = |(name, value)| {
            format!(
                "pg_catalog.set_config({}, {}, true)",
                literal(name),
                literal(value)
            )
        };
        self.run_script(&format!(
            "SELECT {}",
            Vec::from_iter(settings.map(set)).join(", ")
        ))
    }

    /// Releases the snapshot and the locks. Nothing may be read after this.
    pub fn end(&self) -> Result<()> {
        let roll_back = || match self.connection.is_in_transaction() {
            true => self.run_script("ROLLBACK"),
            false => Ok(()),
        };
        self.poller
            .take()
            .map_or_else(roll_back, |poller| poller.stop(roll_back))
    }

    /// Ends the read-only transaction, and runs the statements in a new one, each with its `bytea` as `$1`.
    pub fn write<'a>(self, statements: impl IntoIterator<Item = (String, &'a [u8])>) -> Result<()> {
        self.end()?;
        self.run_script(&format!(
            "BEGIN; SET LOCAL monom.watch = off; {}",
            self.encoding.set_sql()
        ))?;
        for (sql, bytes) in statements {
            self.run(&sql, &[bytes])?;
        }
        self.run_script("COMMIT")
    }

    /// Runs a string that may hold several statements. Never pass it the user's SQL.
    fn run_script(&self, sql: &str) -> Result<()> {
        self.count_script_rows(sql).map(drop)
    }

    /// Runs a script, and returns the number of rows of its last statement.
    fn count_script_rows(&self, sql: &str) -> Result<usize> {
        interrupt::check()?;
        let result = self
            .encode(sql)
            .and_then(|sql| self.connection.run_script(&sql));
        result
            .map(|rows| rows.count())
            .map_err(|diagnostic| to_error(&diagnostic, &self.encoding))
    }

    fn run(&self, sql: &str, parameters: &[&[u8]]) -> Result<Rows<'_>> {
        self.try_run(sql, parameters)?
            .map_err(|diagnostic| to_error(&diagnostic, &self.encoding))
    }

    /// Runs one statement. The outer error is Ctrl-C; the inner error is the statement's.
    fn try_run(&self, sql: &str, parameters: &[&[u8]]) -> Result<Result<Rows<'_>, Diagnostic>> {
        interrupt::check()?;
        Ok(self
            .encode(sql)
            .and_then(|sql| self.connection.run(&sql, parameters)))
    }

    /// Converts SQL to the database's encoding. An untranslatable character fails with the server's SQLSTATE for it.
    fn encode(&self, sql: &str) -> Result<CString, Diagnostic> {
        let bytes = self.encoding.encode(sql).map_err(|character| Diagnostic {
            sqlstate: Some(UNTRANSLATABLE_CHARACTER.to_vec()),
            message: format!(
                "character U+{:04X} has no equivalent in the database's encoding",
                u32::from(character)
            )
            .into_bytes(),
            ..Diagnostic::default()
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
    /// Rolls back, since a pooler discards a backend that its client leaves inside a transaction.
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
            wanted = (FETCH_BYTES * wanted / rows.memory_size()).max(1);
        }
    }

    fn attempt(&self, sql: &str) -> Result<Result<Vec<Record>, String>> {
        self.run_script("SAVEPOINT attempt")?;
        match self.try_run(sql, &[])? {
            Ok(rows) => {
                self.run_script("RELEASE attempt")?;
                Ok(Ok(self.decode(&rows)))
            }
            Err(diagnostic) if is_statement_error(&diagnostic) => {
                self.run_script("ROLLBACK TO attempt; RELEASE attempt")?;
                Ok(Err(to_error(&diagnostic, &self.encoding).message))
            }
            Err(diagnostic) => Err(to_error(&diagnostic, &self.encoding)),
        }
    }

    fn runs_expressions(&self) -> bool {
        self.runs_expressions.get()
    }

    /// Fetches a small result without a cursor, which saves two round trips.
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

/// Whether the error is the statement's own fault, so that other statements may still succeed.
fn is_statement_error(diagnostic: &Diagnostic) -> bool {
    let is_fatal = |code: &[u8]| FATAL_CLASSES.iter().any(|class| code.starts_with(class));
    diagnostic
        .sqlstate
        .as_deref()
        .is_some_and(|code| !is_fatal(code))
}

/// Converts an error from the server, or one from libpq itself, to the pipeline's `Error`.
fn to_error(diagnostic: &Diagnostic, encoding: &Encoding) -> Error {
    let Some(sqlstate) = &diagnostic.sqlstate else {
        return Error::internal(String::from_utf8_lossy(&diagnostic.message));
    };
    let text = |bytes: &Vec<u8>| encoding.decode(bytes).into_owned();
    let remedy = || "Mend the value that holds it, or leave its column out.".to_owned();
    let remedy = (sqlstate == UNTRANSLATABLE_CHARACTER).then(remedy);
    Error {
        cause: Cause::BadInput,
        message: text(&diagnostic.message),
        detail: diagnostic.detail.as_ref().map(text),
        hint: diagnostic.hint.as_ref().map(text).or(remedy),
    }
}
