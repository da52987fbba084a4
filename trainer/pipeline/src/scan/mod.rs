//! Reading a table as ranks.

mod census;
mod place;
mod ranks;

use monom_models::query::Rank;
use monom_models::summary::{Dictionary, Marginal};
pub use place::{Placed, place};

use crate::catalog::{Chosen, Operand, Table, choose};
use crate::context::{Context, Stream, random};
use crate::error::{Cause, Error, Result};

/// Past this many rows, training reads a sample of the table's pages of about this size.
pub const MOST_ROWS: u64 = 25_000_000;
/// Rows drawn at random, for clustering, for the sample bitmap and to centre queries on.
const DRAWN_ROWS: u64 = 400_000;
/// A table of up to this many values is read once and kept; a larger one is streamed each time.
const KEPT_CELLS: u64 = 16 << 20;

/// Some rows' ranks, row after row.
#[derive(Clone, Default)]
pub struct Block {
    pub width: usize,
    pub ranks: Vec<Rank>,
}

impl Block {
    pub fn len(&self) -> usize {
        self.ranks.len() / self.width
    }

    pub fn is_empty(&self) -> bool {
        self.ranks.is_empty()
    }

    pub fn row(&self, row: usize) -> &[Rank] {
        &self.ranks[row * self.width..][..self.width]
    }

    /// At most its first `rows`.
    pub fn first(&self, rows: usize) -> Self {
        Self {
            width: self.width,
            ranks: self.ranks[..rows.min(self.len()) * self.width].to_vec(),
        }
    }

    pub fn rows(&self) -> std::slice::ChunksExact<'_, Rank> {
        self.ranks.chunks_exact(self.width)
    }
}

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
    /// `keys` are SQL expressions that give a bigint, or NULL, for each row.
    pub fn read(
        context: Context<'_>,
        table: Table,
        columns: Option<&[String]>,
        keys: &[String],
        seed: u64,
    ) -> Result<Self> {
        let Chosen { operands, left_out } = choose(context.database, &table, columns)?;
        let table_rows: u64 = context
            .database
            .count(&format!("SELECT count(*) FROM {}", table.sql()))?;
        if table_rows == 0 {
            return Err(table.refusal(Cause::WrongKind, "It is empty.", "Load its rows first."));
        }
        if table_rows
            > if keys.is_empty() && !table.is_foreign {
                monom_models::limits::ROWS - 1
            } else {
                MOST_ROWS * 4
            }
        {
            let detail: String =
                format!("It has {table_rows} rows, and a joined or foreign table is read whole.");
            return Err(table.refusal(
                Cause::Limit,
                detail,
                format!("The limit is {} rows.", MOST_ROWS * 4),
            ));
        }
        left_out
            .iter()
            .for_each(|sentence| context.monitor.notice(sentence));
        let mut source: Self = Self {
            drawn: Block {
                width: operands.len(),
                ranks: Vec::new(),
            },
            table,
            operands,
            dictionaries: Vec::new(),
            marginals: Vec::new(),
            table_rows,
            sampling: String::new(),
            drawn_at: Vec::new(),
            kept: None,
            key_hashes: vec![Vec::new(); keys.len()],
        };
        let mut rows: u64 = table_rows;
        if table_rows > MOST_ROWS && keys.is_empty() && !source.table.is_foreign {
            let percent: f64 = 100.0 * MOST_ROWS as f64 / table_rows as f64;
            source.sampling = format!("TABLESAMPLE SYSTEM ({percent}) REPEATABLE ({seed})");
            rows = context
                .database
                .count(&format!("SELECT count(*) FROM {}", source.rows_sql()))?;
            let name: &str = &source.table.name.name;
            context.monitor.notice(&format!(
                "\"{name}\" has {table_rows} rows; training on a sample of {rows}"
            ));
        }
        (source.dictionaries, source.marginals) = census::take(context, &source, rows)?;
        source.draw(context, keys, seed)?;
        Ok(source)
    }

    /// The rows that training reads.
    pub fn rows(&self) -> u64 {
        self.marginals[0].rows()
    }

    /// The rows that training reads, as an item of FROM.
    pub fn rows_sql(&self) -> String {
        format!("{} {}", self.table.sql(), self.sampling)
    }

    /// Shows `visit` every row, a block at a time.
    pub fn for_each_block(
        &self,
        context: Context<'_>,
        phase: &str,
        mut visit: impl FnMut(&Block) -> Result<()>,
    ) -> Result<()> {
        let Some(kept) = &self.kept else {
            return ranks::scan(context, phase, self, &[], |_| true, |_, _| {}, &mut visit);
        };
        for (at, ranks) in kept
            .ranks
            .chunks(ranks::BLOCK_ROWS * kept.width)
            .enumerate()
        {
            context
                .monitor
                .progress(phase, (at * ranks::BLOCK_ROWS) as u64, self.rows())?;
            visit(&Block {
                width: kept.width,
                ranks: ranks.to_vec(),
            })?;
        }
        Ok(())
    }

    fn draw(&mut self, context: Context<'_>, keys: &[String], seed: u64) -> Result<()> {
        let (rows, width): (u64, usize) = (self.rows(), self.operands.len());
        let mut random = random(seed, Stream::Sample);
        let drawn =
            rand::seq::index::sample(&mut random, rows as usize, rows.min(DRAWN_ROWS) as usize);
        self.drawn_at = drawn.iter().map(|position| position as u32).collect();
        let mut ascending: Vec<u32> = self.drawn_at.clone();
        ascending.sort_unstable();

        let keep_all: bool = !keys.is_empty() || rows * width as u64 <= KEPT_CELLS;
        let mut next: usize = 0;
        let wanted = |position: u64| {
            let is_drawn: bool = ascending
                .get(next)
                .is_some_and(|&own| u64::from(own) == position);
            next += usize::from(is_drawn);
            keep_all || is_drawn
        };
        let capacity: usize = if keep_all {
            rows as usize
        } else {
            ascending.len()
        };
        let mut read: Block = Block {
            width,
            ranks: Vec::with_capacity(capacity * width),
        };
        let mut key_hashes = std::mem::take(&mut self.key_hashes);
        ranks::scan(
            context,
            "reading rows",
            self,
            keys,
            wanted,
            |key, hash| key_hashes[key].push(hash),
            &mut |block| {
                read.ranks.extend(&block.ranks);
                Ok(())
            },
        )?;
        self.key_hashes = key_hashes;
        for position in &self.drawn_at {
            let row: usize = if keep_all {
                *position as usize
            } else {
                ascending.partition_point(|own| own < position)
            };
            self.drawn.ranks.extend(read.row(row));
        }
        self.kept = keep_all.then_some(read);
        Ok(())
    }

    fn changed(&self) -> Error {
        let detail: &str = "Its rows changed between two reads on one snapshot.";
        self.table.refusal(
            Cause::Internal,
            detail,
            "Check that its expressions and its foreign sources are stable.",
        )
    }
}
