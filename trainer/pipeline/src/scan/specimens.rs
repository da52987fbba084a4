//! Reading the very values of the first drawn rows, for the model's specimens.

use monom_models::limits;
use monom_models::query::is_gap;
use monom_models::summary::{Cell, Reranking, Specimens};
use monom_models::table::TableModel;
use rustc_hash::FxHashMap;

use super::block::Block;
use super::source::Source;
use crate::context::Context;
use crate::database::parse;
use crate::error::Result;

/// The widest columns go without their values, until this many rows fit.
const FEWEST_ROWS: usize = 1024;
/// A column that takes more than this for all the rows could not fit for the fewest.
const MOST_READ_BYTES: usize = limits::SPECIMEN_BYTES * limits::SPECIMENS / FEWEST_ROWS;

/// A column's value for each row where it lies in a gap.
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

/// `None` if the model has no room for any.
pub(super) fn take(context: Context<'_>, source: &Source) -> Result<Option<Specimens>> {
    let drawn = source.drawn.first(source.room.specimens());
    Ok(that_fit(source, &drawn, read(context, source, &drawn)?))
}

/// A model's specimens and some of the new rows of `source`, in proportion from the first row on.
pub(super) fn add(
    context: Context<'_>,
    source: &Source,
    model: &TableModel,
    rerankings: &[Reranking],
) -> Result<Option<Specimens>> {
    enum Origin {
        Known(usize),
        New(usize),
    }

    let Some(known) = model.specimens() else {
        return Ok(None);
    };
    let new_share = source.rows() as f64 / (source.rows() + model.summary().rows()) as f64;
    let new_among = |rows: usize| (rows as f64 * new_share).round() as usize;
    let drawn = source.drawn.first(new_among(source.room.specimens()));
    let new_columns = read(context, source, &drawn)?;
    let origin = |row: usize| match new_among(row) {
        new if new_among(row + 1) > new => (new < drawn.len()).then_some(Origin::New(new)),
        new => (row - new < known.rows()).then_some(Origin::Known(row - new)),
    };
    let origins: Vec<_> = (0..source.room.specimens()).map_while(origin).collect();

    let (mut rows, mut columns) = (Block::blank(drawn.width, origins.len()), Vec::new());
    for (column, (reranking, new_values)) in rerankings.iter().zip(new_columns).enumerate() {
        let rank = |origin: &Origin| match *origin {
            Origin::Known(row) => reranking.rank(known.rank(column, row), row),
            Origin::New(row) => drawn.row(row)[column],
        };
        let ranks: Vec<_> = origins.iter().map(rank).collect();
        rows.set_column(column, &ranks);
        let cells = known.cells(column, &model.summary().marginals()[column]);
        columns.push(cells.zip(new_values).map(|(cells, new_values)| {
            let value = |origin: &Origin| match *origin {
                Origin::New(row) => new_values.by_row[row].as_deref(),
                Origin::Known(row) => match cells[row] {
                    Cell::Null => None,
                    Cell::Kept(index) => Some(model.dictionaries()[column].get(index.into())),
                    Cell::InGap(index) => Some(known.gap_values(column)?.get(index.into())),
                },
            };
            let in_gap = |(origin, &rank)| Some(value(origin).filter(|_| is_gap(rank))?.to_owned());
            GapValues::new(origins.iter().zip(&ranks).map(in_gap).collect())
        }));
    }
    Ok(that_fit(source, &rows, columns))
}

fn that_fit(
    source: &Source,
    drawn: &Block,
    mut columns: Vec<Option<GapValues>>,
) -> Option<Specimens> {
    let room = source.room.share_of(limits::SPECIMEN_BYTES);
    let mut rows = rows_that_fit(&columns, drawn.len(), room);
    while rows < source.room.share_of(FEWEST_ROWS).min(drawn.len()) {
        let bytes = |column: &&mut Option<GapValues>| column.as_ref().map(|values| values.bytes);
        columns.iter_mut().max_by_key(bytes).map(Option::take);
        rows = rows_that_fit(&columns, drawn.len(), room);
    }
    let ranks = |column: usize| drawn.rows().take(rows).map(|row| row[column]).collect();
    let values = |column: &Option<GapValues>| {
        Some(column.as_ref()?.by_row[..rows].iter().flatten().collect())
    };
    (rows > 0).then(|| {
        Specimens::new(
            (0..drawn.width).map(ranks).collect(),
            columns.iter().map(values).collect(),
        )
    })
}

fn rows_that_fit(columns: &[Option<GapValues>], rows: usize, room: usize) -> usize {
    let mut bytes = 0;
    let fits = |&row: &usize| {
        let cells = columns.iter().flatten().map(|values| values.bytes_of(row));
        bytes += cells.sum::<usize>();
        bytes <= room
    };
    (0..rows).take_while(fits).count()
}

/// `None` for a column that is too wide.
fn read(context: Context<'_>, source: &Source, drawn: &Block) -> Result<Vec<Option<GapValues>>> {
    let mut columns = vec![Some(GapValues::new(vec![None; drawn.len()])); drawn.width];
    let has_gaps = |&column: &usize| drawn.rows().any(|row| is_gap(row[column]));
    let sought: Vec<usize> = (0..drawn.width).filter(has_gaps).collect();
    if sought.is_empty() {
        return Ok(columns);
    }
    let positions = &source.drawn_at[..drawn.len()];
    let mut row_at: FxHashMap<u32, usize> = positions.iter().copied().zip(0..).collect();
    context.monitor.progress("reading specimens", 0, 1)?;
    let sql = query(source, &sought, positions);
    context.database.stream(&sql, &mut |record| {
        let position = parse(record.text(0))?;
        let row = row_at.remove(&position).ok_or_else(|| source.changed())?;
        for (field, &column) in (1..).zip(&sought) {
            if let Some(values) = &mut columns[column]
                && is_gap(drawn.row(row)[column])
            {
                values.by_row[row] = record.text(field).map(str::to_owned);
                values.bytes += values.bytes_of(row);
                // A foreign server may give its rows in another order, and so a NULL here.
                if values.bytes > MOST_READ_BYTES || values.by_row[row].is_none() {
                    columns[column] = None;
                }
            }
        }
        Ok(())
    })?;
    if !row_at.is_empty() {
        return Err(source.changed());
    }
    Ok(columns)
}

/// The rows are numbered as [`super::ranks`] read them: `tableoid` rules out an index-only scan.
fn query(source: &Source, columns: &[usize], positions: &[u32]) -> String {
    let list = |items: &mut dyn Iterator<Item = String>| items.collect::<Vec<_>>().join(", ");
    let values = columns
        .iter()
        .map(|&column| format!("{} AS value{column}", source.operands[column].sql(None)));
    format!(
        "SELECT * FROM (SELECT row_number() OVER () - 1 AS place, {}, tableoid FROM {}) numbered
         WHERE place = ANY ('{{{}}}'::bigint[])",
        list(&mut { values }),
        source.rows_sql,
        list(&mut positions.iter().map(u32::to_string))
    )
}
