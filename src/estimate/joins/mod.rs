//! The rows of joins.
//!
//! A set of relations is a tree of learned joins, times a `rest`: the selectivities that PostgreSQL
//! has for everything else, and the rows of the relations outside the tree. Each set is sized once.
//! A subquery that passes a table's keys on has that table as its stand-in in the tree.

pub mod links;
mod pairs;
mod probes;

use std::rc::Rc;
use std::sync::Arc;

use monom_models::join::{Estimator, GroupColumn, JoinEnd, JoinTree, Member};
use monom_models::summary::GroupProfile;
use rustc_hash::FxHashMap;

use self::links::{KeyFamily, Link, QueryKey};
use super::groups::key::LearnedKey;
use super::scan::{LearnedEstimate, ScanEstimate};
use crate::pg::nodes::Var;
use crate::pg::optimizer::{EquivalenceClass, Rel, Relids, RestrictInfo, Root};
use crate::store::model::bound::{BoundJoins, BoundKey};
use crate::store::model::cache;
use crate::store::model::file::JoinFile;

/// The keys of new rows are not sampled, so a stale table's joins serve only up to this change.
const MOST_CHANGE: f64 = 1.25;
/// With more tables than this on one key, their pairs and triples are not estimated ahead of the search.
const MAX_TABLES_PER_KEY: usize = 12;

#[derive(Default)]
pub struct JoinEstimates<'p> {
    estimator: Estimator<JoinFile>,
    keys: Vec<QueryKey>,
    links: Vec<Link<'p>>,
    /// In the estimator's order.
    members: Vec<MemberTable<'p>>,
    sets: FxHashMap<Relids, Rc<SetEstimate<'p>>>,
    /// The numbers of the subqueries in which models have had a say.
    subqueries: Vec<u32>,
}

/// How a table stands in for a subquery that passes some of its columns on.
pub struct SubqueryProxy<'a, 'p> {
    pub subquery: Rel<'p>,
    /// The level that scans the table.
    pub root: Root<'p>,
    /// The subquery has merged the table's rows, and so keeps the distribution of unique keys alone.
    pub is_merged: bool,
    /// The subquery's column for one of the table's.
    pub column_for: &'a dyn Fn(i16) -> Option<Var>,
}

struct MemberTable<'p> {
    /// The table, or the subquery that it stands in for.
    rel: Rel<'p>,
    trained_rows: f64,
}

/// Its rows are `rest` times those of its tree.
struct SetEstimate<'p> {
    tree: JoinTree,
    rest: f64,
    rows: f64,
    /// The clauses that the tree accounts for, as the set was first built.
    learned: Vec<RestrictInfo<'p>>,
}

/// The selectivity of the equality that a class gives between two tables.
pub struct PairSelectivity<'p> {
    pub rels: [Rel<'p>; 2],
    pub class: EquivalenceClass<'p>,
    pub selectivity: f64,
}

/// The shares of a relation's rows that join one row of another.
#[derive(Clone, Copy)]
pub struct ProbeSelectivity {
    /// Of those that pass its filters.
    pub filtered: f64,
    pub unfiltered: f64,
}

impl<'p> SetEstimate<'p> {
    fn unlearned(rows: f64) -> Rc<Self> {
        Rc::new(Self {
            tree: JoinTree::default(),
            rest: rows,
            rows,
            learned: Vec::new(),
        })
    }
}

/// The rows now of the table that a relation's model is of.
fn table_rows(table: &ScanEstimate) -> f64 {
    let scan = &table.scan;
    if scan.serving.is_child {
        scan.serving.change.rows.max(scan.tuples)
    } else {
        scan.tuples
    }
    .max(f64::MIN_POSITIVE)
}

fn as_member(
    joins: &BoundJoins,
    table: &ScanEstimate,
    learned: &LearnedEstimate,
) -> Member<JoinFile> {
    let summary = table.scan.serving.model().summary();
    // As for a scan, never less than a row: what is joined to it should not vanish.
    let share = (learned.selectivity * (table.scan.tuples / table_rows(table)))
        .max(1.0 / summary.rows() as f64);
    Member::new(
        joins.file.clone(),
        joins.position,
        summary,
        &table.scan.query_within_bounds(learned),
        share,
        learned.new_rows,
    )
}

