//! The passes over a table: count its rows, take its dictionaries, then draw rows as ranks.

use super::block::Block;
use super::source::Source;
use super::{census, ranks};
use crate::catalog::{Chosen, Table, choose};
use crate::context::{Context, Stream, random};
use crate::error::{Cause, Result};

/// Past this many rows, training reads a sample of the table's pages of about this size.
const MOST_ROWS: u64 = 25_000_000;
/// Rows drawn at random, for clustering, for the sample bitmap and to centre queries on.
const DRAWN_ROWS: u64 = 400_000;
/// A table of up to this many values is read once and kept; a larger one is streamed each time.
const KEPT_CELLS: u64 = 16 << 20;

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
        let table_rows = context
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
            let detail =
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
        let mut source = Self {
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
        let mut rows = table_rows;
        if table_rows > MOST_ROWS && keys.is_empty() && !source.table.is_foreign {
            let percent = 100.0 * MOST_ROWS as f64 / table_rows as f64;
            source.sampling = format!("TABLESAMPLE SYSTEM ({percent}) REPEATABLE ({seed})");
            rows = context
                .database
                .count(&format!("SELECT count(*) FROM {}", source.rows_sql()))?;
            let name = &source.table.name.name;
            context.monitor.notice(&format!(
                "\"{name}\" has {table_rows} rows; training on a sample of {rows}"
            ));
        }
        (source.dictionaries, source.marginals) = census::take(context, &source, rows)?;
        source.draw(context, keys, seed)?;
        Ok(source)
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
        let (rows, width) = (self.rows(), self.operands.len());
        let mut random = random(seed, Stream::Sample);
        let drawn =
            rand::seq::index::sample(&mut random, rows as usize, rows.min(DRAWN_ROWS) as usize);
        self.drawn_at = drawn.iter().map(|position| position as u32).collect();
        let mut ascending = self.drawn_at.clone();
        ascending.sort_unstable();

        let keep_all = !keys.is_empty() || rows * width as u64 <= KEPT_CELLS;
        let mut next: usize = 0;
        let wanted = |position: u64| {
            let is_drawn = ascending
                .get(next)
                .is_some_and(|&drawn| u64::from(drawn) == position);
            next += usize::from(is_drawn);
            keep_all || is_drawn
        };
        let capacity = if keep_all {
            rows as usize
        } else {
            ascending.len()
        };
        let mut read = Block {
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
            let row = if keep_all {
                *position as usize
            } else {
                ascending.partition_point(|drawn| drawn < position)
            };
            self.drawn.ranks.extend(read.row(row));
        }
        self.kept = keep_all.then_some(read);
        Ok(())
    }
}
