//! Reads and changes `monom_internal.pins`, which holds statements to one estimator by their query IDs.

use std::cell::Cell;

use monom_pipeline::error::Result;
use serde::{Deserialize, Serialize};

use super::tables;
use crate::pg::access::{RowKey, StoreTable};
use crate::pg::backend::{fallible, shared_memory, transaction};
use crate::pg::fmgr::spi::Parameter::Text;
use crate::pg::{Oid, catalog};

/// The attnum of the column `estimator`.
const ESTIMATOR: i32 = 2;

thread_local! {
    /// Whether this transaction has changed a pin. What it reads would reach other backends before it commits.
    static HAS_UNCOMMITTED_PIN: Cell<bool> = const { Cell::new(false) };
}

/// The estimator that a statement is held to.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Pin {
    Postgres,
    Monom,
}

pub struct Unreadable;

impl Pin {
    /// Returns the estimator's name in SQL.
    pub fn name(self) -> &'static str {
        match self {
            Self::Postgres => "postgres",
            Self::Monom => "monom",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Postgres, Self::Monom]
            .into_iter()
            .find(|pin| pin.name().eq_ignore_ascii_case(name))
    }
}

/// Returns a query ID as SQL prints it.
fn key(query_id: u64) -> String {
    (query_id as i64).to_string()
}

/// Returns the OID of the table of pins, which is invalid in a database that lacks it, or `None` if no catalog can be
/// read just now.
pub fn try_find_table() -> Option<Oid> {
    fallible::try_load(|| tables::find("pins").unwrap_or(Oid::INVALID))
}

/// Returns a statement's committed pin, or an error if that is unknown or would take a wait for a lock on the `table`.
pub fn try_read(table: Oid, query_id: u64) -> Result<Option<Pin>, Unreadable> {
    if HAS_UNCOMMITTED_PIN.get() {
        return Err(Unreadable);
    }
    if table == Oid::INVALID {
        return Ok(None);
    }
    let read = || {
        Some(StoreTable::open(table)?.find(RowKey::Text(&key(query_id)), |row| row.text(ESTIMATOR)))
    };
    let name = fallible::try_load(read).flatten().ok_or(Unreadable)?;
    Ok(name.flatten().and_then(|name| Pin::named(&name)))
}

/// Sets or removes a statement's pin, and returns whether it had one.
pub fn write(query_id: u64, pin: Option<Pin>) -> Result<bool> {
    if !HAS_UNCOMMITTED_PIN.replace(true) {
        transaction::at_end(|| HAS_UNCOMMITTED_PIN.set(false));
    }
    let query_id = key(query_id);
    let delete = "DELETE FROM monom_internal.pins WHERE queryid = $1 RETURNING true";
    let had_pin = !tables::execute(delete, &[Text(Some(&query_id))])?.is_empty();
    if let Some(pin) = pin {
        let insert = "INSERT INTO monom_internal.pins VALUES ($1, $2) ON CONFLICT (queryid) DO UPDATE SET estimator = $2";
        tables::execute(insert, &[Text(Some(&query_id)), Text(Some(pin.name()))])?;
    }
    shared_memory::count_change_at_commit(Vec::new());
    // That has the pins read again, and takes every backend's statements off the fast path, which reads none.
    catalog::invalidate(tables::require("pins")?);
    Ok(had_pin)
}
