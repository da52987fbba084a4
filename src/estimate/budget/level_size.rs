//! How many rows a query level handles if it uses its indexes.
//!
//! This uses PostgreSQL's estimates, and only for one column at a time, where they are rarely far off.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::pg::nodes::{Expr, ExprKind, Var};
use crate::pg::optimizer::{Index, Rel, RestrictInfo, Root};

/// Indexes that leave more than this fraction of the rows may well lose to a sequential scan, and so bound nothing.
const MAX_INDEX_SELECTIVITY: f64 = 0.05;
/// The query around a subquery has not been sized yet, and is assumed to handle this many rows for each of its rows.
const SUBQUERY_FACTOR: f64 = 500.0;

pub struct LevelSize {
    /// This is infinite if the indexes do not narrow the level.
    pub rows: f64,
    /// The base relations of which unique keys leave one row, whatever has been written to them.
    pub found_by_key: FxHashSet<u32>,
}

/// Some rows of a relation. `is_unique` says that a unique index proves them to be at most one in each partition.
#[derive(Clone, Copy)]
struct Rows {
    count: f64,
    is_unique: bool,
}

/// The rows that a nested loop finds through indexes in one base relation, for each row of another.
struct Probe {
    inner: u32,
    outer: u32,
    rows: Rows,
}

impl Rows {
    const UNIQUE: Self = Self {
        count: 1.0,
        is_unique: true,
    };

    fn estimated(count: f64) -> Self {
        Self {
            count,
            is_unique: false,
        }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            is_unique: self.is_unique && other.is_unique,
        }
    }

    fn times(self, other: Self) -> Self {
        Self {
            count: self.count * other.count,
            is_unique: self.is_unique && other.is_unique,
        }
    }

    fn min(self, other: Self) -> Self {
        Self {
            count: self.count.min(other.count),
            is_unique: self.is_unique || other.is_unique,
        }
    }
}

impl LevelSize {
    pub fn of(root: Root) -> Self {
        let scans = scans_by_base_rel(root);
        let own_rows = |scans: &[Rel]| {
            scans
                .iter()
                .map(|&scan| filtered_rows(root, scan))
                .reduce(Rows::plus)
        };
        let mut rows: FxHashMap<_, _> = scans
            .iter()
            .filter_map(|(&rti, scans)| Some((rti, own_rows(scans)?)))
            .collect();
        let probes = probes(root, &scans);
        // Each pass follows the joins one table further. Relations that probes connect end in the same group.
        let mut groups: FxHashMap<_, _> = rows.keys().map(|&rti| (rti, rti)).collect();
        for _ in 1..rows.len() {
            for probe in &probes {
                let probed = rows[&probe.inner].min(rows[&probe.outer].times(probe.rows));
                rows.insert(probe.inner, probed);
                let group = groups[&probe.inner].min(groups[&probe.outer]);
                groups.extend([(probe.inner, group), (probe.outer, group)]);
            }
        }
        let mut group_rows = FxHashMap::<u32, f64>::default();
        for (rti, rows) in &rows {
            *group_rows.entry(groups[rti]).or_default() += rows.count;
        }
        let tuples: f64 = scans.values().flatten().map(|&scan| all_rows(scan)).sum();
        let is_narrow = group_rows.values().sum::<f64>() <= MAX_INDEX_SELECTIVITY * tuples;
        // Where no index joins two groups, an underestimate leads to a nested loop over all pairs of their rows.
        let pairs: f64 = group_rows.values().map(|rows| rows.max(1.0)).product();
        let factor = root.parent().map_or(1.0, |_| SUBQUERY_FACTOR);
        rows.retain(|_, rows| rows.is_unique);
        Self {
            rows: if is_narrow {
                factor * pairs
            } else {
                f64::INFINITY
            },
            found_by_key: rows.into_keys().collect(),
        }
    }
}

