//! Stores each row's join key as a hash.

use std::sync::Arc;

use super::pass::{ColumnBuilder, Sink};
use crate::database::Row;
use crate::error::Result;
use crate::scratch::{Column, Scratch};

/// The hash of a key that has a NULL in it.
pub const NULL_HASH: u64 = 0;

pub(super) struct KeySink {
    /// An SQL expression of type bigint that stands for the key's value.
    sql: String,
    hashes: ColumnBuilder<u64>,
}

impl KeySink {
    pub fn new(sql: String, scratch: &Arc<Scratch>) -> Self {
        Self {
            sql,
            hashes: ColumnBuilder::new(scratch),
        }
    }

    pub fn finish(self) -> Result<Column<u64>> {
        self.hashes.finish()
    }
}

impl Sink for KeySink {
    fn value_sql(&self) -> String {
        self.sql.clone()
    }

    fn push(&mut self, row: &mut dyn Row, field: usize) -> Result<()> {
        self.hashes
            .push(row.integer(field)?.map_or(NULL_HASH, scramble))
    }
}

/// Hashes a key with SplitMix64's mixing function, which is one to one, except that the result is never `NULL_HASH`.
pub fn scramble(key: i64) -> u64 {
    let mut bits = (key as u64).wrapping_add(0x9E37_79B9_7F4A_7C15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    (bits ^ bits >> 31).max(NULL_HASH + 1)
}
