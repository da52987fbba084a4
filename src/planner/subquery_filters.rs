//! Estimating the clauses above a subquery or a CTE, by restating them in terms of the tables beneath it.

use super::groups::{self, GroupedRows, sole_rel};
use super::having::Grouping;
use super::origins;
use super::query_level::{QueryLevel, with_level};
use crate::pg::nodes::{Expr, tree};
use crate::pg::optimizer::{Arm, Rel, RestrictInfo, grouping, subquery};

/// The most arms and nested subqueries that are visited for one relation. CTEs that read each other can have very many.
const MAX_VISITS: usize = 32;

/// Estimates a subquery that has clauses of its own above it. Returns `None` if none of them is learned.
pub fn filtered_rows<'p>(level: &mut QueryLevel<'p>, rel: Rel<'p>) -> Option<f64> {
    let root = level.root;
    if rel.clauses().len() == 0 || !origins::is_learned_subquery(root, rel) {
        return None;
    }
    let restated = |clause: RestrictInfo<'p>| match clause.has_selectivity() {
        true => (clause, root.with_estimated_value(clause.expression())),
        false => (clause, clause.expression()),
    };
    let mut learned: Vec<_> = rel
        .clauses()
        .filter(|clause| !clause.is_redundant())
        .map(restated)
        .collect();
    let mut conditions: Vec<_> = learned.iter().map(|&(_, condition)| condition).collect();
    let selectivity = above_subquery(level, rel, &mut conditions, &mut { MAX_VISITS })?;
    learned.retain(|(_, condition)| conditions.contains(condition));
    let learned: Vec<_> = learned.into_iter().map(|(clause, _)| clause).collect();
    let others: Vec<_> = rel
        .clauses()
        .filter(|clause| !learned.contains(clause))
        .collect();
    level.learned_above_subqueries.extend(learned);
    Some(rel.tuples() * selectivity * root.selectivity(others, None))
}

/// Returns the selectivity of those conditions on a subquery's columns that are learned in all its arms, and removes
/// the others. Returns `None` if none is left.
fn above_subquery<'p>(
    level: &mut QueryLevel<'p>,
    rel: Rel<'p>,
    conditions: &mut Vec<Expr<'p>>,
    visits_left: &mut usize,
) -> Option<f64> {
    let (root, arms) = (level.root, subquery::arms(level.root, rel, 1));
    // A condition that one arm cannot estimate must be left out of the earlier arms too.
    'again: while !conditions.is_empty() {
        let (mut passing, mut all) = (0.0, 0.0);
        *visits_left = visits_left.checked_sub(arms.len())?;
        for (index, arm) in arms.iter().enumerate() {
            let output = |node: Expr| {
                let column = node
                    .var()
                    .filter(|column| node.is_var() && column.rti == rel.rti())?;
                // An arm that is itself a set operation may be one arm for a constant, and several for a column.
                let own = Some(subquery::arms(root, rel, column.attnum))
                    .filter(|own| own.len() == arms.len())?[index];
                (own.root == arm.root && own.is_flattened == arm.is_flattened).then_some(own.output)
            };
            let restate = |&condition: &Expr<'p>| tree::replace_vars(condition, output);
            let restated: Vec<_> = conditions.iter().map(restate).collect();
            let mut learned: Vec<_> = restated.iter().flatten().copied().collect();
            let selectivity = in_arm(level, *arm, &mut learned, visits_left);
            let mut are_learned = restated
                .iter()
                .map(|it| it.is_some_and(|it| learned.contains(&it)));
            let before = conditions.len();
            conditions.retain(|_| are_learned.next() == Some(true));
            if conditions.len() < before && index > 0 {
                continue 'again;
            }
            passing += arm.rows * selectivity;
            all += arm.rows;
        }
        return (!conditions.is_empty() && all > 0.0).then(|| (passing / all).min(1.0));
    }
    None
}

/// Returns the selectivity, among an arm's rows, of those conditions that are learned, and removes the others.
fn in_arm<'p>(
    current: &mut QueryLevel<'p>,
    arm: Arm<'p>,
    conditions: &mut Vec<Expr<'p>>,
    visits_left: &mut usize,
) -> f64 {
    let (root, mut pending, mut selectivity) = (arm.root, conditions.clone(), 1.0);
    // An arm may return a constant, to tell its rows from the other arms'.
    pending.retain(|&condition| {
        let truth = root.constant_truth(condition);
        selectivity *= f64::from(truth != Some(false));
        truth.is_none()
    });
    let mut in_level = |level: &mut QueryLevel<'p>| match arm.is_flattened {
        true => selectivity *= take_learned_on_rels(level, &mut pending, None, visits_left),
        false => selectivity *= take_learned(level, &mut pending, visits_left),
    };
    match root == current.root {
        true => in_level(current),
        false => _ = with_level(root, in_level),
    }
    conditions.retain(|condition| !pending.contains(condition));
    selectivity
}

/// Returns the selectivity of the conditions on a planned level's output that are learned, and removes those.
fn take_learned<'p>(
    level: &mut QueryLevel<'p>,
    pending: &mut Vec<Expr<'p>>,
    visits_left: &mut usize,
) -> f64 {
    let root = level.root;
    let keys = match &grouping::grouping_sets(root)[..] {
        [] if grouping::is_aggregated(root) => return 1.0,
        [] => grouping::distinct_keys(root),
        [keys] => keys.clone(),
        // Grouping sets return NULL in place of the keys that they lack.
        _ => return 1.0,
    };
    if keys.is_empty() {
        return take_learned_on_rels(level, pending, None, visits_left);
    }
    let input = GroupedRows {
        keys: &keys,
        rows: level.joined_rows.unwrap_or(1.0),
        needs_sizes: true,
    };
    let Some(groups) = input.learned_groups(level, None) else {
        return 1.0;
    };
    let grouping = Grouping {
        input,
        groups: &groups,
    };
    grouping.take_learned(level, pending)
        * take_learned_on_rels(level, pending, Some(&grouping), visits_left)
}

/// Returns the selectivity of the conditions on one relation each that are learned, and removes those. With a
/// `grouping` it is that among the groups, whose keys the conditions read.
fn take_learned_on_rels<'p>(
    level: &mut QueryLevel<'p>,
    pending: &mut Vec<Expr<'p>>,
    grouping: Option<&Grouping<'_, 'p>>,
    visits_left: &mut usize,
) -> f64 {
    let (root, mut selectivity) = (level.root, 1.0);
    let mut rels: Vec<_> = pending
        .iter()
        .filter_map(|&it| sole_rel(root, it))
        .collect();
    rels.sort_by_key(|rel| rel.rti());
    rels.dedup();
    for rel in rels.into_iter().filter(|&rel| !root.is_nullable(rel)) {
        let mut own: Vec<_> = pending
            .iter()
            .copied()
            .filter(|&it| sole_rel(root, it) == Some(rel))
            .collect();
        let learned = match root.table(rel) {
            None => above_subquery(level, rel, &mut own, visits_left),
            Some(_) => groups::narrow(level, rel, &mut own).and_then(|narrowed| match grouping {
                None => Some(narrowed.selectivity),
                Some(all) => {
                    Some(all.input.learned_groups(level, Some(&narrowed))?.count / all.groups.count)
                }
            }),
        };
        if let Some(learned) = learned.filter(|learned| learned.is_finite()) {
            selectivity *= learned.min(1.0);
            pending.retain(|condition| !own.contains(condition));
        }
    }
    selectivity
}
