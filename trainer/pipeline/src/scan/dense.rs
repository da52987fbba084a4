//! Columns of integers or fixed-point numbers in a narrow range, which are counted and ranked here in an array.
//!
//! One pass copies them all, where the server would scan the table again to group each one.

use std::fmt::Write;
use std::ops::RangeInclusive;
use std::sync::Arc;

use monom_models::query::{NULL_RANK, Rank};

use super::decimal::Decimals;
use super::pass::{ColumnBuilder, Sink};
use super::source::Source;
use super::value_counts::{RankCounts, ValueCounts};
use crate::catalog::Operand;
use crate::context::Context;
use crate::database::Row;
use crate::error::Result;
use crate::scratch::{Column, RowList, Scratch};

/// The widest range of a column, in units of its last digit. The array of counts then takes 32 MB.
const MAX_RANGE: i64 = 1 << 23;
/// The most digits after the point, with which a unit still fits in an `i64`.
const MAX_SCALE: usize = 18;
const NULL_OFFSET: i32 = i32::MIN;
const NOT_RANKED: Rank = Rank::MAX;

/// A number as its digits without the point, and how many of them follow the point.
#[derive(Clone, Copy, Debug, PartialEq)]
struct FixedPoint {
    units: i64,
    scale: usize,
}

impl FixedPoint {
    /// Reads a `numeric` as the server prints it. Returns `None` for NaN, an infinity and too many digits.
    fn parse(text: &str) -> Option<Self> {
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        let (mut units, mut scale) = (0_i64, 0);
        for (position, byte) in unsigned.bytes().enumerate() {
            match byte {
                b'.' => scale = unsigned.len() - position - 1,
                b'0'..=b'9' => units = units.checked_mul(10)?.checked_add((byte - b'0').into())?,
                _ => return None,
            }
        }
        let units = if unsigned.len() < text.len() {
            -units
        } else {
            units
        };
        (scale <= MAX_SCALE).then_some(Self { units, scale })
    }

    /// Replaces `text` with the number as the server prints it.
    fn print(self, text: &mut String) {
        let (magnitude, one) = (self.units.unsigned_abs(), 10_u64.pow(self.scale as u32));
        text.clear();
        text.extend((self.units < 0).then_some('-'));
        let _ = match self.scale {
            0 => write!(text, "{magnitude}"),
            scale => write!(text, "{}.{:0scale$}", magnitude / one, magnitude % one),
        };
    }
}

/// Copies a column for as long as its values have one scale and stay within [`MAX_RANGE`].
pub(super) struct DenseSink {
    pub column: usize,
    sql: String,
    is_integer: bool,
    first: Option<FixedPoint>,
    range: RangeInclusive<i32>,
    /// `None` once a value has not fitted.
    offsets: Option<ColumnBuilder<i32>>,
}

/// A column's values, each as its difference from the first.
pub(super) struct DenseColumn {
    first: FixedPoint,
    range: RangeInclusive<i32>,
    offsets: Column<i32>,
}

impl DenseSink {
    pub fn new(column: usize, operand: &Operand, scratch: &Arc<Scratch>) -> Self {
        Self {
            column,
            sql: operand.sql(None),
            is_integer: operand.base_type.name != "numeric",
            first: None,
            range: 0..=0,
            offsets: Some(ColumnBuilder::new(scratch)),
        }
    }

    fn offset_of(&mut self, value: FixedPoint) -> Option<i32> {
        let first = *self.first.get_or_insert(value);
        let offset = i32::try_from(value.units.checked_sub(first.units)?).ok()?;
        let (min, max) = (
            offset.min(*self.range.start()),
            offset.max(*self.range.end()),
        );
        self.range = min..=max;
        (value.scale == first.scale && i64::from(max) - i64::from(min) < MAX_RANGE)
            .then_some(offset)
    }

    /// Returns `None` if the column is not dense after all.
    pub fn finish(self) -> Result<Option<DenseColumn>> {
        let offsets = self.offsets.map(ColumnBuilder::finish).transpose()?;
        Ok(offsets.map(|offsets| DenseColumn {
            first: self.first.unwrap_or(FixedPoint { units: 0, scale: 0 }),
            range: self.range,
            offsets,
        }))
    }
}

impl Sink for DenseSink {
    fn value_sql(&self) -> String {
        self.sql.clone()
    }

