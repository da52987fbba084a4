//! Reading only the rows that came after a model was trained, in dictionaries that hold all rows.

use std::sync::Arc;

use monom_models::query::{NULL_RANK, gap_rank, value_rank};
use monom_models::summary::{Marginal, Reranking};
use monom_models::table::TableModel;

use super::census::{self, Census, Counted, Gap};
use super::source::Source;
use super::{ranks, specimens};
use crate::catalog::{Operand, Table};
use crate::context::Context;
use crate::database::{Database, literal, parse};
use crate::error::{Error, Result};
use crate::options::Options;
use crate::room::Room;
use crate::scratch::Scratch;

pub(crate) struct Appended {
    /// Its counts and specimens are those of all rows; its ranks and drawn rows are the new ones.
    pub source: Source,
    pub new_counts: Vec<Marginal>,
    /// From the model's dictionaries to the source's.
    pub rerankings: Vec<Reranking>,
}

impl Appended {
    /// `rows_sql` gives the table's `added` rows. If the model read a sample, so does this, at its rate.
    pub fn read(
        context: Context<'_>,
        model: &TableModel,
        (table, operands): (Table, Vec<Operand>),
        (rows_sql, added): (&str, u64),
        options: &Options,
        scratch: &Arc<Scratch>,
    ) -> Result<Self> {
        let (known_rows, table_rows) = (model.summary().rows(), model.description.rows);
        let room = Room::new(&table, &operands, options)?;
        let mut source = Source::unread(table, operands, table_rows + added, room);
        source.rows_sql = rows_sql.to_owned();
        let mut rows = known_rows + added;
        if known_rows < table_rows {
            let below = ((1_u128 << 31) * u128::from(known_rows) / u128::from(table_rows)) as u32;
            source.rows_sql = format!(
                "(SELECT * FROM {rows_sql} WHERE hashtid(ctid) & {} < {below}) sampled",
                i32::MAX
            );
            rows = known_rows
                + context
                    .database
                    .count(&format!("SELECT count(*) FROM {}", source.rows_sql))?;
        }

        let count =
            |column: usize| count_with_known(context.database, &source, model, column, rows);
        let columns = context.part(0.0..0.5, |context| {
            census::take(context, &source, rows, count)
        })?;
        let (mut all_counts, mut rerankings) = (Vec::new(), Vec::new());
        for (column, known) in columns.into_iter().zip(model.summary().marginals()) {
            let Counted {
                dictionary,
                counts,
                known_rows,
            } = column;
            let new_rows = (0..)
                .zip(&known_rows)
                .map(|(rank, known)| counts.count(rank) as u32 - known);
            let with_counts = |rows: &[u32]| counts.with_counts(rows).map_err(Error::internal);
            source
                .marginals
                .push(with_counts(&new_rows.collect::<Vec<_>>())?);
            rerankings.push(
                Reranking::new(known.clone(), with_counts(&known_rows)?)
                    .map_err(Error::internal)?,
            );
            source.dictionaries.push(dictionary);
            all_counts.push(counts);
        }
        source.ranks = context
            .part(0.5..0.98, |context| {
                ranks::copy(context, &source, &[], scratch)
            })?
            .ranks;
        let seed = options.settings()?.seed;
        context.part(0.98..1.0, |context| source.draw(context, seed ^ known_rows))?;
        source.specimens = context.part(1.0..1.0, |context| {
            specimens::add(context, &source, model, &rerankings)
        })?;
        let new_counts = std::mem::replace(&mut source.marginals, all_counts);
        Ok(Self {
            source,
            new_counts,
            rerankings,
        })
    }
}

/// One column's census of the model's rows and the new ones. The server sorts the model's values in
/// among the new.
fn count_with_known(
    database: &dyn Database,
    source: &Source,
    model: &TableModel,
    column: usize,
    rows: u64,
) -> Result<Census> {
    let (operand, known) = (
        &source.operands[column],
        &model.summary().marginals()[column],
    );
    let named: Vec<_> = model.dictionaries()[column].iter().map(literal).collect();
    let sql = format!(
        "SELECT value, sum(rows)::bigint, max(place) - 1
         FROM (SELECT {}, count(*), NULL::bigint FROM {} GROUP BY 1
               UNION ALL
               SELECT value::{} {}, 0, place FROM unnest(ARRAY[{}]::text[]) WITH ORDINALITY AS named (value, place)
              ) counted (value, rows, place)
         GROUP BY 1 ORDER BY 1",
        operand.sql(None),
        source.rows_sql,
        operand.kind.name,
        operand.collate(),
        named.join(", ")
    );
    let with_known = |known_rows: u64, rows: u64| Gap {
        known_rows,
        ..Gap::of_value(known_rows + rows)
    };
    let mut census = Census::default();
    census.nulls = with_known(known.count(NULL_RANK), 0);
    let mut gap = KnownGap::new(known, 0);
    database.stream(&sql, &mut |row| {
        let new_rows = parse(row.text(1))?;
        let place: Option<usize> = row.text(2).map(|place| parse(Some(place))).transpose()?;
        match (row.text(0), place) {
            (None, _) => census.nulls.rows += new_rows,
            (Some(value), Some(index)) => {
                census.after.add(gap.take(gap.rows_left));
                census.add(
                    value,
                    with_known(known.count(value_rank(index)), new_rows),
                    rows,
                );
                gap = KnownGap::new(known, index + 1);
            }
            (Some(value), None) if gap.is_split_by(new_rows) => {
                census.after.add(gap.take(gap.rows_left / 2));
                census.add(value, Gap::of_value(new_rows), rows);
            }
            (Some(_), None) => gap.joining.add(Gap::of_value(new_rows)),
        }
        Ok(())
    })?;
    census.after.add(gap.take(gap.rows_left));
    Ok(census)
}

/// A gap of the model's dictionary, as new values arrive in it. Nothing says on which side of one the
/// known rows lie, so a value is named only if it is common or the gap has grown large.
struct KnownGap {
    rows: u64,
    values: u64,
    rows_left: u64,
    /// The new values since the last that was named.
    joining: Gap,
}

impl KnownGap {
    fn new(known: &Marginal, index: usize) -> Self {
        let rows = known.count(gap_rank(index));
        Self {
            rows,
            values: known.distinct_in_gap(gap_rank(index)).into(),
            rows_left: rows,
            joining: Gap::default(),
        }
    }

    fn is_split_by(&self, rows: u64) -> bool {
        2 * rows >= self.rows || self.joining.rows >= 2 * self.rows
    }

    /// Some of the known rows, with the new ones so far. The more often known values repeat, the more of
    /// the new are taken to be among them.
    fn take(&mut self, known_rows: u64) -> Gap {
        let joining = std::mem::take(&mut self.joining);
        self.rows_left -= known_rows;
        let values = ((known_rows + joining.values) * self.values).div_ceil(self.rows.max(1));
        Gap {
            rows: known_rows + joining.rows,
            known_rows,
            values: values.max(joining.values),
            singles: 0,
        }
    }
}
