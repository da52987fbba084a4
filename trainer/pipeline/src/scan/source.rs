//! What training knows of a table once it has been read.

use std::time::Duration;

use monom_models::query::Rank;
use monom_models::summary::{Dictionary, Marginal, ValueSample};
use monom_models::table::TableModel;

use super::block::Block;
use super::decimal;
use crate::catalog::{Operand, Table};
use crate::context::{Context, Stream, random};
use crate::database::Database;
use crate::effort::TableEffort;
use crate::error::{Cause, Error, Result};
use crate::progress;
use crate::scratch::{Column, RowList};
use crate::size_budget::SizeBudget;

/// How many rows are drawn at random, for clustering, for the sample bitmap and to centre generated queries on.
pub(crate) const DRAWN_ROWS: u64 = 400_000;

/// A table as training sees it.
pub struct Source {
    pub table: Table,
    pub operands: Vec<Operand>,
    pub dictionaries: Vec<Dictionary>,
    pub marginals: Vec<Marginal>,
    /// The rows of the whole table, which are more than [`Self::rows`] if it was sampled.
    pub table_rows: u64,
    /// The rows that training reads, as a FROM item.
    pub rows_sql: String,
    /// Random rows, in random order.
    pub drawn: Block,
    /// Each drawn row's position in the scan.
    pub drawn_positions: Vec<u32>,
    pub value_sample: Option<ValueSample>,
    /// Every row that was read, a column for each operand.
    pub(crate) ranks: Vec<Column<Rank>>,
    /// The table's model, if it is kept. The source then has its dictionaries, and no value sample.
    pub kept: Option<KeptModel>,
    pub(crate) reading_time: Duration,
    pub(crate) budget: SizeBudget,
}

/// A table's model that is kept while its joins are trained again.
pub struct KeptModel {
    pub model: TableModel,
    /// Where each row of the model's sample is in the scan, if joins count the table row by row.
    pub sample_positions: Vec<u32>,
}

impl Source {
    pub(super) fn unread(
        table: Table,
        operands: Vec<Operand>,
        table_rows: u64,
        budget: SizeBudget,
    ) -> Self {
        Self {
            rows_sql: table.sql(),
            table,
            operands,
            dictionaries: Vec::new(),
            marginals: Vec::new(),
            table_rows,
            drawn: Block::default(),
            drawn_positions: Vec::new(),
            value_sample: None,
            ranks: Vec::new(),
            kept: None,
            reading_time: Duration::ZERO,
            budget,
        }
    }

    /// Asks the server how many rows `rows_sql` has.
    pub(super) fn count_rows(&self, database: &dyn Database) -> Result<u64> {
        database.count(&format!("SELECT count(*) FROM {}", self.rows_sql))
    }

    /// Draws random rows, once the ranks have been read.
    pub(super) fn draw(&mut self, context: Context<'_>, seed: u64) -> Result<()> {
        let (random, rows) = (&mut random(seed, Stream::Sample), self.rows());
        let drawn = rand::seq::index::sample(random, rows as usize, rows.min(DRAWN_ROWS) as usize);
        self.drawn_positions = drawn.iter().map(|position| position as u32).collect();
        self.drawn = self.gather(context, &RowList::new(self.drawn_positions.iter().copied()))?;
        Ok(())
    }

    /// Returns the number of rows that training reads.
    pub fn rows(&self) -> u64 {
        self.marginals[0].rows()
    }

    /// Returns what the time to read and train the table depends on, given its `rows` and its number of join `keys`.
    pub(crate) fn effort(&self, rows: u64, keys: usize, is_kept: bool) -> TableEffort {
        let numbers = self.dense_candidates().count();
        let others = self.operands.len() - numbers;
        TableEffort {
            rows,
            numbers,
            others,
            keys,
            is_kept,
        }
    }

    /// Iterates over the columns that may be dense. They get a pass of their own, so a foreign table has none: it may
    /// return its rows in another order each time.
    pub(super) fn dense_candidates(&self) -> impl Iterator<Item = usize> {
        let is_candidate = |&column: &usize| {
            !self.table.is_foreign
                && decimal::TYPES.contains(&&*self.operands[column].base_type.name)
        };
        (0..self.operands.len()).filter(is_candidate)
    }

    /// Calls `visit` with every block of rows, each as an equal step of progress.
    pub(crate) fn for_each_block(
        &self,
        context: Context<'_>,
        mut visit: impl FnMut(Context<'_>, &Block) -> Result<()>,
    ) -> Result<()> {
        let blocks = self.ranks[0].blocks();
        (0..blocks).try_for_each(|index| {
            let block = self.block(index)?;
            context.in_span(progress::step(index, blocks), |context| {
                visit(context, &block)
            })
        })
    }

    pub(crate) fn block(&self, index: usize) -> Result<Block> {
        let mut block = Block::blank(self.ranks.len(), self.ranks[0].rows_in(index));
        for (column, ranks) in self.ranks.iter().enumerate() {
            block.set_column(column, &ranks.block(index)?);
        }
        Ok(block)
    }

    /// Returns the ranks of some rows, in the order asked for.
    pub(crate) fn gather(&self, context: Context<'_>, rows: &RowList) -> Result<Block> {
        let mut block = Block::blank(self.ranks.len(), rows.count());
        for (column, ranks) in self.ranks.iter().enumerate() {
            context.progress("drawing rows", column, block.width)?;
            block.set_column(column, &ranks.gather(rows)?);
        }
        Ok(block)
    }

    /// Returns the error for a table whose rows differ between two passes.
    pub(super) fn rows_changed_error(&self) -> Error {
        let detail = "Its rows changed between two reads on one snapshot.";
        self.table.refusal(
            Cause::Internal,
            detail,
            "Check that its expressions and its foreign sources are stable.",
        )
    }
}
