//! What training knows of a table once it has been read.

use std::time::Duration;

use monom_models::query::Rank;
use monom_models::summary::{Dictionary, Marginal, Specimens};

use super::block::Block;
use crate::catalog::{Operand, Table};
use crate::context::{Context, Stream, random};
use crate::error::{Cause, Error, Result};
use crate::progress;
use crate::room::Room;
use crate::scratch::{Column, Picks};

/// Rows drawn at random, for clustering, for the sample bitmap and to centre queries on.
pub(crate) const DRAWN_ROWS: u64 = 400_000;

/// A table as training sees it.
pub struct Source {
    pub table: Table,
    pub operands: Vec<Operand>,
    pub dictionaries: Vec<Dictionary>,
    pub marginals: Vec<Marginal>,
    pub table_rows: u64,
    /// The rows that training reads, as an item of FROM.
    pub rows_sql: String,
    /// Random rows in random order, and where each was in the scan.
    pub drawn: Block,
    pub drawn_at: Vec<u32>,
    pub specimens: Option<Specimens>,
    /// Every row that was read, a column for each operand.
    pub(crate) ranks: Vec<Column<Rank>>,
    pub(crate) reading_time: Duration,
    pub(crate) room: Room,
}

impl Source {
    pub(super) fn unread(
        table: Table,
        operands: Vec<Operand>,
        table_rows: u64,
        room: Room,
    ) -> Self {
        Self {
            rows_sql: table.sql(),
            table,
            operands,
            dictionaries: Vec::new(),
            marginals: Vec::new(),
            table_rows,
            drawn: Block::default(),
            drawn_at: Vec::new(),
            specimens: None,
            ranks: Vec::new(),
            reading_time: Duration::ZERO,
            room,
        }
    }

    /// Draws random rows, once the ranks have been read.
    pub(super) fn draw(&mut self, context: Context<'_>, seed: u64) -> Result<()> {
        let (random, rows) = (&mut random(seed, Stream::Sample), self.rows());
        let drawn = rand::seq::index::sample(random, rows as usize, rows.min(DRAWN_ROWS) as usize);
        self.drawn_at = drawn.iter().map(|position| position as u32).collect();
        self.drawn = self.gather(context, &Picks::new(self.drawn_at.iter().copied()))?;
        Ok(())
    }

    /// The rows that training reads.
    pub fn rows(&self) -> u64 {
        self.marginals[0].rows()
    }

    /// Shows `visit` every row, a block at a time, each as a step of the work.
    pub(crate) fn for_each_block(
        &self,
        context: Context<'_>,
        mut visit: impl FnMut(Context<'_>, &Block) -> Result<()>,
    ) -> Result<()> {
        let blocks = self.ranks[0].blocks();
        (0..blocks).try_for_each(|at| {
            let block = self.block(at)?;
            context.part(progress::step(at, blocks), |context| visit(context, &block))
        })
    }

    pub(crate) fn block(&self, at: usize) -> Result<Block> {
        let mut block = Block::blank(self.ranks.len(), self.ranks[0].rows_in(at));
        for (column, ranks) in self.ranks.iter().enumerate() {
            block.set_column(column, &ranks.block(at)?);
        }
        Ok(block)
    }

    pub(crate) fn gather(&self, context: Context<'_>, rows: &Picks) -> Result<Block> {
        let mut block = Block::blank(self.ranks.len(), rows.count());
        for (column, ranks) in self.ranks.iter().enumerate() {
            context
                .monitor
                .progress("drawing rows", column as u64, block.width as u64)?;
            block.set_column(column, &ranks.gather(rows)?);
        }
        Ok(block)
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
