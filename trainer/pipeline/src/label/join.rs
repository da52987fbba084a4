//! Counting a join along its tree, in time linear in its tables.

use monom_models::join::End;
use monom_models::query::Filter;

use super::scan::passes;
use crate::error::Result;
use crate::joins::{Key, NULL_VALUE};
use crate::queries::Select;
use crate::scope::Scope;

/// Exact unless the join's keys are thinned; then each kept value counts for those it stands for.
pub fn count(scope: &Scope, select: &Select) -> Result<u64> {
    // The first member needs no sums by value, so the largest goes first.
    let rows = |member: &usize| scope.tables[select.scans[*member].table].rows();
    let largest = (0..select.scans.len()).max_by_key(rows).unwrap_or(0);
    let mut total: u64 = 0;
    weigh(scope, select, largest, None, &mut |_, rows| {
        total = rows
            .iter()
            .fold(total, |sum, row| sum.saturating_add(row.weight));
        Ok(())
    })?;
    Ok(total)
}

/// A row of a block, and the result rows that it gives.
#[derive(Clone, Copy)]
struct Weighted {
    row: usize,
    weight: u64,
}

/// What joins one of a member's keys: the result rows that lie behind each value.
struct Behind<'a> {
    key: &'a Key,
    by_value: Vec<u64>,
}

/// Shows `add` each block's passing rows of a member, weighted by all that lies behind them, that
/// is, in every class but the one that the member was reached by.
fn weigh(
    scope: &Scope,
    select: &Select,
    member: usize,
    reached_by: Option<End>,
    add: &mut dyn FnMut(usize, &[Weighted]) -> Result<()>,
) -> Result<()> {
    let mut behind = Vec::new();
    for class in &select.classes {
        let leads_on = |end: &&End| end.member == member && Some(**end) != reached_by;
        if let Some(&near) = class.iter().find(leads_on) {
            behind.push(through_class(scope, select, class, near)?);
        }
    }
    let scan = &select.scans[member];
    let source = &scope.tables[scan.table];
    let accepted_ranks = |filter: &Filter| -> Vec<bool> {
        let ranks = 0..source.marginals[filter.column].ranks();
        ranks
            .map(|rank| filter.selection.share_of(rank) > 0)
            .collect()
    };
    let accepted: Vec<_> = scan.query.filters.iter().map(accepted_ranks).collect();
    let mut rows = Vec::new();
    for block in 0..source.ranks[0].blocks() {
        rows.clear();
        rows.extend((0..source.ranks[0].rows_in(block)).map(|row| Weighted { row, weight: 1 }));
        for (filter, accepted) in scan.query.filters.iter().zip(&accepted) {
            let ranks = source.ranks[filter.column].block(block)?;
            multiply(&mut rows, |row| accepted[usize::from(ranks[row])].into());
        }
        if !scan.query.alternatives.is_empty() {
            let ranks = source.block(block)?;
            multiply(&mut rows, |row| passes(&scan.query, ranks.row(row)).into());
        }
        for Behind { key, by_value } in &behind {
            if !rows.is_empty() {
                let values = key.values.block(block)?;
                multiply(&mut rows, |row| {
                    by_value.get(values[row] as usize).copied().unwrap_or(0)
                });
            }
        }
        if !rows.is_empty() {
            add(block, &rows)?;
        }
    }
    Ok(())
}

/// The product, for each value, of what the class's other ends offer to the `near` one.
fn through_class<'a>(
    scope: &'a Scope,
    select: &Select,
    class: &[End],
    near: End,
) -> Result<Behind<'a>> {
    let key = &scope.keys.keys[near.key];
    let mut by_value = Vec::new();
    for &far in class.iter().filter(|&&end| end != near) {
        let mut offered = vec![0_u64; key.group_values.count];
        weigh(scope, select, far.member, Some(far), &mut |block, rows| {
            let values = scope.keys.keys[far.key].values.block(block)?;
            for &Weighted { row, weight } in rows {
                if let Some(sum) = offered.get_mut(values[row] as usize) {
                    *sum = sum.saturating_add(weight);
                }
            }
            Ok(())
        })?;
        for (product, earlier) in offered.iter_mut().zip(by_value) {
            *product = product.saturating_mul(earlier);
        }
        by_value = offered;
    }
    by_value[NULL_VALUE as usize] = 0;
    for product in &mut by_value[key.group_values.first_thinned as usize..] {
        *product = product.saturating_mul(key.group_values.thinning.into());
    }
    Ok(Behind { key, by_value })
}

/// Multiplies each row's weight and drops the rows that have none, with no branch to mispredict.
fn multiply(rows: &mut Vec<Weighted>, factor: impl Fn(usize) -> u64) {
    let (all, mut kept) = (rows.as_mut_slice(), 0);
    for at in 0..all.len() {
        let Weighted { row, weight } = all[at];
        let weight = weight.saturating_mul(factor(row));
        all[kept] = Weighted { row, weight };
        kept += usize::from(weight > 0);
    }
    rows.truncate(kept);
}
