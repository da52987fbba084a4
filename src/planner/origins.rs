//! Following a subquery's column down to the trained table that it comes from, so that a filter or a
//! join on it is still learned.

use super::query_level;
use super::query_level::{QueryLevel, with_level};
use crate::estimate::scan::{Scan, ScanEstimate};
use crate::pg::nodes::{Var, tree};
use crate::pg::optimizer::{Rel, RestrictInfo, Root, grouping, subquery};

/// Subqueries within subqueries are followed this far.
const DEEPEST: usize = 8;

/// A table's column, at the level that scans the table.
#[derive(Clone, Copy)]
pub struct Origin<'p> {
    pub root: Root<'p>,
    pub rel: Rel<'p>,
    pub number: i16,
    /// On the way up, rows were merged by GROUP BY or DISTINCT.
    pub is_merged: bool,
    /// On the way up, the table was joined to others, or is the largest arm of several.
    pub is_mixed: bool,
}

/// A subquery's rows once its own clauses are learned.
pub struct FilteredSubquery<'p> {
    pub rows: f64,
    pub learned: Vec<RestrictInfo<'p>>,
}

/// Whether a model has had a say in the rows of a subquery.
pub fn is_learned_subquery(root: Root, rel: Rel) -> bool {
    let arms = || {
        subquery::arms(
            root,
            Var {
                rti: rel.rti(),
                attnum: 1,
            },
        )
    };
    subquery::is_subquery(root, rel)
        && !rel.is_dummy()
        && arms().iter().any(|arm| query_level::is_learned(arm.root))
}

pub fn origin(mut root: Root, mut column: Var) -> Option<Origin> {
    let (mut is_merged, mut is_mixed) = (false, false);
    for _ in 0..DEEPEST {
        let arms = subquery::arms(root, column);
        let arm = arms
            .iter()
            .max_by(|left, right| left.rows.total_cmp(&right.rows))?;
        is_merged |= !arm.is_flattened && grouping::is_aggregated_or_distinct(arm.root);
        is_mixed |= arms.len() > 1
            || (!arm.is_flattened
                && arm
                    .root
                    .rels()
                    .filter(|rel| rel.is_base_or_join())
                    .nth(1)
                    .is_some());
        (root, column) = (arm.root, arm.output.var()?);
        let rel = root.rel(column.rti)?;
        if root.table(rel).is_some() {
            return Some(Origin {
                root,
                rel,
                number: column.attnum,
                is_merged,
                is_mixed,
            });
        }
    }
    None
}

impl<'p> Origin<'p> {
    pub fn is_same_table(self, other: Self) -> bool {
        self.root == other.root && self.rel == other.rel
    }

    /// Shows `visit` the table's estimate, if it has one. `current` is the level that we are at work on.
    pub fn with_estimate<T>(
        self,
        current: &mut QueryLevel<'p>,
        visit: impl FnOnce(&ScanEstimate<'p>) -> Option<T>,
    ) -> Option<T> {
        let in_level = |level: &mut QueryLevel<'p>| {
            let at = level.position(self.rel).filter(|_| !self.rel.is_dummy())?;
            visit(level.tables[at].estimate(self.root)?)
        };
        if self.root == current.root {
            in_level(current)
        } else {
            with_level(self.root, in_level)?
        }
    }
}

/// For a subquery that gives some of one table's rows: the share of those that pass the subquery's
/// clauses too, by the table's model. `None` if no clause is learned.
pub fn filtered_subquery<'p>(
    level: &mut QueryLevel<'p>,
    rel: Rel<'p>,
) -> Option<FilteredSubquery<'p>> {
    let root = level.root;
    let plain_origin =
        |var: Var| origin(root, var).filter(|origin| !origin.is_merged && !origin.is_mixed);
    let table = rel
        .clauses()
        .find_map(|clause| plain_origin(*tree::vars(clause.expression())?.first()?))?;
    let beneath = |var: Var| {
        let origin = plain_origin(var).filter(|origin| origin.is_same_table(table))?;
        Some(Var {
            rti: origin.rel.rti(),
            attnum: origin.number,
        })
    };
    let relation = table.root.table(table.rel)?.relation;
    let translated: Vec<_> = rel
        .clauses()
        .filter_map(|clause| {
            Some((
                clause,
                subquery::translate_clause(clause, relation, beneath)?,
            ))
        })
        .collect();
    table.with_estimate(level, |estimate| {
        let clauses = estimate
            .scan
            .learned_clauses()
            .chain(translated.iter().map(|&(_, copy)| copy));
        // The table's own clauses were learned, so their values may be worked out again.
        let is_estimated = |clause: RestrictInfo| {
            clause.has_selectivity() || estimate.scan.condition_of(clause).is_some()
        };
        let both = Scan::read(
            table.root,
            table.rel,
            clauses,
            estimate.scan.serving.clone(),
            is_estimated,
        )
        .ok()?;
        let is_learned = |copy: RestrictInfo| both.condition_of(copy).is_some_and(Result::is_ok);
        let learned: Vec<_> = translated
            .iter()
            .filter(|&&(_, copy)| is_learned(copy))
            .map(|&(clause, _)| clause)
            .collect();
        (!learned.is_empty() && estimate.learned.selectivity > 0.0).then_some(())?;
        let share =
            (both.estimate(both.conditions()).selectivity / estimate.learned.selectivity).min(1.0);
        let others = rel.clauses().filter(|clause| !learned.contains(clause));
        Some(FilteredSubquery {
            rows: rel.tuples() * share * root.selectivity(others, None),
            learned,
        })
    })
}
