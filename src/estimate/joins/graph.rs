//! A query level's tables that have learned joins, and the equalities between their keys, as the join model sees them.

use std::cmp::Reverse;

use monom_models::join::{Estimator, JoinEnd, JoinTree, Member};

use super::links::{self, Link, QueryKey};
use crate::estimate::scan::{LearnedEstimate, ScanEstimate};
use crate::pg::nodes::Var;
use crate::pg::optimizer::{EquivalenceClass, Rel, RestrictInfo, Root};
use crate::store::model::bound::{BoundJoins, BoundKey};
use crate::store::model::cache;
use crate::store::model::file::JoinFile;

/// The keys of new rows are not sampled, so a stale table's joins are used only up to this changed fraction.
const MAX_CHANGED_FRACTION: f64 = 1.25;
/// With more tables than this on one key, their pairs and triples are not estimated ahead of the join search.
const MAX_TABLES_PER_KEY: usize = 12;

#[derive(Default)]
pub struct JoinGraph<'p> {
    pub estimator: Estimator<JoinFile>,
    /// The estimator's members, in its order. A set of them is a bitmask.
    pub members: Vec<MemberTable<'p>>,
    pub keys: Vec<QueryKey>,
    pub links: Vec<Link<'p>>,
    /// The range table indexes of the subqueries whose rows depend on a model.
    pub subqueries: Vec<u32>,
}

pub struct MemberTable<'p> {
    /// The table, or the subquery whose proxy it is.
    pub rel: Rel<'p>,
    /// The table's rows when the join model was trained.
    pub trained_rows: f64,
}

/// How a table stands in for a subquery that passes some of the table's columns on.
pub struct SubqueryProxy<'a, 'p> {
    pub subquery: Rel<'p>,
    /// The query level that scans the table.
    pub root: Root<'p>,
    /// Whether the subquery groups the table's rows, after which only unique keys keep their distribution.
    pub is_merged: bool,
    /// Returns the subquery's column for an attribute number of the table.
    pub column_for: &'a dyn Fn(i16) -> Option<Var>,
}

/// The size of a set of relations: `rows` is `residual` times the join model's estimate of `tree`.
pub struct SetEstimate<'p> {
    pub tree: JoinTree,
    /// The selectivities of the other clauses, times the rows of the relations outside the tree and the tables' growth.
    pub residual: f64,
    pub rows: f64,
    /// The clauses that the tree accounts for, in the join that first built this set.
    pub learned: Vec<RestrictInfo<'p>>,
    pub selections: Vec<UnknownSelection>,
}

/// Some rows of a member that equalities select, with values that are not known when the query is planned.
#[derive(Clone, Copy)]
pub struct UnknownSelection {
    pub member: usize,
    pub selector: Selector,
    pub selectivity: f64,
    /// The factor that the residual has for it.
    pub factor: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Selector {
    /// Parameters, or the subquery of a semi join.
    Values,
    /// The other side of an inner join, with its index if it is a member too.
    Relation(Option<usize>),
}

impl SetEstimate<'_> {
    pub fn unlearned(rows: f64) -> Self {
        Self {
            tree: JoinTree::default(),
            residual: rows,
            rows,
            learned: Vec::new(),
            selections: Vec::new(),
        }
    }

    pub fn scale(&mut self, factor: f64) {
        self.residual *= factor;
        self.rows *= factor;
    }
}

/// The selectivity of the equality that an equivalence class implies between two tables.
pub struct PairSelectivity<'p> {
    pub rels: [Rel<'p>; 2],
    pub class: EquivalenceClass<'p>,
    pub selectivity: f64,
}

impl<'p> JoinGraph<'p> {
    /// Adds a table as `rel`, and returns its index. `column_for` maps the table's columns to those of `rel`.
    /// Returns `None` if the table has changed too much, or has no learned key that `rel` has and the user may see.
    pub fn add_member(
        &mut self,
        root: Root<'p>,
        rel: Rel<'p>,
        table: &ScanEstimate<'p>,
        only_unique: bool,
        column_for: &dyn Fn(i16) -> Option<Var>,
    ) -> Option<usize> {
        let (serving, member) = (&table.scan.serving, self.members.len());
        if serving.change.is_stale() && serving.change.fraction > MAX_CHANGED_FRACTION {
            return None;
        }
        let joins = cache::joins(&serving.bound)?;
        let in_query = |bound: &BoundKey| {
            let (key, attnums) = (bound.key, &bound.attnums);
            let column = |&attnum: &i16| column_for(serving.attnum_in_relation(attnum)?);
            let columns = attnums.iter().map(column).collect::<Option<_>>()?;
            let is_usable = (!only_unique || joins.file.schema().keys[key].is_unique)
                && serving.is_visible(root, table.scan.rel, 0, attnums);
            is_usable.then(|| QueryKey {
                end: JoinEnd { member, key },
                file: joins.file.clone(),
                key_group: bound.key_group,
                columns,
            })
        };
        let keys: Vec<_> = joins.keys.iter().filter_map(in_query).collect();
        if keys.is_empty() {
            return None;
        }
        let summary = serving.model().summary();
        let trained_rows = joins.file.counted_summary(joins.position, summary).rows() as f64;
        self.estimator
            .add(as_member(joins, table, &table.learned))?;
        self.keys.extend(keys);
        self.members.push(MemberTable { rel, trained_rows });
        Some(member)
    }

