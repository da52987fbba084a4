//! The pass over a table's rows that stores each value as its rank, and each join key as a hash.

use std::sync::Arc;

use monom_models::query::{DictionaryPosition, NULL_RANK, Rank, value_rank};
use rustc_hash::FxHashMap;

use super::decimal::{self, Decimals};
use super::locate::locate_values;
use super::search::rank_sql;
use super::source::Source;
use crate::context::Context;
use crate::database::{Database, parse};
use crate::error::Result;
use crate::scratch::{BLOCK_ROWS, Column, Scratch};

/// The hash of a key that has a NULL in it.
pub const NULL_HASH: u64 = 0;
const ROWS_PER_REPORT: usize = 1 << 12;

/// A table's rows in scratch storage: a column of ranks for each operand, and one of hashes for each join key.
pub(super) struct Copied {
    pub ranks: Vec<Column<Rank>>,
    pub key_hashes: Vec<Column<u64>>,
}

/// How a column's values become ranks.
enum Ranker<'a> {
    /// The dictionary holds every value, so its text is looked up.
    Text(FxHashMap<Box<str>, Rank>),
    /// The value is a decimal, and is searched for here.
    Decimal(Decimals<'a>),
    /// The server sends the rank itself.
    Server,
}

impl<'a> Ranker<'a> {
    fn new(source: &'a Source, column: usize) -> Self {
        let dictionary = &source.dictionaries[column];
        if source.marginals[column].is_exact() {
            let values = dictionary.iter().enumerate();
            let ranks = values.map(|(index, value)| (value.into(), value_rank(index)));
            return Self::Text(ranks.collect());
        }
        let is_decimal = decimal::TYPES.contains(&&*source.operands[column].base_type.name);
        let decimals = is_decimal.then(|| Decimals::new(dictionary)).flatten();
        decimals.map_or(Self::Server, Self::Decimal)
    }

    fn rank(
        &mut self,
        database: &dyn Database,
        source: &Source,
        column: usize,
        text: &str,
    ) -> Result<Rank> {
        match self {
            Self::Server => parse(Some(text)),
            Self::Decimal(decimals) => decimals
                .rank(text)
                .ok_or_else(|| source.rows_changed_error()),
            Self::Text(ranks) => match ranks.get(text) {
                Some(&rank) => Ok(rank),
                None => {
                    let rank = rank_from_server(database, source, column, text)?;
                    ranks.insert(text.into(), rank);
                    Ok(rank)
                }
            },
        }
    }
}

/// Builds a [`Column`] a value at a time.
struct ColumnBuilder<T> {
    column: Column<T>,
    block: Vec<T>,
}

impl<T: bytemuck::Pod> ColumnBuilder<T> {
    fn several(scratch: &Arc<Scratch>, count: usize) -> Vec<Self> {
        let empty = |_| Self {
            column: scratch.column(),
            block: Vec::new(),
        };
        (0..count).map(empty).collect()
    }

    fn push(&mut self, value: T) -> Result<()> {
        if self.block.len() == BLOCK_ROWS {
            self.column.push(&self.block)?;
            self.block.clear();
        }
        self.block.push(value);
        Ok(())
    }

    fn finish_all(builders: Vec<Self>) -> Result<Vec<Column<T>>> {
        let finish = |mut builder: Self| {
            builder.column.push(&builder.block)?;
            Ok(builder.column)
        };
        builders.into_iter().map(finish).collect()
    }
}

/// Reads every row into scratch storage. `keys` are SQL expressions of type bigint, one for each join key. Fails if the
/// rows differ from those whose values were counted.
pub(super) fn copy(
    context: Context<'_>,
    source: &Source,
    keys: &[String],
    scratch: &Arc<Scratch>,
) -> Result<Copied> {
    let (database, width) = (context.database, source.operands.len());
    let mut rankers: Vec<_> = (0..width).map(|index| Ranker::new(source, index)).collect();
    let mut ranks = ColumnBuilder::several(scratch, width);
    let mut hashes = ColumnBuilder::several(scratch, keys.len());
    let (mut rows_read, rows) = (0, source.rows() as usize);
    database.stream(&scan_sql(database, source, &rankers, keys)?, &mut |row| {
        if rows_read % ROWS_PER_REPORT == 0 {
            context.progress("reading rows", rows_read, rows)?;
        }
        rows_read += 1;
        for (column, (ranker, ranks)) in rankers.iter_mut().zip(&mut ranks).enumerate() {
            ranks.push(match row.text(column) {
                Some(text) => ranker.rank(database, source, column, text)?,
                None => NULL_RANK,
            })?;
        }
        for (key, hashes) in hashes.iter_mut().enumerate() {
            hashes.push(match row.text(width + key) {
                None => NULL_HASH,
                text => scramble(parse(text)?),
            })?;
        }
        Ok(())
    })?;
    if rows_read != rows {
        return Err(source.rows_changed_error());
    }
    Ok(Copied {
        ranks: ColumnBuilder::finish_all(ranks)?,
        key_hashes: ColumnBuilder::finish_all(hashes)?,
    })
}

/// Hashes a key with SplitMix64's mixing function, which is one to one, except that the result is never `NULL_HASH`.
pub fn scramble(key: i64) -> u64 {
    let mut bits = (key as u64).wrapping_add(0x9E37_79B9_7F4A_7C15);
    bits = (bits ^ bits >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ bits >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    (bits ^ bits >> 31).max(NULL_HASH + 1)
}

/// Asks the server for the rank of a value whose text is not in an exact dictionary. Equal values can print
/// differently, as 1.0 and 1.00 do.
fn rank_from_server(
    database: &dyn Database,
    source: &Source,
    column: usize,
    text: &str,
) -> Result<Rank> {
    let (operand, dictionary) = (&source.operands[column], &source.dictionaries[column]);
    match locate_values(database, operand, dictionary, &[text])?[0].position {
        DictionaryPosition::Value(index) => Ok(value_rank(index)),
        DictionaryPosition::Gap { .. } => Err(source.rows_changed_error()),
    }
}

/// Returns the SELECT of every row's values or ranks, and keys. Reading `tableoid` rules out an index-only scan, whose
/// order is not the table's. OFFSET 0 keeps the planner from copying each expression into every comparison, and the
/// searches into every partition.
fn scan_sql(
    database: &dyn Database,
    source: &Source,
    rankers: &[Ranker<'_>],
    keys: &[String],
) -> Result<String> {
    let operands = source.operands.iter().map(|operand| operand.sql(None));
    let inner: Vec<_> = operands.chain(keys.iter().cloned()).collect();
    let names: Vec<_> = (0..inner.len()).map(|index| format!("c{index}")).collect();
    let mut outer = names.clone();
    for (column, ranker) in rankers.iter().enumerate() {
        if matches!(ranker, Ranker::Server) {
            let (operand, dictionary) = (&source.operands[column], &source.dictionaries[column]);
            outer[column] = rank_sql(database, operand, &names[column], dictionary)?;
        }
    }
    let (outer, inner, names) = (outer.join(", "), inner.join(", "), names.join(", "));
    Ok(format!(
        "SELECT {outer}, tableoid FROM (SELECT {inner}, tableoid FROM {} OFFSET 0) source ({names})",
        source.rows_sql
    ))
}
