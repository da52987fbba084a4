//! Reads and changes `monom_internal.pins`, which holds statements to one estimator by their query IDs.

use monom_pipeline::error::Result;
use serde::{Deserialize, Serialize};

use super::tables;
use crate::pg::access::{RowKey, StoreTable};
use crate::pg::backend::{fallible, shared_memory};
use crate::pg::catalog;
use crate::pg::fmgr::spi::Parameter::Text;

/// The attnum of the column `estimator`.
const ESTIMATOR: i32 = 2;

/// The estimator that a statement is held to.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Pin {
    Postgres,
    Monom,
}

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

/// Returns a statement's pin. Rather than wait for a lock on the table, it returns the outer `None`.
pub fn try_read(query_id: u64) -> Option<Option<Pin>> {
    fallible::try_load(|| {
        // A database that has not been updated lacks the table.
        let Some(table) = tables::find("pins") else {
            return Some(None);
        };
        let key = key(query_id);
        let name = StoreTable::open(table)?.find(RowKey::Text(&key), |row| row.text(ESTIMATOR));
        Some(name.flatten().and_then(|name| Pin::named(&name)))
    })?
}

/// Sets or removes a statement's pin, and returns whether it had one.
pub fn write(query_id: u64, pin: Option<Pin>) -> Result<bool> {
    let query_id = key(query_id);
    let delete = "DELETE FROM monom_internal.pins WHERE queryid = $1 RETURNING true";
    let had_pin = !tables::execute(delete, &[Text(Some(&query_id))])?.is_empty();
    if let Some(pin) = pin {
        let insert = "INSERT INTO monom_internal.pins VALUES ($1, $2) ON CONFLICT (queryid) DO UPDATE SET estimator = $2";
        tables::execute(insert, &[Text(Some(&query_id)), Text(Some(pin.name()))])?;
    }
    shared_memory::count_pin_change_at_end();
    // Any invalidation takes a backend's statements off the fast path, which reads no pin.
    catalog::invalidate(tables::require("pins")?);
    Ok(had_pin)
}
