//! What training knows of a table once it has been read.

use monom_models::summary::{Dictionary, Marginal};

use super::block::Block;
use crate::catalog::{Operand, Table};
use crate::error::{Cause, Error};

/// A table as training sees it.
pub struct Source {
    pub table: Table,
    pub operands: Vec<Operand>,
    pub dictionaries: Vec<Dictionary>,
    pub marginals: Vec<Marginal>,
    pub table_rows: u64,
    /// `TABLESAMPLE ...`, or nothing.
    pub sampling: String,
    /// Random rows in random order, and where each was in the scan.
    pub drawn: Block,
    pub drawn_at: Vec<u32>,
    /// Every row, if the table is small or joined.
    pub kept: Option<Block>,
    /// For each key that was asked for, every row's hash of it.
    pub key_hashes: Vec<Vec<Option<std::num::NonZeroU64>>>,
}

impl Source {
    /// The rows that training reads.
    pub fn rows(&self) -> u64 {
        self.marginals[0].rows()
    }

    /// The rows that training reads, as an item of FROM.
    pub fn rows_sql(&self) -> String {
        format!("{} {}", self.table.sql(), self.sampling)
    }

    pub(super) fn changed(&self) -> Error {
        let detail = "Its rows changed between two reads on one snapshot.";
        self.table.refusal(
            Cause::Internal,
            detail,
            "Check that its expressions and its foreign sources are stable.",
        )
    }
}
