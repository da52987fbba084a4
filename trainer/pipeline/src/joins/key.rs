//! One join key of a table that has been read, with each row's value as a small number.

use rand::Rng;
use rustc_hash::FxHashMap;

use super::numbering::{NULL_VALUE, Numbering};
use crate::catalog::Operand;
use crate::context::{Monitor, Random};
use crate::error::Result;
use crate::scratch::{BLOCK_ROWS, Column};

pub struct Key {
    pub table: usize,
    pub columns: Vec<Operand>,
    pub group: usize,
    /// Each row's value number, which may be [`super::numbering::DROPPED_VALUE`].
    pub(crate) values: Column<u32>,
    pub(crate) numbering: Numbering,
    /// Whether each of the key's values is kept and stands only for itself, so that its joins are counted exactly.
    pub(super) is_exact: bool,
}

impl Key {
    /// Returns the number of rows that have each of the group's values. NULL gets zero, since it joins nothing.
    pub(super) fn degrees(&self, monitor: &dyn Monitor) -> Result<Vec<u32>> {
        let mut degrees = vec![0; self.numbering.count];
        self.for_each_row(monitor, |_, value| {
            if let Some(degree) = degrees.get_mut(value as usize) {
                *degree += 1;
            }
        })?;
        degrees[NULL_VALUE as usize] = 0;
        Ok(degrees)
    }

    /// Returns the row that has each of the group's values. The key must be unique.
    pub(super) fn row_of_each_value(&self, monitor: &dyn Monitor) -> Result<Vec<Option<u32>>> {
        let mut rows = vec![None; self.numbering.count];
        self.for_each_row(monitor, |row, value| {
            if let Some(found) = rows.get_mut(value as usize) {
                *found = Some(row);
            }
        })?;
        Ok(rows)
    }

    /// Returns a random row for each wanted value, or `None` if no row has it. It takes two passes over the key.
    pub(super) fn random_rows_with(
        &self,
        monitor: &dyn Monitor,
        wanted: &[u32],
        random: &mut Random,
    ) -> Result<Vec<Option<u32>>> {
        /// One row, identified by its value and by how many later rows have that value.
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        struct Occurrence {
            value: u32,
            later: u32,
        }

        let degrees = self.degrees(monitor)?;
        let mut remaining = vec![0; degrees.len()];
        let choose = |&value: &u32| {
            let degree = *degrees.get(value as usize).filter(|&&degree| degree > 0)?;
            remaining[value as usize] = degree;
            let later = random.random_range(0..degree);
            Some(Occurrence { value, later })
        };
        let chosen: Vec<_> = wanted.iter().map(choose).collect();
        let mut rows: FxHashMap<_, _> =
            chosen.iter().flatten().map(|&choice| (choice, 0)).collect();
        self.for_each_row(monitor, |row, value| {
            if let Some(later @ 1..) = remaining.get_mut(value as usize) {
                *later -= 1;
                let later = *later;
                if let Some(found) = rows.get_mut(&Occurrence { value, later }) {
                    *found = row;
                }
            }
        })?;
        Ok(chosen
            .iter()
            .map(|choice| choice.map(|choice| rows[&choice]))
            .collect())
    }

    /// Calls `visit` with each row's key value and its value in an `other` column of the table.
    pub(super) fn for_each_value_with<T: bytemuck::Pod>(
        &self,
        monitor: &dyn Monitor,
        other: &Column<T>,
        mut visit: impl FnMut(u32, T),
    ) -> Result<()> {
        for block in 0..self.values.blocks() {
            monitor.progress("counting keys", 0, 1)?;
            let (values, others) = (self.values.block(block)?, other.block(block)?);
            for (&value, &other) in values.iter().zip(&*others) {
                visit(value, other);
            }
        }
        Ok(())
    }

    fn for_each_row(&self, monitor: &dyn Monitor, mut visit: impl FnMut(u32, u32)) -> Result<()> {
        for block in 0..self.values.blocks() {
            monitor.progress("counting keys", 0, 1)?;
            let first_row = (block * BLOCK_ROWS) as u32;
            for (row, &value) in (first_row..).zip(&*self.values.block(block)?) {
                visit(row, value);
            }
        }
        Ok(())
    }
}
