//! Reading the very values of the first drawn rows, for the model's specimens.

use monom_models::limits;
use monom_models::query::is_gap;
use monom_models::summary::{Dictionary, Specimens};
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
    fn bytes_of(&self, row: usize) -> usize {
        let stored = |value: &String| value.len() + size_of::<u32>();
        self.by_row[row].as_ref().map_or(0, stored)
    }

    fn first(&self, rows: usize) -> Dictionary {
        let mut values = Dictionary::default();
        let present = self.by_row[..rows].iter().flatten();
        present.for_each(|value| values.push(value));
        values
    }
}

pub(super) fn take(context: Context<'_>, source: &Source) -> Result<Specimens> {
    let drawn = source.drawn.first(limits::SPECIMENS);
    let mut columns = read(context, source, &drawn)?;
    let mut rows = rows_that_fit(&columns, drawn.len());
    while rows < FEWEST_ROWS.min(drawn.len()) {
        let bytes = |column: &&mut Option<GapValues>| column.as_ref().map(|values| values.bytes);
        columns.iter_mut().max_by_key(bytes).map(Option::take);
        rows = rows_that_fit(&columns, drawn.len());
    }
    let ranks = |column: usize| drawn.rows().take(rows).map(|row| row[column]).collect();
    let values = |column: &Option<GapValues>| Some(column.as_ref()?.first(rows));
    Ok(Specimens::new(
        (0..drawn.width).map(ranks).collect(),
        columns.iter().map(values).collect(),
    ))
}

fn rows_that_fit(columns: &[Option<GapValues>], rows: usize) -> usize {
    let mut bytes = 0;
    let fits = |&row: &usize| {
        let cells = columns.iter().flatten().map(|values| values.bytes_of(row));
        bytes += cells.sum::<usize>();
        bytes <= limits::SPECIMEN_BYTES
    };
    (0..rows).take_while(fits).count()
}

/// `None` for a column that is too wide.
fn read(context: Context<'_>, source: &Source, drawn: &Block) -> Result<Vec<Option<GapValues>>> {
    let blank = GapValues {
        by_row: vec![None; drawn.len()],
        bytes: 0,
    };
    let mut columns = vec![Some(blank); drawn.width];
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
        source.rows_sql(),
        list(&mut positions.iter().map(u32::to_string))
    )
}
