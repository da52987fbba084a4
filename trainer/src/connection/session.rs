//! The trainer's `Database` over a connection: one read-only transaction on one snapshot.

use std::cell::{Cell, RefCell};
use std::error::Error as _;

use monom_pipeline::database::{Database, READ_SETTINGS, Record, Row, literal, parse};
use monom_pipeline::error::{Cause, Error, Result};
use postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

use crate::interrupt;

const FIRST_FETCH_ROWS: usize = 256;
/// Later fetches are sized to hold about this much.
const FETCH_BYTES: usize = 4 << 20;
const BYTES_PER_VALUE: usize = 32;
/// Classes of SQLSTATE that tell of the server's trouble or a cancel, and not of the query.
const OUTER_ERRORS: [&str; 6] = ["08", "40", "53", "57", "58", "XX"];

pub struct Session {
    client: RefCell<Client>,
    cursors: Cell<u64>,
    pub runs_expressions: Cell<bool>,
}

impl Session {
    pub fn begin(client: Client) -> Result<Self> {
        Self::begin_with(client, "")
    }

    /// Begins on the snapshot that another session exported.
    pub fn join(client: Client, snapshot: &str) -> Result<Self> {
        Self::begin_with(
            client,
            &format!("SET TRANSACTION SNAPSHOT {};", literal(snapshot)),
        )
    }

    fn begin_with(client: Client, first: &str) -> Result<Self> {
        let session = Self {
            client: RefCell::new(client),
            cursors: Cell::new(0),
            runs_expressions: Cell::new(true),
        };
        // The transaction rightly idles while a network is fitted.
        session.rows(&format!(
            "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY; {first}
             SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL standard_conforming_strings = on"
        ))?;
        Ok(session)
    }

    pub fn export_snapshot(&self) -> Result<String> {
        parse(
            self.rows("SELECT pg_catalog.pg_export_snapshot()")?
                .first()
                .and_then(|row| row.get(0)),
        )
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
        self.rows(&format!(
            "SELECT {}",
            READ_SETTINGS.iter().map(set).collect::<Vec<_>>().join(", ")
        ))?;
        Ok(())
    }

    /// Releases the snapshot and the locks.
    pub fn end(&self) -> Result<()> {
        self.rows("ROLLBACK").map(drop)
    }

    pub fn into_client(self) -> Client {
        self.client.into_inner()
    }

    fn send(&self, sql: &str) -> Result<Result<Vec<SimpleQueryRow>, postgres::Error>> {
        interrupt::check()?;
        let row = |message| {
            if let SimpleQueryMessage::Row(row) = message {
                Some(row)
            } else {
                None
            }
        };
        let messages = self.client.borrow_mut().simple_query(sql);
        Ok(messages.map(|messages| messages.into_iter().filter_map(row).collect()))
    }

    fn rows(&self, sql: &str) -> Result<Vec<SimpleQueryRow>> {
        self.send(sql)?.map_err(|error| server_error(&error))
    }
}

impl Database for Session {
    fn stream(&self, sql: &str, visit: &mut dyn FnMut(&mut dyn Row) -> Result<()>) -> Result<()> {
        let cursor = format!("monom_{}", self.cursors.replace(self.cursors.get() + 1));
        self.rows(&format!("DECLARE {cursor} NO SCROLL CURSOR FOR {sql}"))?;
        let mut wanted = FIRST_FETCH_ROWS;
        loop {
            let rows = self.rows(&format!("FETCH {wanted} FROM {cursor}"))?;
            rows.iter().try_for_each(|row| visit(&mut TextRow(row)))?;
            if rows.len() < wanted {
                return self.rows(&format!("CLOSE {cursor}")).map(drop);
            }
            let sample = rows.iter().step_by(wanted.div_ceil(FIRST_FETCH_ROWS));
            let bytes: usize = sample.clone().map(size).sum();
            wanted = (FETCH_BYTES * sample.count() / bytes).max(1);
        }
    }

    fn attempt(&self, sql: &str) -> Result<Result<Vec<Record>, String>> {
        self.rows("SAVEPOINT attempt")?;
        let result = self.send(sql)?;
        if let Err(error) = &result
            && error.code().is_none_or(|code| {
                OUTER_ERRORS
                    .iter()
                    .any(|class| code.code().starts_with(class))
            })
        {
            return Err(server_error(error));
        }
        self.rows(if result.is_ok() {
            "RELEASE attempt"
        } else {
            "ROLLBACK TO attempt; RELEASE attempt"
        })?;
        Ok(result
            .map(|rows| rows.iter().map(record).collect())
            .map_err(|error| server_error(&error).message))
    }

    fn runs_expressions(&self) -> bool {
        self.runs_expressions.get()
    }

    /// A small result needs no cursor, which saves two round trips.
    fn records(&self, sql: &str) -> Result<Vec<Record>> {
        Ok(self.rows(sql)?.iter().map(record).collect())
    }
}

struct TextRow<'a>(&'a SimpleQueryRow);

impl Row for TextRow<'_> {
    fn width(&self) -> usize {
        self.0.len()
    }

    fn text(&mut self, column: usize) -> Option<&str> {
        self.0.get(column)
    }
}

fn record(row: &SimpleQueryRow) -> Record {
    (0..row.len())
        .map(|column| row.get(column).map(str::to_owned))
        .collect()
}

fn size(row: &SimpleQueryRow) -> usize {
    (0..row.len())
        .map(|column| BYTES_PER_VALUE + row.get(column).map_or(0, str::len))
        .sum::<usize>()
        .max(1)
}

/// The server's own words, or else the reason that it was not reached.
pub fn server_error(error: &postgres::Error) -> Error {
    match (error.as_db_error(), error.source()) {
        (Some(reported), _) => Error {
            cause: Cause::BadInput,
            message: reported.message().to_owned(),
            detail: reported.detail().map(str::to_owned),
            hint: reported.hint().map(str::to_owned),
        },
        (None, Some(source)) => Error::internal(format!("{error}: {source}")),
        (None, None) => Error::internal(error),
    }
}
