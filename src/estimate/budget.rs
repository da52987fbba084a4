//! The budget of a planning: a costly step of an estimate is taken only if the plan could cost many times more.
//!
//! The measure is the rows that a query level reads if it uses its indexes. An indexed equality that leaves ten rows
//! needs no opinion on its `ILIKE`. Those rows come from PostgreSQL's estimates for one column at a time, which are
//! rarely far off, and no clock is read, so the same query always gets the same estimate.

use std::cell::Cell;
use std::thread::LocalKey;

use rustc_hash::FxHashMap;

use super::fallback::{Fallback, Result};
use super::serving::ServingModel;
use crate::pg::backend::{pgstat, session};
use crate::pg::nodes::Expr;
use crate::pg::optimizer::{Index, Rel, RestrictInfo, Root, RootState, StateType};

/// A step that handles fewer rows than this takes no longer than the model does.
const MIN_STEP_ROWS: f64 = 256.0;
/// The plan must read this many times the step's rows. Fetching a row also costs several times as much as testing one.
const MIN_RATIO: f64 = 2.0;
/// Indexes that leave more than this fraction of the rows may well lose to a sequential scan, and so bound nothing.
const MAX_INDEX_SELECTIVITY: f64 = 0.05;
/// A subquery's rows are taken to lead to this many times as many in the query around it.
const SUBQUERY_FACTOR: f64 = 10.0;

#[derive(Clone, Copy)]
pub struct Budget<'p> {
    root: Root<'p>,
    /// Whether PostgreSQL has sized the query level's relations, without which nothing can be said.
    is_sized: bool,
}

/// The argument and the result of each query level's last [`level_rows`], which all of a table's partitions share.
struct LevelRows;

thread_local! {
    static LEVEL_ROWS: RootState<LevelRows> = RootState::default();
}

impl StateType for LevelRows {
    type State<'p> = Cell<Option<(f64, Option<f64>)>>;

    fn table() -> &'static LocalKey<RootState<Self>> {
        &LEVEL_ROWS
    }
}

impl<'p> Budget<'p> {
    pub fn new(root: Root<'p>) -> Self {
        Self {
            root,
            is_sized: true,
        }
    }

    /// Returns the budget for reading a table's clauses ahead of PostgreSQL. It puts off every costly step.
    pub fn before_sizing(root: Root<'p>) -> Self {
        Self {
            is_sized: false,
            root,
        }
    }

    /// Checks that a step for the table's estimate, which handles `step_rows` rows, is worth taking.
    pub fn allows(self, rti: u32, serving: &ServingModel, step_rows: f64) -> Result<()> {
        if step_rows < MIN_STEP_ROWS || !self.root.rel(rti).is_some_and(Rel::has_indexes) {
            return Ok(());
        } else if !self.is_sized {
            return Err(Fallback::NotFolded);
        }
        let changed_rows = serving.change.fraction * serving.bound.rows();
        let known = RootState::<LevelRows>::get(self.root);
        let known =
            known.unwrap_or_else(|| RootState::<LevelRows>::insert(self.root, Cell::new(None)));
        let same = known.get().filter(|&(changed, _)| changed == changed_rows);
        let (_, rows) = same.unwrap_or_else(|| (changed_rows, level_rows(self.root, changed_rows)));
        known.set(Some((changed_rows, rows)));
        match rows {
            Some(rows) if rows < MIN_RATIO * step_rows => Err(Fallback::FewRows),
            _ => Ok(()),
        }
    }
}