impl<'p> JoinEstimates<'p> {
    /// Adds one of the query's tables, if it has learned joins.
    pub fn add_table(&mut self, root: Root<'p>, table: &ScanEstimate<'p>) -> Option<()> {
        let rel = table.scan.rel;
        let member = self.add_member(root, rel, table, false, &|number| {
            Some(Var {
                rti: rel.rti(),
                attnum: number,
            })
        })?;
        let rest = table.other_selectivity * table_rows(table) / self.members[member].trained_rows;
        let alone = self.set_estimate(JoinTree::of_member(member), rest, Vec::new());
        self.sets.insert(rel.relids(), Rc::new(alone));
        Some(())
    }

    pub fn add_subquery(&mut self, subquery: Rel, rows: f64) {
        self.subqueries.push(subquery.rti());
        self.sets
            .insert(subquery.relids(), SetEstimate::unlearned(rows));
    }

    /// The subquery must have been added.
    pub fn add_subquery_proxy(
        &mut self,
        stand_in: &SubqueryProxy<'_, 'p>,
        table: &ScanEstimate<'p>,
    ) -> Option<()> {
        let subquery = self.sets.get(&stand_in.subquery.relids())?.clone();
        let member = self.add_member(
            stand_in.root,
            stand_in.subquery,
            table,
            stand_in.is_merged,
            stand_in.column_for,
        )?;
        let tree = subquery.tree.inner_join(&JoinTree::of_member(member));
        let rest = subquery.rows / self.estimator.estimate(&tree);
        self.sets.insert(
            stand_in.subquery.relids(),
            Rc::new(SetEstimate {
                tree,
                rest,
                rows: subquery.rows,
                learned: Vec::new(),
            }),
        );
        Some(())
    }

