//! Storing each value of some columns as its rank in the column's dictionary.

use std::sync::Arc;

use monom_models::query::{DictionaryPosition, NULL_RANK, Rank, value_rank};
use monom_models::summary::Marginal;
use rustc_hash::FxHashMap;

use super::decimal::{self, Decimals};
use super::locate::locate_values;
use super::pass::{self, ColumnBuilder, Sink};
use super::search::rank_sql;
use super::source::Source;
use crate::context::Context;
use crate::database::{Database, Row, parse};
use crate::error::Result;
use crate::scratch::{Column, Scratch};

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
        // A dictionary whose values have not just been counted may lack some.
        if source.marginals.get(column).is_some_and(Marginal::is_exact) {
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

struct RankSink<'a> {
    database: &'a dyn Database,
    source: &'a Source,
    column: usize,
    ranker: Ranker<'a>,
    ranks: ColumnBuilder<Rank>,
}

impl Sink for RankSink<'_> {
    fn value_sql(&self) -> String {
        self.source.operands[self.column].sql(None)
    }

    fn sent_sql(&self, name: &str) -> Result<String> {
        let (operand, dictionary) = (
            &self.source.operands[self.column],
            &self.source.dictionaries[self.column],
        );
        match self.ranker {
            Ranker::Server => rank_sql(self.database, operand, name, dictionary),
            Ranker::Text(_) | Ranker::Decimal(_) => Ok(name.to_owned()),
        }
    }

    fn push(&mut self, row: &mut dyn Row, field: usize) -> Result<()> {
        self.ranks.push(match row.text(field) {
            Some(text) => self
                .ranker
                .rank(self.database, self.source, self.column, text)?,
            None => NULL_RANK,
        })
    }
}

/// Reads the ranks of some `columns` of a source that has this many `rows`. The same pass serves the `others`.
pub(super) fn copy(
    context: Context<'_>,
    source: &Source,
    rows: u64,
    columns: &[usize],
    others: Vec<&mut dyn Sink>,
    scratch: &Arc<Scratch>,
) -> Result<Vec<Column<Rank>>> {
    let sink = |&column: &usize| RankSink {
        database: context.database,
        source,
        column,
        ranker: Ranker::new(source, column),
        ranks: ColumnBuilder::new(scratch),
    };
    let mut own: Vec<_> = columns.iter().map(sink).collect();
    let mut sinks = pass::as_sinks(&mut own);
    sinks.extend(others.into_iter().map(|sink| sink as &mut dyn Sink));
    pass::run(context, source, rows, &mut sinks)?;
    own.into_iter().map(|sink| sink.ranks.finish()).collect()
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
