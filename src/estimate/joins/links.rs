//! Finds which of the learned keys of a query's tables its clauses equate.

use std::sync::Arc;

use monom_models::join::{JoinEnd, JoinTree};
use smallvec::SmallVec;

use crate::pg::nodes::{Expr, ExprKind, Var};
use crate::pg::optimizer::{EquivalenceClass, RestrictInfo, Root};
use crate::store::model::file::JoinFile;

/// A learned key of one of the query's tables.
pub struct QueryKey {
    pub end: JoinEnd,
    pub file: JoinFile,
    /// Identifies the group of keys that share their buckets, within the join model in `file`.
    pub key_group: usize,
    pub columns: SmallVec<[Var; 2]>,
}

impl QueryKey {
    /// Whether one join model has learned the join of the two keys.
    fn can_join(&self, other: &Self) -> bool {
        self.key_group == other.key_group && Arc::ptr_eq(self.file.parsed(), other.file.parsed())
    }
}

/// A set of keys that inner joins make equal.
pub struct Link<'p> {
    /// The index of one of these keys among the query's.
    first_key: usize,
    /// The equivalence class of each of the keys' columns.
    pub classes: Vec<EquivalenceClass<'p>>,
    pub ends: Vec<JoinEnd>,
}

impl Link<'_> {
    /// Returns the link's first end within a bitmask of members.
    pub fn end_among(&self, members: u64) -> Option<JoinEnd> {
        let mut ends = self.ends.iter().copied();
        ends.find(|end| members >> end.member & 1 == 1)
    }

    /// Returns the members of each `wider` link that has one of this link's equalities, which must not count twice.
    pub fn implied_by(&self, wider: &[Self]) -> Vec<u64> {
        let overlaps = |link: &&Self| link.classes.iter().any(|it| self.classes.contains(it));
        let members = |link: &Self| link.ends.iter().fold(0, |mask, end| mask | 1 << end.member);
        wider.iter().filter(overlaps).map(members).collect()
    }

    pub fn connects(&self, left: &JoinTree, right: &JoinTree) -> bool {
        self.end_among(left.members).is_some() && self.end_among(right.members).is_some()
    }
}

/// Groups joinable keys by their columns' equivalence classes. `keys` must come widest first, and so do the links.
pub fn find_all<'p>(root: Root<'p>, keys: &[QueryKey]) -> Vec<Link<'p>> {
    let mut classes_by_var = Vec::new();
    for class in root.join_classes() {
        let vars = class.members().filter_map(Expr::var);
        classes_by_var.extend(vars.map(|var| (var, class)));
    }
    let class_of = |column: &Var| Some(classes_by_var.iter().find(|(var, _)| var == column)?.1);
    let mut links: Vec<Link> = Vec::new();
    for (index, key) in keys.iter().enumerate() {
        let Some(classes) = key.columns.iter().map(class_of).collect::<Option<Vec<_>>>() else {
            continue;
        };
        let is_same =
            |link: &&mut Link| keys[link.first_key].can_join(key) && link.classes == classes;
        match links.iter_mut().find(is_same) {
            // One equality must not count twice, through two keys of a table.
            Some(link) if link.end_among(1 << key.end.member).is_some() => {}
            Some(link) => link.ends.push(key.end),
            None => links.push(Link {
                first_key: index,
                classes,
                ends: vec![key.end],
            }),
        }
    }
    links.retain(|link| link.ends.len() > 1);
    links
}

/// Two keys that a left, semi or anti join's own clauses equate.
pub struct KeyJoin<'p> {
    pub from: JoinEnd,
    pub to: JoinEnd,
    pub clauses: Vec<RestrictInfo<'p>>,
}

/// Finds the first pair of an outer and an inner key that the clauses equate, which is the widest.
pub fn key_join<'a, 'p>(
    clauses: &[RestrictInfo<'p>],
    mut outer: impl Iterator<Item = &'a QueryKey>,
    inner: impl Iterator<Item = &'a QueryKey> + Clone,
) -> Option<KeyJoin<'p>> {
    let equality = |(&from, &to)| clauses.iter().copied().find(|&it| equates(it, from, to));
    outer.find_map(|from| {
        inner.clone().filter(|to| to.can_join(from)).find_map(|to| {
            let columns = from.columns.iter().zip(&to.columns);
            let clauses = columns.map(equality).collect::<Option<_>>()?;
            let (from, to) = (from.end, to.end);
            Some(KeyJoin { from, to, clauses })
        })
    })
}

fn equates(clause: RestrictInfo, from: Var, to: Var) -> bool {
    let ExprKind::Binary(binary) = ExprKind::of(clause.expression()) else {
        return false;
    };
    let sides = [binary.left.var(), binary.right.var()];
    clause.is_equality()
        && !clause.is_redundant()
        && (sides == [Some(from), Some(to)] || sides == [Some(to), Some(from)])
}