    /// Finds the keys that the query's inner joins equate, and tells the estimator.
    pub fn find_links(&mut self, root: Root<'p>) {
        self.keys.sort_by_key(|key| Reverse(key.columns.len()));
        self.links = links::find_all(root, &self.keys);
        // A join inside a subquery is already in its rows, so keep one end for each relation.
        self.links.retain_mut(|link| {
            let mut rels = Vec::new();
            link.ends.retain(|end| {
                let rel = self.members[end.member].rel;
                rels.push(rel);
                !rels[..rels.len() - 1].contains(&rel)
            });
            link.ends.len() > 1
        });
        for (index, link) in self.links.iter().enumerate() {
            let implied = link.implied_by(&self.links[..index]);
            self.estimator.equate_with_implied(&link.ends, &implied);
        }
    }

    pub fn estimate(
        &mut self,
        tree: JoinTree,
        residual: f64,
        learned: Vec<RestrictInfo<'p>>,
    ) -> SetEstimate<'p> {
        let rows = residual * self.estimator.estimate(&tree);
        SetEstimate {
            tree,
            residual,
            rows,
            learned,
            selections: Vec::new(),
        }
    }

    /// Whether a learned join links a member to another of the `members`.
    pub fn is_joined(&self, member: usize, members: u64) -> bool {
        let mut links = self.links.iter();
        links.any(|link| {
            link.end_among(1 << member).is_some()
                && link.end_among(members & !(1 << member)).is_some()
        })
    }

    /// Whether a clause is the equality of a learned join between two trees.
    pub fn is_linked(&self, clause: RestrictInfo, left: &JoinTree, right: &JoinTree) -> bool {
        clause.equivalence_class().is_some_and(|class| {
            let mut links = self.links.iter();
            links.any(|link| link.classes.contains(&class) && link.connects(left, right))
        })
    }

    /// Returns the selectivity, joined rows over the product of the sides' rows, for each two tables that are joined on
    /// a one-column key. Pairs that a wider key also joins are skipped, since the model cannot separate the equalities.
    pub fn pair_selectivities(&mut self) -> Vec<PairSelectivity<'p>> {
        let mut pairs = Vec::new();
        for (index, link) in self.links.iter().enumerate() {
            let (&[class], ..=MAX_TABLES_PER_KEY) = (&link.classes[..], link.ends.len()) else {
                continue;
            };
            let implied = link.implied_by(&self.links[..index]);
            for (position, left) in link.ends.iter().enumerate() {
                for right in &link.ends[..position] {
                    let rels = [left, right].map(|end| self.members[end.member].rel);
                    let [left, right] = [left, right].map(|end| 1 << end.member);
                    let both = left | right;
                    if implied.iter().all(|set| set & both != both) {
                        let mut rows = |members| self.estimator.rows_of(members);
                        let selectivity = (rows(both) / (rows(left) * rows(right))).min(1.0);
                        pairs.push(PairSelectivity {
                            rels,
                            class,
                            selectivity,
                        });
                    }
                }
            }
        }
        pairs
    }
}

/// Returns the current rows of the model's table, of which the scanned relation may be a partition or child.
pub fn table_rows(ScanEstimate { scan, .. }: &ScanEstimate) -> f64 {
    let rows = match scan.serving.is_child {
        true => scan.serving.change.rows.max(scan.tuples),
        false => scan.tuples,
    };
    rows.max(f64::MIN_POSITIVE)
}

/// Describes a filtered table to the join model. At least one row passes, so that its joins do not vanish.
pub fn as_member(
    joins: &BoundJoins,
    table: &ScanEstimate,
    learned: &LearnedEstimate,
) -> Member<JoinFile> {
    let summary = table.scan.serving.model().summary();
    let selectivity = learned.selectivity * (table.scan.tuples / table_rows(table));
    Member::new(
        joins.file.clone(),
        joins.position,
        summary,
        &table.scan.query_within_bounds(learned),
        selectivity.max(1.0 / summary.rows() as f64),
        learned.new_rows,
    )
}
