//! Reading a model's value sample: the first of the randomly sampled rows, with their real values as well as their ranks.

use monom_models::limits;
use monom_models::query::{Rank, is_gap};
use monom_models::summary::{Cell, Reranking, ValueSample};
use monom_models::table::TableModel;
use rustc_hash::FxHashMap;

use super::block::Block;
use super::dense::DenseColumn;
use super::source::Source;
use crate::context::Context;
use crate::database::parse;
use crate::error::Result;
use crate::scratch::RowList;

/// The widest columns' values are dropped until this many rows fit.
const MIN_ROWS: usize = 1024;
/// A column that takes more than this over a full value sample could not fit even [`MIN_ROWS`], so it is not read on.
const MAX_READ_BYTES: usize = limits::VALUE_SAMPLE_BYTES * limits::VALUE_SAMPLE_ROWS / MIN_ROWS;

/// A column's value in each row whose rank is a gap. The dictionary has the other rows' values.
#[derive(Clone)]
struct GapValues {
    by_row: Vec<Option<String>>,
    bytes: usize,
}

impl GapValues {
    fn new(by_row: Vec<Option<String>>) -> Self {
        let mut values = Self { by_row, bytes: 0 };
        values.bytes = (0..values.by_row.len())
            .map(|row| values.bytes_of(row))
            .sum();
        values
    }

    fn bytes_of(&self, row: usize) -> usize {
        let stored = |value: &String| value.len() + size_of::<u32>();
        self.by_row[row].as_ref().map_or(0, stored)
    }
}

/// Reads the value sample of a source. Returns `None` if the size budget allows no rows.
pub(super) fn read(
    context: Context<'_>,
    source: &Source,
    dense: &[Option<DenseColumn>],
) -> Result<Option<ValueSample>> {
    let drawn = source.drawn.first(source.budget.value_sample_rows());
    Ok(fit_to_budget(
        source,
        &drawn,
        read_gap_values(context, source, &drawn, dense)?,
    ))
}

/// Merges a model's value sample with some rows of `source`, which holds only the rows appended since training.
/// `rerankings` map each column's old ranks to its new ones. Old and new rows are interleaved, so that every prefix has
/// them in the table's proportion. Returns `None` if the model has no value sample.
pub(super) fn merge(
    context: Context<'_>,
    source: &Source,
    model: &TableModel,
    rerankings: &[Reranking],
) -> Result<Option<ValueSample>> {
    enum MergedRow {
        Trained(usize),
        New(usize),
    }

    let Some(trained) = model.value_sample() else {
        return Ok(None);
    };
    let new_fraction = source.rows() as f64 / (source.rows() + model.summary().rows()) as f64;
    let new_among = |rows: usize| (rows as f64 * new_fraction).round() as usize;
    let drawn = source
        .drawn
        .first(new_among(source.budget.value_sample_rows()));
    let new_columns = read_gap_values(context, source, &drawn, &[])?;
    let origin = |row: usize| match new_among(row) {
        new if new_among(row + 1) > new => (new < drawn.len()).then_some(MergedRow::New(new)),
        new => (row - new < trained.rows()).then_some(MergedRow::Trained(row - new)),
    };
    let origins: Vec<_> = (0..source.budget.value_sample_rows())
        .map_while(origin)
        .collect();

    let (mut rows, mut columns) = (Block::blank(drawn.width, origins.len()), Vec::new());
    for (column, (reranking, new_values)) in rerankings.iter().zip(new_columns).enumerate() {
        let rank = |origin: &MergedRow| match *origin {
            MergedRow::Trained(row) => reranking.rank(trained.rank(column, row), row),
            MergedRow::New(row) => drawn.row(row)[column],
        };
        let ranks: Vec<_> = origins.iter().map(rank).collect();
        rows.set_column(column, &ranks);
        let cells = trained.cells(column, &model.summary().marginals()[column]);
        columns.push(cells.zip(new_values).map(|(cells, new_values)| {
            let value = |origin: &MergedRow| match *origin {
                MergedRow::New(row) => new_values.by_row[row].as_deref(),
                MergedRow::Trained(row) => match cells[row] {
                    Cell::Null => None,
                    Cell::InDictionary(index) => {
                        Some(model.dictionaries()[column].get(index.into()))
                    }
                    Cell::InGap(index) => Some(trained.gap_values(column)?.get(index.into())),
                },
            };
            let in_gap = |(origin, &rank)| Some(value(origin).filter(|_| is_gap(rank))?.to_owned());
            GapValues::new(origins.iter().zip(&ranks).map(in_gap).collect())
        }));
    }
    Ok(fit_to_budget(source, &rows, columns))
}

