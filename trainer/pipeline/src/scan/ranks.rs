//! One pass over a table that turns each value into its rank.
//!
//! Where the dictionary names every value, the rank is looked up by the value's text. Elsewhere the
//! server finds it, by a binary search written as nested CASE expressions.

use std::num::NonZeroU64;
use std::ops::Range;

use monom_models::query::{NULL_RANK, Op, Place, Rank, gap_rank, value_rank};
use monom_models::summary::Dictionary;
use rustc_hash::FxHashMap;

use super::block::Block;
use super::place::place;
use super::source::Source;
use crate::catalog::{Operand, is_null};
use crate::context::Context;
use crate::database::parse;
use crate::error::Result;

pub(super) const BLOCK_ROWS: usize = 1 << 16;
const REPORT_ROWS: u64 = 1 << 12;

/// Shows `visit` the rows at the positions that are `wanted`, and `key` their hashes of the `keys`.
pub(super) fn scan(
    context: Context<'_>,
    phase: &str,
    source: &Source,
    keys: &[String],
    mut wanted: impl FnMut(u64) -> bool,
    mut key: impl FnMut(usize, Option<NonZeroU64>),
    visit: &mut dyn FnMut(&Block) -> Result<()>,
) -> Result<()> {
    let width = source.operands.len();
    let known = |column: usize| -> Option<FxHashMap<Box<str>, Rank>> {
        let values = source.dictionaries[column].iter().enumerate();
        source.marginals[column].is_exact().then(|| {
            values
                .map(|(at, value)| (value.into(), value_rank(at)))
                .collect()
        })
    };
    let mut ranks_by_text: Vec<_> = (0..width).map(known).collect();
    let mut block = Block {
        width,
        ranks: Vec::with_capacity(BLOCK_ROWS * width),
    };
    let mut position: u64 = 0;
    context.database.stream(&query(source, keys), &mut |row| {
        if position.is_multiple_of(REPORT_ROWS) {
            context.monitor.progress(phase, position, source.rows())?;
        }
        position += 1;
        if !wanted(position - 1) {
            return Ok(());
        }
        for (column, known) in ranks_by_text.iter_mut().enumerate() {
            block.ranks.push(match (row.text(column), known) {
                (None, _) => NULL_RANK,
                (text, None) => parse(text)?,
                (Some(text), Some(known)) => match known.get(text) {
                    Some(&rank) => rank,
                    None => *known
                        .entry(text.into())
                        .or_insert(other_spelling(context, source, column, text)?),
                },
            });
        }
        for at in 0..keys.len() {
            let hash: Option<i64> = row
                .text(width + at)
                .map(|text| parse(Some(text)))
                .transpose()?;
            key(
                at,
                hash.map(|hash| NonZeroU64::new(hash as u64).unwrap_or(NonZeroU64::MAX)),
            );
        }
        if block.len() == BLOCK_ROWS {
            visit(&block)?;
            block.ranks.clear();
        }
        Ok(())
    })?;
    if position != source.rows() {
        return Err(source.changed());
    }
    if block.is_empty() {
        Ok(())
    } else {
        visit(&block)
    }
}

/// Equal values can print differently, as 1.0 and 1.00 do.
fn other_spelling(
    context: Context<'_>,
    source: &Source,
    column: usize,
    text: &str,
) -> Result<Rank> {
    match place(
        context.database,
        &source.operands[column],
        &source.dictionaries[column],
        &[text],
    )?[0]
        .place
    {
        Place::Value(index) => Ok(value_rank(index)),
        Place::Gap { .. } => Err(source.changed()),
    }
}

/// Reading `tableoid` rules out an index-only scan, whose order is not the table's. OFFSET keeps
/// each expression from being copied into every comparison, and the searches into every partition.
fn query(source: &Source, keys: &[String]) -> String {
    let mut inner: Vec<String> = source
        .operands
        .iter()
        .map(|operand| operand.sql(None))
        .collect();
    inner.extend(keys.iter().cloned());
    let names: Vec<String> = (0..inner.len()).map(|at| format!("c{at}")).collect();
    let mut outer = names.clone();
    for (column, marginal) in source
        .marginals
        .iter()
        .enumerate()
        .filter(|(_, marginal)| !marginal.is_exact())
    {
        let (name, gaps) = (&names[column], usize::from(marginal.ranks() / 2));
        let mut sql = format!("CASE WHEN {} THEN NULL ELSE ", is_null(name));
        search(
            &mut sql,
            &source.operands[column],
            name,
            &source.dictionaries[column],
            0..gaps,
        );
        outer[column] = sql + " END";
    }
    let (outer, inner, names) = (outer.join(", "), inner.join(", "), names.join(", "));
    format!(
        "SELECT {outer}, tableoid FROM (SELECT {inner}, tableoid FROM {} OFFSET 0) source ({names})",
        source.rows_sql()
    )
}

/// The rank of a value known to be in one of the `gaps`, or to be the value just before one.
fn search(
    sql: &mut String,
    operand: &Operand,
    name: &str,
    dictionary: &Dictionary,
    gaps: Range<usize>,
) {
    if gaps.len() > 1 {
        let middle = gaps.start.midpoint(gaps.end);
        *sql += &format!(
            "CASE WHEN {} THEN ",
            operand.compare(name, Op::Lt, dictionary.get(middle - 1))
        );
        search(sql, operand, name, dictionary, gaps.start..middle);
        *sql += " ELSE ";
        search(sql, operand, name, dictionary, middle..gaps.end);
        *sql += " END";
    } else if let Some(before) = gaps.start.checked_sub(1) {
        let equal = operand.compare(name, Op::Eq, dictionary.get(before));
        *sql += &format!(
            "CASE WHEN {equal} THEN {} ELSE {} END",
            value_rank(before),
            gap_rank(gaps.start)
        );
    } else {
        *sql += &gap_rank(0).to_string();
    }
}
