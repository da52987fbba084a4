//! Deciding whether a table's model can be kept while its joins are trained again.

use std::hash::BuildHasher;

use monom_models::join::JoinedTable;
use monom_models::query::{Rank, is_gap};
use monom_models::summary::{Marginal, Sample};
use monom_models::table::TableModel;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::source::{KeptModel, Source};
use crate::catalog::Operand;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::scratch::Column;

/// A model that need not be trained again, if its table still has about the rows that it describes.
#[derive(Clone)]
pub struct ExistingModel {
    pub model: TableModel,
    /// The fraction of the rows that may have come, gone or changed their value in any one column.
    pub max_change: f64,
}

impl ExistingModel {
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
    pub(super) fn check(
        self,
        context: Context<'_>,
        source: &mut Source,
    ) -> Result<Option<KeptModel>> {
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
        // Each column's counts can stay the same while the rows combine the values in other ways.
        let (found, sampled) = (
            find_sample_rows(context, source, summary.sample())?,
            summary.sample().rows(),
        );
        let is_by_row = JoinedTable::new(source.table.name.clone(), summary).is_by_row();
        let missing = found.iter().filter(|position| position.is_none()).count();
        let is_same = match is_by_row {
            true => missing == 0 && source.rows() == sampled as u64,
            false => missing as f64 <= self.max_change * sampled as f64,
        };
        let mut model = self.model;
        // A file pairs its joins with its tables by their names, and the table may have been renamed.
        model.description.table = source.table.name.clone();
        let sample_positions = found.into_iter().flatten().filter(|_| is_by_row).collect();
        Ok(is_same.then_some(KeptModel {
            model,
            sample_positions,
        }))
    }
}

/// Pairs each row of a sample with a row of the source that has the same ranks, and returns that one's position in the
/// scan. No filter could tell two such rows apart, so any will do.
fn find_sample_rows(
    context: Context<'_>,
    source: &Source,
    sample: &Sample,
) -> Result<Vec<Option<u32>>> {
    // The sample's rows of one hash form a list, which starts in `unpaired` and goes on through `next`.
    let (mut unpaired, mut next) = (FxHashMap::default(), Vec::new());
    for row in 0..sample.rows() {
        let ranks = Vec::from_iter((0..source.ranks.len()).map(|column| sample.rank(row, column)));
        next.push(
            unpaired
                .insert(FxBuildHasher.hash_one(&ranks[..]), Some(row))
                .flatten(),
        );
    }
    let (mut found, mut positions) = (vec![None; sample.rows()], 0..);
    for block in 0..source.ranks[0].blocks() {
        context.progress("comparing rows", 0, 1)?;
        for (ranks, position) in source.block(block)?.rows().zip(&mut positions) {
            if let Some(first) = unpaired.get_mut(&FxBuildHasher.hash_one(ranks))
                && let Some(row) = *first
            {
                (found[row], *first) = (Some(position), next[row]);
            }
        }
    }
    Ok(found)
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
