//! The rows of joins.
//!
//! A set of relations is a tree of learned joins, times a `rest`: the selectivities that PostgreSQL
//! has for everything else, and the rows of the relations outside the tree. Each set is sized once.

use std::rc::Rc;
use std::sync::Arc;

use monom_models::join::{Branch, End, Estimator, Kind, Member, Tree};
use pgrx::pg_sys::JoinType;
use rustc_hash::FxHashMap;

use super::links::{self, Key, KeyFamily, KeyJoin, Link};
use super::scan::ScanEstimate;
use crate::pg::expr::Var;
use crate::pg::join::Join;
use crate::pg::path::Parameterisation;
use crate::pg::rel::{Clause, EquivalenceClass, Rel, RelSet};
use crate::pg::root::Root;
use crate::store::cache;
use crate::store::file::JoinFile;

/// With more tables than this on one key, their pairs and triples are not estimated ahead of the search.
const MOST_ON_A_KEY: usize = 12;

#[derive(Default)]
pub struct JoinEstimates {
    estimator: Estimator<JoinFile>,
    keys: Vec<Key>,
    links: Vec<Link>,
    /// In the estimator's order.
    members: Vec<MemberTable>,
    sets: FxHashMap<RelSet, Rc<SetEstimate>>,
}

struct MemberTable {
    rel: Rel,
    trained_rows: f64,
}

/// Its rows are `rest` times those of its tree.
struct SetEstimate {
    tree: Tree,
    rest: f64,
    rows: f64,
    /// The clauses that the tree accounts for, as the set was first built.
    learned: Vec<Clause>,
}

/// The selectivity of the equality that a class gives between two tables.
pub struct PairSelectivity {
    pub rels: [Rel; 2],
    pub class: EquivalenceClass,
    pub selectivity: f64,
}

/// The shares of a relation's rows that join one row of another.
#[derive(Clone, Copy)]
pub struct Matches {
    /// Of those that pass its filters.
    pub filtered: f64,
    pub unfiltered: f64,
}

