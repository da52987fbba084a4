//! Counting a join's rows without producing them, by summing counts per key value up its join tree. The time is linear
//! in the sizes of its tables.

use monom_models::join::JoinEnd;
use monom_models::query::Filter;

use super::scan::passes;
use crate::error::Result;
use crate::joins::{Key, NULL_VALUE};
use crate::queries::Select;
use crate::scope::Scope;

/// Counts a join's rows. The count is exact unless its key values were sampled by hash, when each kept value counts for
/// all those that it stands for.
pub fn count(scope: &Scope, select: &Select) -> Result<u64> {
    // The root of the tree needs no sums by key value, so the largest table is the root.
    let rows = |member: &usize| scope.tables[select.scans[*member].table].rows();
    let largest = (0..select.scans.len()).max_by_key(rows).unwrap_or(0);
    let mut total: u64 = 0;
    visit_weighted_rows(scope, select, largest, None, &mut |_, rows| {
        total = rows
            .iter()
            .fold(total, |sum, row| sum.saturating_add(row.weight));
        Ok(())
    })?;
    Ok(total)
}

/// A row of a block, and the number of result rows that it produces.
#[derive(Clone, Copy, Default)]
struct Weighted {
    row: usize,
    weight: u64,
}

/// The tables that join to one of a member's keys from below in the join tree.
struct Subtree<'a> {
    key: &'a Key,
    /// The rows of the subtree's join that have each key value.
    by_value: Vec<u64>,
}

/// Calls `add` with each block's index, and its rows of the scan `select.scans[member]` that pass the scan's filters.
/// Each row is weighted by the rows that join it from the subtrees below. Those hang from every equivalence class but
/// the one that the member was `reached_by`.
fn visit_weighted_rows(
    scope: &Scope,
    select: &Select,
    member: usize,
    reached_by: Option<JoinEnd>,
    add: &mut dyn FnMut(usize, &[Weighted]) -> Result<()>,
) -> Result<()> {
    let mut subtrees = Vec::new();
    for class in &select.classes {
        let leads_down = |end: &&JoinEnd| end.member == member && Some(**end) != reached_by;
        if let Some(&near) = class.iter().find(leads_down) {
            subtrees.push(count_subtree(scope, select, class, near)?);
        }
    }
    let scan = &select.scans[member];
    let source = &scope.tables[scan.table];
    let accepted_ranks = |filter: &Filter| -> Vec<bool> {
        let ranks = 0..source.marginals[filter.column].ranks();
        ranks
            .map(|rank| filter.selection.fraction_of(rank) > 0)
            .collect()
    };
    let accepted: Vec<_> = scan.query.filters.iter().map(accepted_ranks).collect();
    let mut rows = PassingRows::default();
    for block in 0..source.ranks[0].blocks() {
        rows.start(source.ranks[0].rows_in(block));
        for (filter, accepted) in scan.query.filters.iter().zip(&accepted) {
            if !rows.is_empty() {
                let ranks = source.ranks[filter.column].block(block)?;
                rows.multiply(|row| accepted[usize::from(ranks[row])].into());
            }
        }
        if !scan.query.alternatives.is_empty() {
            let ranks = source.block(block)?;
            rows.multiply(|row| passes(&scan.query, ranks.row(row)).into());
        }
        for Subtree { key, by_value } in &subtrees {
            if !rows.is_empty() {
                let values = key.values.block(block)?;
                rows.multiply(|row| by_value.get(values[row] as usize).copied().unwrap_or(0));
            }
        }
        if !rows.is_empty() {
            add(block, rows.listed())?;
        }
    }
    Ok(())
}

/// Returns the subtree below the key `near`: for each value, the product of the weighted rows that have it in the
/// class's other members.
fn count_subtree<'a>(
    scope: &'a Scope,
    select: &Select,
    class: &[JoinEnd],
    near: JoinEnd,
) -> Result<Subtree<'a>> {
    let key = &scope.keys.keys[near.key];
    let mut by_value = Vec::new();
    for &far in class.iter().filter(|&&end| end != near) {
        let mut sums = vec![0_u64; key.numbering.count];
        visit_weighted_rows(scope, select, far.member, Some(far), &mut |block, rows| {
            let values = scope.keys.keys[far.key].values.block(block)?;
            for &Weighted { row, weight } in rows {
                if let Some(sum) = sums.get_mut(values[row] as usize) {
                    *sum = sum.saturating_add(weight);
                }
            }
            Ok(())
        })?;
        for (product, earlier) in sums.iter_mut().zip(by_value) {
            *product = product.saturating_mul(earlier);
        }
        by_value = sums;
    }
    by_value[NULL_VALUE as usize] = 0;
    for product in &mut by_value[key.numbering.first_thinned as usize..] {
        *product = product.saturating_mul(key.numbering.thinning.into());
    }
    Ok(Subtree { key, by_value })
}

/// The rows of one block that still have a weight.
#[derive(Default)]
struct PassingRows {
    /// The first `count` are the rows, once they are listed.
    buffer: Vec<Weighted>,
    count: usize,
    /// Until the first factor, every row has a weight of one. Most never need to be written down.
    is_listed: bool,
}

impl PassingRows {
    fn start(&mut self, count: usize) {
        self.buffer.resize(count, Weighted::default());
        (self.count, self.is_listed) = (count, false);
    }

    fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Multiplies each row's weight by its `factor` and drops the rows of weight zero, with no branch to mispredict.
    fn multiply(&mut self, factor: impl Fn(usize) -> u64) {
        let (all, mut kept) = (&mut self.buffer[..self.count], 0);
        if self.is_listed {
            for index in 0..all.len() {
                let Weighted { row, weight } = all[index];
                let weight = weight.saturating_mul(factor(row));
                all[kept] = Weighted { row, weight };
                kept += usize::from(weight > 0);
            }
        } else {
            for row in 0..all.len() {
                let weight = factor(row);
                all[kept] = Weighted { row, weight };
                kept += usize::from(weight > 0);
            }
        }
        (self.count, self.is_listed) = (kept, true);
    }

    fn listed(&mut self) -> &[Weighted] {
        if !self.is_listed {
            self.multiply(|_| 1);
        }
        &self.buffer[..self.count]
    }
}
