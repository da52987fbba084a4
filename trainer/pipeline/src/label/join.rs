//! Counting a join along its tree, in time linear in its tables.

use monom_models::join::End;

use super::scan::passes;
use crate::queries::Select;
use crate::scope::Scope;

pub fn count(scope: &Scope, select: &Select) -> u64 {
    let mut total: u64 = 0;
    weigh(scope, select, 0, None, |_, weight| {
        total = total.saturating_add(weight)
    });
    total
}

/// Tells `add` how many result rows each passing row of a member gives with all that lies behind
/// it, that is, in every class but the one it was reached by.
fn weigh(
    scope: &Scope,
    select: &Select,
    member: usize,
    reached_by: Option<End>,
    mut add: impl FnMut(usize, u64),
) {
    let mut behind = Vec::new();
    for class in &select.classes {
        let Some(&near) = class
            .iter()
            .find(|&&end| end.member == member && Some(end) != reached_by)
        else {
            continue;
        };
        for &other in class.iter().filter(|&&end| end != near) {
            let values = &scope.keys.keys[other.key].values;
            let mut by_value: Vec<u64> = vec![0; scope.keys.values_in_group(other.key)];
            let add: &mut dyn FnMut(usize, u64) = &mut |row, weight| {
                let sum = &mut by_value[values[row] as usize];
                *sum = sum.saturating_add(weight);
            };
            weigh(scope, select, other.member, Some(other), add);
            by_value[crate::joins::NULL_VALUE as usize] = 0;
            behind.push((&scope.keys.keys[near.key].values, by_value));
        }
    }
    let scan = &select.scans[member];
    let source = &scope.tables[scan.table];
    let accepted = |filter: &monom_models::query::Filter| -> (usize, Vec<bool>) {
        (
            filter.column,
            (0..source.marginals[filter.column].ranks())
                .map(|rank| filter.selection.share_of(rank) > 0)
                .collect(),
        )
    };
    let hull: Vec<(usize, Vec<bool>)> = scan.query.filters.iter().map(accepted).collect();
    for (at, row) in source.kept.iter().flat_map(|kept| kept.rows()).enumerate() {
        let in_hull = hull.iter().fold(true, |all, (column, accepted)| {
            all & accepted[usize::from(row[*column])]
        });
        if in_hull && (scan.query.alternatives.is_empty() || passes(&scan.query, row)) {
            add(
                at,
                behind.iter().fold(1, |weight, (values, by_value)| {
                    weight.saturating_mul(by_value[values[at] as usize])
                }),
            );
        }
    }
}