    fn push(&mut self, row: &mut dyn Row, field: usize) -> Result<()> {
        if self.offsets.is_none() {
            return Ok(());
        }
        let value = match self.is_integer {
            true => row
                .integer(field)?
                .map(|units| Some(FixedPoint { units, scale: 0 })),
            false => row.text(field).map(FixedPoint::parse),
        };
        let offset = value.map_or(Some(NULL_OFFSET), |value| self.offset_of(value?));
        match offset.zip(self.offsets.as_mut()) {
            Some((offset, offsets)) => offsets.push(offset)?,
            None => self.offsets = None,
        }
        Ok(())
    }
}

impl DenseColumn {
    /// Returns the position of a value in an array over the column's range.
    fn slot(&self, offset: i32) -> usize {
        (offset - self.range.start()) as usize
    }

    fn print(&self, offset: i32, text: &mut String) {
        let units = self.first.units + i64::from(offset);
        FixedPoint {
            units,
            ..self.first
        }
        .print(text);
    }

    /// Returns what `GROUP BY` would: the rows of each value.
    pub fn value_counts(&self, context: Context<'_>) -> Result<ValueCounts> {
        let (mut rows, mut nulls) = (vec![0_u32; self.slot(*self.range.end()) + 1], 0);
        for block in 0..self.offsets.blocks() {
            context.progress("counting values", block, self.offsets.blocks())?;
            for &offset in self.offsets.block(block)?.iter() {
                match offset {
                    NULL_OFFSET => nulls += 1,
                    _ => rows[self.slot(offset)] += 1,
                }
            }
        }
        let (mut counts, mut text) = (ValueCounts::default(), String::new());
        counts.nulls = RankCounts::of_value(nulls);
        for (offset, rows) in self.range.clone().zip(rows).filter(|&(_, rows)| rows > 0) {
            self.print(offset, &mut text);
            counts.add(
                &text,
                RankCounts::of_value(rows.into()),
                self.offsets.rows() as u64,
            );
        }
        Ok(counts)
    }

    /// Returns each row's rank in the source's dictionary for this `column`.
    pub fn ranks(
        &self,
        context: Context<'_>,
        source: &Source,
        column: usize,
        scratch: &Arc<Scratch>,
    ) -> Result<Column<Rank>> {
        let decimals = Decimals::new(&source.dictionaries[column])
            .ok_or_else(|| source.rows_changed_error())?;
        let (mut known, mut text) = (
            vec![NOT_RANKED; self.slot(*self.range.end()) + 1],
            String::new(),
        );
        let mut rank = |&offset: &i32| {
            if offset == NULL_OFFSET {
                return NULL_RANK;
            }
            let rank = &mut known[self.slot(offset)];
            if *rank == NOT_RANKED {
                self.print(offset, &mut text);
                *rank = decimals
                    .rank(&text)
                    .expect("a printed number can be parsed");
            }
            *rank
        };
        let mut ranks = scratch.column();
        for block in 0..self.offsets.blocks() {
            context.progress("ranking values", block, self.offsets.blocks())?;
            ranks.push(&Vec::from_iter(
                self.offsets.block(block)?.iter().map(&mut rank),
            ))?;
        }
        Ok(ranks)
    }

    /// Returns the values of some rows as the server prints them.
    pub fn texts(&self, rows: &RowList) -> Result<Vec<Option<String>>> {
        let text = |offset| {
            let mut text = String::new();
            (offset != NULL_OFFSET).then(|| self.print(offset, &mut text))?;
            Some(text)
        };
        Ok(self.offsets.gather(rows)?.into_iter().map(text).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::FixedPoint;

    #[test]
    fn a_number_is_printed_as_it_was_read() {
        let mut printed = String::new();
        for text in [
            "0",
            "0.00",
            "-0.05",
            "7",
            "-120",
            "1234.500",
            "9223372036854775807",
            "-0.000000000000000001",
        ] {
            FixedPoint::parse(text).unwrap().print(&mut printed);
            assert_eq!(printed, text);
        }
        assert_eq!(
            FixedPoint::parse("-1.50"),
            Some(FixedPoint {
                units: -150,
                scale: 2
            })
        );
    }

    #[test]
    fn a_number_that_does_not_fit_is_refused() {
        for text in [
            "NaN",
            "-Infinity",
            "9223372036854775808",
            "0.0000000000000000001",
        ] {
            assert_eq!(FixedPoint::parse(text), None, "{text}");
        }
    }
}