impl JoinEstimates {
    /// For the query's tables that share a join model with another.
    pub fn new<'a>(root: Root, tables: impl Iterator<Item = &'a ScanEstimate>) -> Self {
        let mut joins = Self::default();
        for table in tables {
            joins.add(root, table);
        }
        if joins.members.len() < 2 {
            return Self::default();
        }
        joins
            .keys
            .sort_by_key(|key| std::cmp::Reverse(key.columns.len()));
        joins.links = links::links(root, &joins.keys);
        joins
            .links
            .iter()
            .for_each(|link| joins.estimator.equate(&link.ends));
        joins
    }

    fn add(&mut self, root: Root, table: &ScanEstimate) -> Option<()> {
        let ScanEstimate {
            scan,
            learned,
            left_out_selectivity,
        } = table;
        let (rel, serving) = (scan.rel, &scan.serving);
        (!serving.is_part).then_some(())?;
        let joins = cache::joins(&serving.bound)?;
        let summary = serving.model().summary();
        let trained_rows = summary.rows() as f64;
        // As for a scan, never less than a row: what is joined to it should not vanish.
        let share = learned.share.max(1.0 / trained_rows);
        let member = Member::new(
            joins.file.clone(),
            joins.position,
            summary,
            &learned.query,
            share,
            learned.new_rows,
        );
        let member = self.estimator.add(member)?;
        let visible = joins
            .keys
            .iter()
            .filter(|key| serving.is_visible(root, rel, 0, &key.numbers));
        self.keys.extend(visible.map(|key| {
            Key {
                end: End {
                    member,
                    key: key.key,
                },
                family: KeyFamily {
                    join_file: Arc::as_ptr(joins.file.parsed()),
                    label: key.label,
                },
                columns: key
                    .numbers
                    .iter()
                    .map(|&number| Var {
                        rel: rel.number(),
                        number,
                    })
                    .collect(),
            }
        }));
        self.members.push(MemberTable { rel, trained_rows });
        let rest = left_out_selectivity * scan.tuples / trained_rows;
        let alone = SetEstimate {
            tree: Tree::of(member),
            rest,
            rows: share * trained_rows * rest,
            learned: Vec::new(),
        };
        self.sets.insert(rel.set(), Rc::new(alone));
        Some(())
    }

    /// For each two tables that are joined on a key of one column.
    pub fn pair_selectivities(&mut self) -> Vec<PairSelectivity> {
        let mut pairs = Vec::new();
        for link in self
            .links
            .iter()
            .filter(|link| link.ends.len() <= MOST_ON_A_KEY)
        {
            let [class] = link.classes[..] else { continue };
            for (at, left) in link.ends.iter().enumerate() {
                for right in &link.ends[..at] {
                    let rels = [left, right].map(|end| self.members[end.member].rel);
                    let [left, right] = [left, right].map(|end| 1 << end.member);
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
        self.sets.get(&rel.set()).map(|set| set.rows)
    }

    /// Whether a clause among the relations of a join is accounted for by its tree.
    pub fn is_learned(&self, rel: Rel, clause: Clause) -> bool {
        let rels = rel.set();
        let is_same = |learned: &Clause| {
            *learned == clause || (learned.class().is_some() && learned.class() == clause.class())
        };
        self.sets.iter().any(|(subset, estimate)| {
            subset.is_subset(&rels) && estimate.learned.iter().any(is_same)
        })
    }

    /// The join's rows. `None` if neither side has a learned part, and for a full join.
    pub fn estimate(&mut self, join: Join) -> Option<f64> {
        if let Some(rows) = self.rows(join.result) {
            return Some(rows);
        }
        let [left, right] = [join.left, join.right].map(|side| self.sets.get(&side.set()).cloned());
        (left.is_some() || right.is_some()).then_some(())?;
        let unlearned = |side: Rel| {
            Rc::new(SetEstimate {
                tree: Tree::default(),
                rest: side.rows(),
                rows: side.rows(),
                learned: Vec::new(),
            })
        };
        let (left, right) = (
            left.unwrap_or_else(|| unlearned(join.left)),
            right.unwrap_or_else(|| unlearned(join.right)),
        );
        let estimate = match join.kind() {
            JoinType::JOIN_INNER => self.inner_join(join, &left, &right),
            JoinType::JOIN_LEFT => self.preserving_join(join, Kind::Left, &left, &right),
            JoinType::JOIN_SEMI => self.preserving_join(join, Kind::Semi, &left, &right),
            JoinType::JOIN_ANTI => self.preserving_join(join, Kind::Anti, &left, &right),
            _ => return None,
        };
        let rows = estimate.rows;
        self.sets.insert(join.result.set(), Rc::new(estimate));
        Some(rows)
    }

    fn set_estimate(&mut self, tree: Tree, rest: f64, learned: Vec<Clause>) -> SetEstimate {
        SetEstimate {
            rows: rest * self.estimator.estimate(&tree),
            tree,
            rest,
            learned,
        }
    }

    fn is_linked(&self, clause: Clause, left: &Tree, right: &Tree) -> bool {
        let links = |class| {
            self.links.iter().any(|link| {
                link.classes.contains(&class) && link.connects(left.members, right.members)
            })
        };
        clause.class().is_some_and(links)
    }

    fn inner_join(&mut self, join: Join, left: &SetEstimate, right: &SetEstimate) -> SetEstimate {
        let (learned, others): (Vec<_>, Vec<_>) = join
            .clauses()
            .partition(|&clause| self.is_linked(clause, &left.tree, &right.tree));
        self.set_estimate(
            left.tree.inner_join(&right.tree),
            left.rest * right.rest * join.selectivity(others),
            learned,
        )
    }

    /// A left, semi or anti join. Unless it is on learned keys, each left row gives PostgreSQL's rows.
    fn preserving_join(
        &mut self,
        join: Join,
        kind: Kind,
        left: &SetEstimate,
        right: &SetEstimate,
    ) -> SetEstimate {
        self.branch(join, kind, left, right).unwrap_or_else(|| {
            self.set_estimate(
                left.tree.clone(),
                left.rest * join.rows_per_left_row(),
                Vec::new(),
            )
        })
    }

    fn branch(
        &mut self,
        join: Join,
        kind: Kind,
        left: &SetEstimate,
        right: &SetEstimate,
    ) -> Option<SetEstimate> {
        let (rels, left_rels) = (join.result.set(), join.left.set());
        let (mut matching, filtering): (Vec<_>, Vec<_>) = join
            .clauses()
            .partition(|clause| kind == Kind::Semi || !clause.filters_result_of(&rels));
        let left_keys = self
            .keys
            .iter()
            .filter(|key| left_rels.has(key.columns[0].rel));
        let right_keys = self
            .keys
            .iter()
            .filter(|key| right.tree.has(key.end.member));
        let KeyJoin { from, to, clauses } = links::key_join(&matching, left_keys, right_keys)?;
        self.estimator.can_branch(&right.tree).then_some(())?;
        matching.retain(|clause| !clauses.contains(clause));
        let share = (right.rest * join.selectivity(matching)).min(1e18) as f32;
        let mut tree = left.tree.clone();
        tree.attach(&Branch {
            kind,
            from,
            to,
            share,
            tree: right.tree.clone(),
        })
        .then_some(())?;
        Some(self.set_estimate(tree, left.rest * join.selectivity(filtering), clauses))
    }

    /// For a scan that is run for each row of one other table, to which it has a learned join.
    pub fn matches(
        &mut self,
        root: Root,
        rel: Rel,
        parameterisation: Parameterisation,
    ) -> Option<Matches> {
        let inner = self.sets.get(&rel.set())?.clone();
        let outer = self
            .sets
            .get(&parameterisation.outer())
            .filter(|outer| outer.tree.members.count_ones() == 1)?
            .clone();
        let link = self
            .links
            .iter()
            .position(|link| link.connects(outer.tree.members, inner.tree.members))?;
        let (from, to) = (
            self.links[link].end_among(outer.tree.members)?,
            self.links[link].end_among(inner.tree.members)?,
        );
        let (learned, others): (Vec<_>, Vec<_>) = parameterisation
            .clauses()
            .partition(|&clause| self.is_linked(clause, &outer.tree, &inner.tree));
        (!learned.is_empty()).then_some(())?;
        let per_outer_row = self.estimator.matches_per_row(from, to)?;
        let joined = self.estimator.estimate(&outer.tree.inner_join(&inner.tree));
        let factor = root.selectivity(others, Some(rel))
            * self.worst_skew(link, outer.tree.members, inner.tree.members);
        let filtered = factor * joined / (outer.rows / outer.rest) / (inner.rows / inner.rest);
        filtered.is_finite().then(|| Matches {
            filtered,
            unfiltered: factor * per_outer_row / self.members[to.member].trained_rows,
        })
    }

    /// The same scan serves once the outer table has been joined to a third on the link's key, which
    /// repeats its busiest values. It is sized for the worst, since a nested loop too cheap does more harm.
    fn worst_skew(&mut self, link: usize, outer: u64, inner: u64) -> f64 {
        let ends = &self.links[link].ends;
        let thirds = ends
            .iter()
            .map(|end| 1 << end.member)
            .filter(|third| third & (outer | inner) == 0 && ends.len() <= MOST_ON_A_KEY);
        let mut fan_out =
            |from: u64| self.estimator.rows_of(from | inner) / self.estimator.rows_of(from);
        thirds
            .map(|third| fan_out(outer | third) / fan_out(outer))
            .fold(1.0, f64::max)
    }
}
