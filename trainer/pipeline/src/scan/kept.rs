//! Deciding whether a table's model can be kept while its joins are trained again.

use monom_models::join::JoinedTable;
use monom_models::query::{Rank, is_gap};
use monom_models::summary::Marginal;
use monom_models::table::TableModel;
use rustc_hash::FxHashMap;

use super::source::Source;
use crate::catalog::Operand;
use crate::error::{Error, Result};
use crate::scratch::Column;

/// A model that need not be trained again, if its table still has about the rows that it describes.
#[derive(Clone)]
pub struct KeptModel {
    pub model: TableModel,
    /// The fraction of the rows that may have come, gone or changed their value in any one column.
    pub max_change: f64,
}

/// A model that is kept.
pub struct Kept {
    pub model: TableModel,
    /// Where each row of the model's sample is in the scan, if joins count the table row by row.
    pub sample_positions: Vec<u32>,
}

impl KeptModel {
    /// Whether the model has these columns, the clusters that joins need, and about this many rows.
    pub(super) fn may_fit(&self, operands: &[Operand], rows: u64) -> bool {
        let (summary, columns) = (self.model.summary(), &self.model.description.columns);
        operands
            .iter()
            .map(Operand::column)
            .eq(columns.iter().cloned())
            && summary.mixture().is_some()
            && self.allows(rows.abs_diff(summary.rows()))
    }

    fn allows(&self, changed_rows: u64) -> bool {
        changed_rows as f64 <= self.max_change * self.model.summary().rows() as f64
    }

    /// Counts a source whose rows have been ranked in the model's dictionaries. Returns `None` if they have changed.
    pub(super) fn check(self, source: &mut Source) -> Result<Option<Kept>> {
        let summary = self.model.summary();
        let marginals = source.ranks.iter().zip(summary.marginals());
        source.marginals = marginals
            .map(|(ranks, old)| recount(ranks, old))
            .collect::<Result<_>>()?;
        let is_unchanged = |(new, old): (&Marginal, &Marginal)| {
            let excess = |left: &Marginal, right: &Marginal| {
                (0..old.ranks())
                    .map(|rank| left.count(rank).saturating_sub(right.count(rank)))
                    .sum()
            };
            self.allows(excess(new, old)) && self.allows(excess(old, new))
        };
        if !source
            .marginals
            .iter()
            .zip(summary.marginals())
            .all(is_unchanged)
        {
            return Ok(None);
        }
        let sample_positions =
            match JoinedTable::new(source.table.name.clone(), summary).is_by_row() {
                true => self.find_sample_rows(source)?,
                false => Some(Vec::new()),
            };
        let model = self.model;
        Ok(sample_positions.map(|sample_positions| Kept {
            model,
            sample_positions,
        }))
    }

    /// Pairs each row of a sample that holds the whole table with a row of the same ranks. No filter could tell two
    /// such rows apart, so any will do.
    fn find_sample_rows(&self, source: &Source) -> Result<Option<Vec<u32>>> {
        let (sample, block) = (self.model.summary().sample(), source.block(0)?);
        let mut positions = FxHashMap::<&[Rank], Vec<u32>>::default();
        for (position, row) in (0..).zip(block.rows()) {
            positions.entry(row).or_default().push(position);
        }
        let take = |row: usize| {
            let ranks = Vec::from_iter((0..block.width).map(|column| sample.rank(row, column)));
            positions.get_mut(&ranks[..])?.pop()
        };
        let found: Option<Vec<_>> = (0..sample.rows()).map(take).collect();
        Ok(found.filter(|found| found.len() as u64 == source.rows()))
    }
}

/// Counts the rows of each rank in the dictionary that `old` belongs to.
fn recount(ranks: &Column<Rank>, old: &Marginal) -> Result<Marginal> {
    let mut counts = vec![0; old.ranks().into()];
    for block in 0..ranks.blocks() {
        for &rank in ranks.block(block)?.iter() {
            counts[usize::from(rank)] += 1;
        }
    }
    let gaps = (0..old.ranks()).filter(|&rank| is_gap(rank));
    let distinct = gaps.map(|gap| {
        old.distinct_in_gap(gap)
            .max(counts[usize::from(gap)].min(1))
    });
    Marginal::new(&counts, Vec::from_iter(distinct)).map_err(Error::internal)
}