    /// `None` if the table has no key that `rel` can be joined on.
    fn add_member(
        &mut self,
        root: Root<'p>,
        rel: Rel<'p>,
        table: &ScanEstimate<'p>,
        only_unique: bool,
        column_for: &dyn Fn(i16) -> Option<Var>,
    ) -> Option<usize> {
        let ScanEstimate { scan, learned, .. } = table;
        let serving = &scan.serving;
        (!serving.change.is_stale() || serving.change.fraction <= MOST_CHANGE).then_some(())?;
        let joins = cache::joins(&serving.bound)?;
        let with_columns = |key: &'_ BoundKey| {
            let is_usable = !only_unique || joins.file.schema().keys[key.key].is_unique;
            let column = |&number: &i16| column_for(serving.attnum_in_relation(number)?);
            let columns = key.attnums.iter().map(column).collect::<Option<_>>()?;
            let family = KeyFamily {
                join_file: Arc::as_ptr(joins.file.parsed()),
                label: key.label,
            };
            let end = JoinEnd {
                member: self.members.len(),
                key: key.key,
            };
            (is_usable && serving.is_visible(root, scan.rel, 0, &key.attnums)).then_some(QueryKey {
                end,
                family,
                columns,
            })
        };
        let keys: Vec<_> = joins.keys.iter().filter_map(with_columns).collect();
        (!keys.is_empty()).then_some(())?;
        let learned_on = joins
            .file
            .counted_summary(joins.position, serving.model().summary());
        let trained_rows = learned_on.rows() as f64;
        let member = self.estimator.add(as_member(joins, table, learned))?;
        self.keys.extend(keys);
        self.members.push(MemberTable { rel, trained_rows });
        Some(member)
    }

    /// Finds the learned joins among all that has been added.
    pub fn link(&mut self, root: Root<'p>) {
        if self.members.len() < 2 && self.subqueries.is_empty() {
            return *self = Self::default();
        }
        self.keys
            .sort_by_key(|key| std::cmp::Reverse(key.columns.len()));
        self.links = links::links(root, &self.keys);
        // What a subquery has joined already is in its rows.
        for link in &mut self.links {
            let mut rels = Vec::new();
            link.ends.retain(|end| {
                let rel = self.members[end.member].rel;
                rels.push(rel);
                !rels[..rels.len() - 1].contains(&rel)
            });
        }
        self.links.retain(|link| link.ends.len() > 1);
        for (at, link) in self.links.iter().enumerate() {
            self.estimator
                .equate_with_implied(&link.ends, &link.implied_by(&self.links[..at]));
        }
    }

    /// The groups that the keys on one star of the whole join form. Those keys are taken from `keys`.
    pub fn take_group_profile<'a>(
        &mut self,
        keys: &mut Vec<LearnedKey<'a>>,
        sampled: usize,
    ) -> Option<(GroupProfile, Vec<LearnedKey<'a>>)> {
        let (_, whole) = self
            .sets
            .iter()
            .max_by_key(|(rels, _)| rels.iter().count())?;
        let inner_joined = whole.tree.members;
        let member_of = |key: &LearnedKey<'_>| {
            self.members
                .iter()
                .position(|member| member.rel == key.table.scan.rel)
        };
        let column = |key: &LearnedKey<'a>| {
            Some(GroupColumn {
                member: member_of(key)?,
                column: key.column,
                counts: key.table.scan.serving.value_counts(key.column),
            })
        };
        let columns: Vec<_> = keys.iter().filter_map(column).collect();
        let (profile, star) = self
            .estimator
            .group_profile(inner_joined, &columns, sampled)?;
        Some((
            profile,
            keys.extract_if(.., |key| {
                member_of(key).is_some_and(|member| star >> member & 1 == 1)
            })
            .collect(),
        ))
    }

    /// For each two tables that are joined on a key of one column.
    pub fn pair_selectivities(&mut self) -> Vec<PairSelectivity<'p>> {
        let mut pairs = Vec::new();
        for (number, link) in self.links.iter().enumerate() {
            let (&[class], ..=MAX_TABLES_PER_KEY) = (&link.classes[..], link.ends.len()) else {
                continue;
            };
            let implied = link.implied_by(&self.links[..number]);
            for (at, left) in link.ends.iter().enumerate() {
                for right in &link.ends[..at] {
                    let rels = [left, right].map(|end| self.members[end.member].rel);
                    let [left, right] = [left, right].map(|end| 1 << end.member);
                    if implied
                        .iter()
                        .any(|set| set & (left | right) == left | right)
                    {
                        continue;
                    }
                    let [both, left, right] =
                        [left | right, left, right].map(|members| self.estimator.rows_of(members));
                    pairs.push(PairSelectivity {
                        rels,
                        class,
                        selectivity: (both / (left * right)).min(1.0),
                    });
                }
            }
        }
        pairs
    }

    /// Those of a relation that has been sized here.
    pub fn rows(&self, rel: Rel) -> Option<f64> {
        self.sets.get(&rel.relids()).map(|set| set.rows)
    }

    pub fn members(&self) -> impl Iterator<Item = Rel<'p>> {
        self.members.iter().map(|member| member.rel)
    }

    /// The rows of a join's tree, were one of the [`Self::members`] to have another estimate.
    pub fn tree_rows_with(
        &self,
        join: Rel,
        table: &ScanEstimate,
        learned: &LearnedEstimate,
    ) -> Option<f64> {
        let tree = &self.sets.get(&join.relids())?.tree;
        let number = self.members().position(|rel| rel == table.scan.rel)?;
        let member = as_member(cache::joins(&table.scan.serving.bound)?, table, learned);
        Some(self.estimator.with_member(number, member).estimate(tree))
    }

    /// Whether a clause among the relations of a join is accounted for by its tree.
    pub fn is_learned(&self, rel: Rel, clause: RestrictInfo) -> bool {
        let rels = rel.relids();
        let is_same = |learned: &RestrictInfo| {
            *learned == clause
                || (learned.equivalence_class().is_some()
                    && learned.equivalence_class() == clause.equivalence_class())
        };
        self.sets.iter().any(|(subset, estimate)| {
            subset.is_subset(&rels) && estimate.learned.iter().any(is_same)
        })
    }

    fn set_estimate(
        &mut self,
        tree: JoinTree,
        rest: f64,
        learned: Vec<RestrictInfo<'p>>,
    ) -> SetEstimate<'p> {
        SetEstimate {
            rows: rest * self.estimator.estimate(&tree),
            tree,
            rest,
            learned,
        }
    }

    fn is_linked(&self, clause: RestrictInfo, left: &JoinTree, right: &JoinTree) -> bool {
        let links = |class| {
            self.links.iter().any(|link| {
                link.classes.contains(&class) && link.connects(left.members, right.members)
            })
        };
        clause.equivalence_class().is_some_and(links)
    }
}
