//! Sizing joins.
//!
//! A set of relations is a tree of learned joins, times a `rest`: the selectivities that PostgreSQL
//! has for everything else, and the rows of the relations outside the tree. Each set is sized once.

use std::rc::Rc;

use monom_models::join::{Branch, Estimator, Kind, Member, Tree};
use pgrx::pg_sys::JoinType;
use rustc_hash::FxHashMap;

use super::level::Table;
use super::links::{self, Key, Link};
use crate::pg::join::Join;
use crate::pg::path::Parameterisation;
use crate::pg::rel::{Clause, Rel, RelSet, Root};
use crate::store::trained::{JoinSet, Joined};

/// With more tables than this on one key, their pairs and triples are not estimated ahead of the search.
const MOST_ON_A_KEY: usize = 12;

#[derive(Clone)]
struct Size {
    tree: Tree,
    rest: f64,
    rows: f64,
    /// The clauses that the tree accounts for, as first built.
    learned: Vec<Clause>,
}

/// The shares of a relation's rows that join one row of another.
#[derive(Clone, Copy)]
pub struct Matches {
    /// Of those that pass its filters.
    pub filtered: f64,
    pub unfiltered: f64,
}

pub struct Joins {
    estimator: Estimator<JoinSet>,
    keys: Vec<Key>,
    links: Vec<Link>,
    /// Each member's relation, and its rows at training.
    members: Vec<(Rel, f64)>,
    sizes: FxHashMap<RelSet, Rc<Size>>,
}

impl Joins {
    /// `None` unless two of the query's tables share a join model.
    pub fn new(root: Root, tables: &mut [Table]) -> Option<Self> {
        let set_of = |table: &Table| {
            Some(
                table
                    .usable()
                    .filter(|_| table.rel.is_top())?
                    .trained
                    .join_set
                    .as_ref()?
                    .0
                    .clone(),
            )
        };
        let sets: Vec<Option<String>> = tables.iter().map(set_of).collect();
        let is_shared = |set: &Option<String>| {
            set.is_some() && sets.iter().filter(|&own| own == set).count() > 1
        };
        let mut joins: Self = Self {
            estimator: Estimator::default(),
            keys: Vec::new(),
            links: Vec::new(),
            members: Vec::new(),
            sizes: FxHashMap::default(),
        };
        for (table, _) in tables
            .iter_mut()
            .zip(&sets)
            .filter(|(table, set)| is_shared(set) && !table.rel.is_dummy())
        {
            joins.add(root, table);
        }
        joins
            .keys
            .sort_by_key(|key| std::cmp::Reverse(key.columns.len()));
        joins.links = links::links(root, &joins.keys);
        joins
            .links
            .iter()
            .for_each(|link| joins.estimator.equate(&link.ends));
        joins.teach_postgres(root);
        (joins.members.len() > 1).then_some(joins)
    }

    /// PostgreSQL costs a hash or merge join by its clause's selectivity, not by the join's rows.
    /// Telling it ours also spares it comparing two lists of common values.
    fn teach_postgres(&mut self, root: Root) {
        for link in self
            .links
            .iter()
            .filter(|link| link.classes.len() == 1 && link.ends.len() <= MOST_ON_A_KEY)
        {
            for (at, left) in link.ends.iter().enumerate() {
                for right in &link.ends[..at] {
                    let mut rows = |members: u64| {
                        self.estimator.estimate(&Tree {
                            members,
                            branches: Vec::new(),
                        })
                    };
                    let [a, b]: [u64; 2] = [1 << left.member, 1 << right.member];
                    let selectivity: f64 = (rows(a | b) / (rows(a) * rows(b))).min(1.0);
                    let [a, b]: [Rel; 2] = [left, right].map(|end| self.members[end.member].0);
                    let clauses = root.equalities(a, b).chain(root.equalities(b, a));
                    for clause in clauses.filter(|clause| clause.class() == Some(link.classes[0])) {
                        clause.remember_selectivity(Some(selectivity));
                    }
                }
            }
        }
    }