/// Returns the rows of all the level's relations, if each is read through its best index, or `None` if indexes
/// do not narrow the level. `changed_rows` have been written since the model was trained.
fn level_rows(root: Root, changed_rows: f64) -> Option<f64> {
    // By the range table index of each base relation, with those of its partitions or children.
    let (mut rows, mut tuples) = (FxHashMap::<u32, f64>::default(), 0.0);
    let parents: Vec<_> = root.rels().filter_map(|rel| root.parent_of(rel)).collect();
    for rel in root.rels().filter(|rel| !rel.is_dummy()) {
        if !root.is_parent_table(rel) && (root.table(rel).is_some() || !parents.contains(&rel)) {
            let base = root.ancestors(rel).last().unwrap_or(rel);
            *rows.entry(base.rti()).or_default() += filtered_rows(root, rel, changed_rows);
            tuples += rel.tuples().max(rel.rows());
        }
    }
    // Each pass follows the joins one table further.
    let bases: Vec<_> = root.rels().filter(|rel| rel.is_base_or_join()).collect();
    let probes: Vec<_> = bases.iter().flat_map(|&rel| probes(root, rel)).collect();
    for _ in 1..bases.len() {
        for probe in &probes {
            let outer_rows = rows.get(&probe.outer).copied().unwrap_or(f64::INFINITY);
            let probed = |own: &mut f64| *own = own.min(outer_rows * probe.rows);
            rows.entry(probe.inner).and_modify(probed);
        }
    }
    let total: f64 = bases.iter().filter_map(|rel| rows.get(&rel.rti())).sum();
    let factor = root.parent().map_or(1.0, |_| SUBQUERY_FACTOR);
    (total <= MAX_INDEX_SELECTIVITY * tuples).then_some(factor * total)
}

/// Returns the rows that a relation's best index leaves for its own clauses. Any of the `changed_rows` that
/// ANALYZE has not seen may be among them.
fn filtered_rows(root: Root, rel: Rel, changed_rows: f64) -> f64 {
    let Some(table) = root.table(rel) else {
        return rel.tuples().max(rel.rows());
    };
    // PostgreSQL's estimate of a clause runs its stable functions, and must be the first to do so.
    let may_estimate =
        |clause: &RestrictInfo| clause.has_selectivity() || clause.expression().is_immutable();
    let mut rows = rel.tuples();
    for index in Index::usable(rel) {
        let on_key = |column| {
            let is_value = |other: Expr| !other.contains_vars();
            let matches =
                move |&clause: &_| index.compared_with(column, clause).is_some_and(is_value);
            rel.clauses().filter(matches)
        };
        let is_equated = |column| on_key(column).any(RestrictInfo::is_equality);
        if index.is_unique() && (0..index.key_columns()).all(is_equated) {
            return 1.0;
        }
        let selectivity = root.selectivity(on_key(0).filter(may_estimate), None);
        rows = rows.min(index.tuples()).min(selectivity * rel.tuples());
    }
    let is_counted = changed_rows > 0.0 && pgstat::is_tracking_counts() && !session::is_standby();
    let unseen_rows = match is_counted {
        true => changed_rows.min(pgstat::table_stats(table.relation).not_analysed as f64),
        false => changed_rows,
    };
    (rows + unseen_rows).min(rel.tuples())
}

/// An index through which a nested loop can find one relation's rows for each row of another.
struct Probe {
    inner: u32,
    outer: u32,
    rows: f64,
}

fn probes<'p>(root: Root<'p>, rel: Rel<'p>) -> Vec<Probe> {
    let mut probes = Vec::new();
    for index in Index::usable(rel).filter(|_| root.has_joins()) {
        let classes = root.join_classes();
        let classes = classes.filter(|class| class.members().any(|member| index.is_key(0, member)));
        let outer_joins = rel.join_clauses().filter(|clause| clause.is_equality());
        let others = (classes.flat_map(|class| class.members()))
            .chain(outer_joins.filter_map(|clause| index.compared_with(0, clause)));
        let outers = others.filter_map(|other| Some(other.strip_relabel().var()?.rti));
        probes.extend(
            outers
                .filter(|&outer| outer != rel.rti())
                .map(|outer| Probe {
                    inner: rel.rti(),
                    outer,
                    rows: index.rows_per_value(root),
                }),
        );
    }
    probes
}