/// Builds the value sample from as many rows as fit the budget, dropping the widest columns' values if too few do.
fn fit_to_budget(
    source: &Source,
    drawn: &Block,
    mut columns: Vec<Option<GapValues>>,
) -> Option<ValueSample> {
    let max_bytes = source.budget.scaled(limits::VALUE_SAMPLE_BYTES);
    let mut rows = rows_that_fit(&columns, drawn.len(), max_bytes);
    while rows < source.budget.scaled(MIN_ROWS).min(drawn.len()) {
        let bytes = |column: &&mut Option<GapValues>| column.as_ref().map(|values| values.bytes);
        columns.iter_mut().max_by_key(bytes).map(Option::take);
        rows = rows_that_fit(&columns, drawn.len(), max_bytes);
    }
    let ranks = |column: usize| drawn.rows().take(rows).map(|row| row[column]).collect();
    let values = |column: &Option<GapValues>| {
        Some(column.as_ref()?.by_row[..rows].iter().flatten().collect())
    };
    (rows > 0).then(|| {
        ValueSample::new(
            (0..drawn.width).map(ranks).collect(),
            columns.iter().map(values).collect(),
        )
    })
}

/// Returns how many of the first `rows` fit in `max_bytes`.
fn rows_that_fit(columns: &[Option<GapValues>], rows: usize, max_bytes: usize) -> usize {
    let mut bytes = 0;
    let fits = |&row: &usize| {
        let cells = columns.iter().flatten().map(|values| values.bytes_of(row));
        bytes += cells.sum::<usize>();
        bytes <= max_bytes
    };
    (0..rows).take_while(fits).count()
}

/// Fetches each column's gap values for the `drawn` rows, from the server unless the column is `dense`. A column that is too wide is `None`.
fn read_gap_values(
    context: Context<'_>,
    source: &Source,
    drawn: &Block,
    dense: &[Option<DenseColumn>],
) -> Result<Vec<Option<GapValues>>> {
    let mut columns = vec![Some(GapValues::new(vec![None; drawn.len()])); drawn.width];
    let has_gaps = |&column: &usize| drawn.rows().any(|row| is_gap(row[column]));
    let positions = &source.drawn_positions[..drawn.len()];
    let mut with_gaps = Vec::new();
    for column in (0..drawn.width).filter(has_gaps) {
        let Some(Some(copied)) = dense.get(column) else {
            with_gaps.push(column);
            continue;
        };
        let texts = copied.texts(&RowList::new(positions.iter().copied()))?;
        let in_gap = |(text, row): (Option<String>, &[Rank])| text.filter(|_| is_gap(row[column]));
        columns[column] = Some(GapValues::new(
            texts.into_iter().zip(drawn.rows()).map(in_gap).collect(),
        ));
    }
    if with_gaps.is_empty() {
        return Ok(columns);
    }
    let mut row_by_position: FxHashMap<u32, usize> = positions.iter().copied().zip(0..).collect();
    context.progress("reading the value sample", 0, 1)?;
    let sql = values_sql(source, &with_gaps, positions);
    context.database.stream(&sql, &mut |record| {
        let position = parse(record.text(0))?;
        let row = row_by_position
            .remove(&position)
            .ok_or_else(|| source.rows_changed_error())?;
        for (field, &column) in (1..).zip(&with_gaps) {
            if let Some(values) = &mut columns[column]
                && is_gap(drawn.row(row)[column])
            {
                values.by_row[row] = record.text(field).map(str::to_owned);
                values.bytes += values.bytes_of(row);
                // A foreign server may return its rows in another order, and so a NULL here.
                if values.bytes > MAX_READ_BYTES || values.by_row[row].is_none() {
                    columns[column] = None;
                }
            }
        }
        Ok(())
    })?;
    if !row_by_position.is_empty() {
        return Err(source.rows_changed_error());
    }
    Ok(columns)
}

/// Returns the SELECT of some columns of the rows at these scan `positions`. The rows are numbered as [`super::ranks`]
/// read them: `tableoid` rules out an index-only scan.
fn values_sql(source: &Source, columns: &[usize], positions: &[u32]) -> String {
    let value = |&column: &usize| format!("{} AS value{column}", source.operands[column].sql(None));
    let values: Vec<_> = columns.iter().map(value).collect();
    let positions: Vec<_> = positions.iter().map(u32::to_string).collect();
    format!(
        "SELECT * FROM (SELECT row_number() OVER () - 1 AS ordinal, {}, tableoid FROM {}) numbered
         WHERE ordinal = ANY ('{{{}}}'::bigint[])",
        values.join(", "),
        source.rows_sql,
        positions.join(", ")
    )
}