    fn add(&mut self, root: Root, table: &mut Table) -> Option<()> {
        let rel: Rel = table.rel;
        let sized = table.size(root)?;
        let usable = Some(&sized.scan.usable).filter(|usable| !usable.is_part)?;
        let Joined {
            set,
            position,
            keys,
        } = usable.trained.joined()?;
        let summary = usable.trained.model().summary();
        let trained_rows: f64 = summary.rows() as f64;
        // As for a scan, never less than a row: what is joined to it should not vanish.
        let share: f64 = sized.estimate.share.max(1.0 / trained_rows);
        let member = Member::new(
            set.clone(),
            *position,
            summary,
            &sized.estimate.query,
            share,
            sized.estimate.new_rows,
        );
        let member: usize = self.estimator.add(member)?;
        for (key, label, numbers) in keys
            .iter()
            .filter(|key| usable.is_visible(root, rel, 0, &key.2))
        {
            let columns = numbers
                .iter()
                .map(|&number| (rel.number(), number))
                .collect();
            self.keys.push(Key {
                end: monom_models::join::End { member, key: *key },
                group: (Rc::as_ptr(&set.0).cast(), *label),
                columns,
            });
        }
        let rest: f64 = sized.rest * sized.scan.tuples / trained_rows;
        self.members.push((rel, trained_rows));
        self.sizes.insert(
            rel.set(),
            Rc::new(Size {
                tree: Tree::of(member),
                rest,
                rows: share * trained_rows * rest,
                learned: Vec::new(),
            }),
        );
        Some(())
    }

    pub fn rows(&self, rel: Rel) -> Option<f64> {
        self.sizes.get(&rel.set()).map(|size| size.rows)
    }

    /// Whether a clause among the relations of a join is accounted for by its tree.
    pub fn is_learned(&self, rel: Rel, clause: Clause) -> bool {
        let set: RelSet = rel.set();
        let is_same = |own: &Clause| {
            *own == clause || (own.class().is_some() && own.class() == clause.class())
        };
        self.sizes
            .iter()
            .any(|(own, size)| own.is_subset(&set) && size.learned.iter().any(is_same))
    }

    /// `None` if neither side has a learned part.
    pub fn size(&mut self, join: Join) -> Option<f64> {
        let set: RelSet = join.result.set();
        if let Some(known) = self.sizes.get(&set) {
            return Some(known.rows);
        }
        let known = join.sides.map(|side| self.sizes.get(&side.set()).cloned());
        known.iter().any(Option::is_some).then_some(())?;
        let plain = |side: Rel| {
            Rc::new(Size {
                tree: Tree::default(),
                rest: side.rows(),
                rows: side.rows(),
                learned: Vec::new(),
            })
        };
        let [outer, inner] = [0, 1].map(|side| {
            known[side]
                .clone()
                .unwrap_or_else(|| plain(join.sides[side]))
        });
        let kind: Option<Kind> = match join.kind() {
            JoinType::JOIN_INNER => None,
            JoinType::JOIN_LEFT => Some(Kind::Left),
            JoinType::JOIN_SEMI => Some(Kind::Semi),
            JoinType::JOIN_ANTI => Some(Kind::Anti),
            _ => return None,
        };
        let mut size: Size = match kind {
            None => self.inner_join(join, &outer, &inner),
            Some(kind) => self
                .branch(join, kind, &outer, &inner)
                .unwrap_or_else(|| Size {
                    tree: outer.tree.clone(),
                    rest: outer.rest * join.rows_per_outer_row(),
                    rows: 0.0,
                    learned: Vec::new(),
                }),
        };
        size.rows = size.rest * self.estimator.estimate(&size.tree);
        Some(self.sizes.entry(set).or_insert(Rc::new(size)).rows)
    }

    fn is_linked(&self, clause: Clause, left: u64, right: u64) -> bool {
        clause.class().is_some_and(|class| {
            self.links
                .iter()
                .any(|link| link.classes.contains(&class) && link.connects(left, right))
        })
    }