/// Returns what is scanned for each base relation: the relation itself, or its partitions or children.
fn scans_by_base_rel(root: Root<'_>) -> FxHashMap<u32, Vec<Rel<'_>>> {
    let parents: FxHashSet<_> = root
        .rels()
        .filter_map(|rel| Some(root.parent_of(rel)?.rti()))
        .collect();
    let mut scans = FxHashMap::<u32, Vec<Rel>>::default();
    for rel in root
        .rels()
        .filter(|rel| !rel.is_dummy() && !parents.contains(&rel.rti()))
    {
        let base = root.ancestors(rel).last().unwrap_or(rel);
        scans.entry(base.rti()).or_default().push(rel);
    }
    scans
}

fn all_rows(rel: Rel) -> f64 {
    rel.tuples().max(rel.rows())
}

/// Returns the rows that a relation's best index leaves for its own clauses.
fn filtered_rows(root: Root, rel: Rel) -> Rows {
    // PostgreSQL's estimate of a clause runs its stable functions, and must be the first to do so.
    let may_estimate =
        |clause: &RestrictInfo| clause.has_selectivity() || clause.expression().is_immutable();
    let mut rows = all_rows(rel);
    for index in Index::usable(rel) {
        rows = rows.min(index.tuples().max(1.0));
        for column in 0..index.key_columns() {
            let clauses = rel
                .clauses()
                .filter(|clause| index.matches(column, clause.expression()));
            rows = rows
                .min(rel.tuples() * root.selectivity(clauses.clone().filter(may_estimate), None));
            // The next column narrows the scan only after an equality.
            if !clauses.clone().any(RestrictInfo::is_equality) {
                break;
            } else if index.is_unique() && column + 1 == index.key_columns() {
                return Rows::UNIQUE;
            }
        }
    }
    let has_index = |arm: Expr| Index::usable(rel).any(|index| index.matches(0, arm));
    for clause in rel
        .clauses()
        .filter(|clause| clause.is_or())
        .filter(may_estimate)
    {
        if matches!(ExprKind::of(clause.expression()), ExprKind::Or(arms) if arms.iter().copied().all(has_index))
        {
            rows = rows.min(rel.tuples() * root.selectivity([clause], None));
        }
    }
    Rows::estimated(rows)
}

fn probes(root: Root, scans: &FxHashMap<u32, Vec<Rel>>) -> Vec<Probe> {
    let mut equated: Vec<Vec<Var>> = root
        .join_classes()
        .map(|class| class.members().filter_map(Expr::var).collect())
        .collect();
    // An outer join's clause forms no equivalence class.
    for clause in scans
        .keys()
        .filter_map(|&rti| root.rel(rti))
        .flat_map(Rel::join_clauses)
    {
        if clause.is_equality()
            && let ExprKind::Binary(binary) = ExprKind::of(clause.expression())
        {
            equated.push(
                [binary.left, binary.right]
                    .into_iter()
                    .filter_map(Expr::var)
                    .collect(),
            );
        }
    }
    let mut probes = Vec::new();
    for columns in &mut equated {
        columns.retain(|column| scans.contains_key(&column.rti));
        for &column in columns.iter() {
            let Some(rows) = rows_per_value(root, &scans[&column.rti], column) else {
                continue;
            };
            let (inner, outers) = (column.rti, columns.iter().map(|other| other.rti));
            probes.extend(outers.filter(|&outer| outer != inner).map(|outer| Probe {
                inner,
                outer,
                rows,
            }));
        }
    }
    probes
}

/// Returns the most rows that a base relation's scans read for one value of a column, or `None` if none has an index.
fn rows_per_value(root: Root, scans: &[Rel], column: Var) -> Option<Rows> {
    let through_index = |&scan: &Rel| {
        let leads = |index: &Index| {
            index.first_column().and_then(|own| root.base_column(own)) == Some(column)
        };
        let rows = |index: Index| match index.is_unique() && index.key_columns() == 1 {
            true => Rows::UNIQUE,
            false => Rows::estimated(index.max_rows_per_value(root)),
        };
        Index::usable(scan)
            .filter(leads)
            .map(rows)
            .reduce(Rows::min)
    };
    let indexed: Vec<_> = scans.iter().map(through_index).collect();
    let read = |(rows, &scan): (&Option<Rows>, _)| rows.unwrap_or(Rows::estimated(all_rows(scan)));
    let all = indexed.iter().zip(scans).map(read).reduce(Rows::plus);
    all.filter(|_| indexed.iter().any(Option::is_some))
}