    fn inner_join(&self, join: Join, outer: &Size, inner: &Size) -> Size {
        let (learned, others): (Vec<Clause>, Vec<Clause>) = join
            .clauses()
            .partition(|&own| self.is_linked(own, outer.tree.members, inner.tree.members));
        Size {
            tree: outer.tree.inner_join(&inner.tree),
            rest: outer.rest * inner.rest * join.selectivity(others),
            rows: 0.0,
            learned,
        }
    }

    fn branch(&self, join: Join, kind: Kind, outer: &Size, inner: &Size) -> Option<Size> {
        let (set, outer_set): (RelSet, RelSet) = (join.result.set(), join.sides[0].set());
        let (mut matching, filtering): (Vec<Clause>, Vec<Clause>) = join
            .clauses()
            .partition(|own| kind == Kind::Semi || !own.filters_result_of(&set));
        let outer_keys = self
            .keys
            .iter()
            .filter(|key| outer_set.has(key.columns[0].0));
        let ([from, to], learned) = links::joined_by(
            &matching,
            outer_keys,
            self.keys
                .iter()
                .filter(|key| inner.tree.has(key.end.member)),
        )?;
        self.estimator.can_branch(&inner.tree).then_some(())?;
        matching.retain(|own| !learned.contains(own));
        let share: f32 = (inner.rest * join.selectivity(matching)).min(1e18) as f32;
        let mut tree: Tree = outer.tree.clone();
        tree.attach(&Branch {
            kind,
            from,
            to,
            share,
            tree: inner.tree.clone(),
        })
        .then_some(())?;
        Some(Size {
            tree,
            rest: outer.rest * join.selectivity(filtering),
            rows: 0.0,
            learned,
        })
    }

    /// For a scan that is run for each row of one other table, to which it has a learned join.
    pub fn parameterised(
        &mut self,
        root: Root,
        rel: Rel,
        own: Parameterisation,
    ) -> Option<Matches> {
        let (inner, outer): (Rc<Size>, Rc<Size>) = (
            self.sizes.get(&rel.set())?.clone(),
            self.sizes.get(&own.outer())?.clone(),
        );
        let (left, right): (u64, u64) = (outer.tree.members, inner.tree.members);
        let link: &Link = self
            .links
            .iter()
            .find(|link| left.count_ones() == 1 && link.connects(left, right))?;
        let [from, to] = [left, right].map(|members| {
            link.ends
                .iter()
                .copied()
                .find(|end| members >> end.member & 1 == 1)
        });
        let (learned, others): (Vec<Clause>, Vec<Clause>) = own
            .clauses()
            .partition(|&own| self.is_linked(own, left, right));
        let rest: f64 = root.selectivity(others, Some(rel));
        let per_row: f64 = self
            .estimator
            .matches_per_row(from?, to.filter(|_| !learned.is_empty())?)?;
        let joined: f64 = self.estimator.estimate(&outer.tree.inner_join(&inner.tree));
        let filtered: f64 = joined / (outer.rows / outer.rest) / (inner.rows / inner.rest);
        // The same scan serves once the other table has been joined to a third on this key, which
        // repeats its busiest values. It is sized for the worst, since a nested loop too cheap does more harm.
        let mut skew: f64 = 1.0;
        let thirds = link
            .ends
            .iter()
            .map(|end| 1 << end.member)
            .filter(|third| third & (left | right) == 0);
        for third in thirds.filter(|_| link.ends.len() <= MOST_ON_A_KEY) {
            let mut rows = |members: u64| {
                self.estimator.estimate(&Tree {
                    members,
                    branches: Vec::new(),
                })
            };
            skew = skew.max(
                rows(left | third | right) / rows(left | third) / (rows(left | right) / rows(left)),
            );
        }
        Some(Matches {
            filtered: filtered * rest * skew,
            unfiltered: per_row / self.members[to?.member].1 * rest * skew,
        })
        .filter(|own| own.filtered.is_finite())
    }
}
