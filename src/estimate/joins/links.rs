//! Finding a query's learned keys, and which of its clauses join them.

use monom_models::join::JoinEnd;
use smallvec::SmallVec;

use crate::pg::nodes::{Expr, ExprKind, Var};
use crate::pg::optimizer::{EquivalenceClass, RestrictInfo, Root};
use crate::store::model::file::ParsedFile;

/// A learned key of one of the query's tables.
pub struct QueryKey {
    pub end: JoinEnd,
    pub family: KeyFamily,
    pub columns: SmallVec<[Var; 2]>,
}

/// Keys of one family can be joined.
#[derive(Clone, Copy, PartialEq)]
pub struct KeyFamily {
    /// Only ever compared.
    pub join_file: *const ParsedFile,
    pub label: usize,
}

/// Keys that inner joins make equal, and the planner's class for each of their columns.
pub struct Link<'p> {
    family: KeyFamily,
    pub classes: Vec<EquivalenceClass<'p>>,
    pub ends: Vec<JoinEnd>,
}

/// Two keys that a join's own clauses make equal.
pub struct KeyJoin<'p> {
    pub from: JoinEnd,
    pub to: JoinEnd,
    pub clauses: Vec<RestrictInfo<'p>>,
}

impl<'p> Link<'p> {
    /// Its first end among some members, which have a bit each.
    pub fn end_among(&self, members: u64) -> Option<JoinEnd> {
        self.ends
            .iter()
            .copied()
            .find(|end| members >> end.member & 1 == 1)
    }

    /// The members of each `wider` link that has one of its equalities, which must not count twice.
    pub fn implied_by(&self, wider: &[Self]) -> Vec<u64> {
        let overlaps = |link: &&Self| {
            link.classes
                .iter()
                .any(|class| self.classes.contains(class))
        };
        let members = |link: &Self| link.ends.iter().fold(0, |bits, end| bits | 1 << end.member);
        wider.iter().filter(overlaps).map(members).collect()
    }

    pub fn connects(&self, left: u64, right: u64) -> bool {
        self.end_among(left).is_some() && self.end_among(right).is_some()
    }
}

/// `keys` come widest first, so that a composite key goes before any key that is part of it.
pub fn links<'p>(root: Root<'p>, keys: &[QueryKey]) -> Vec<Link<'p>> {
    let with_class = |class: EquivalenceClass<'p>| {
        class
            .members()
            .filter_map(Expr::var)
            .map(move |var| (var, class))
    };
    let classes_by_var: Vec<_> = root.join_classes().flat_map(with_class).collect();
    let class_of = |column: &Var| {
        classes_by_var
            .iter()
            .find(|(var, _)| var == column)
            .map(|&(_, class)| class)
    };
    let mut links: Vec<Link> = Vec::new();
    for key in keys {
        let Some(classes) = key.columns.iter().map(class_of).collect::<Option<Vec<_>>>() else {
            continue;
        };
        let Some(at) = links
            .iter()
            .position(|link| link.family == key.family && link.classes == classes)
        else {
            links.push(Link {
                family: key.family,
                classes,
                ends: vec![key.end],
            });
            continue;
        };
        // One equality must not count twice, through two keys of a table.
        if links[at].end_among(1 << key.end.member).is_none() {
            links[at].ends.push(key.end);
        }
    }
    links.retain(|link| link.ends.len() > 1);
    links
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

/// The widest pair of an outer and an inner key that the clauses join.
pub fn key_join<'a, 'p>(
    clauses: &[RestrictInfo<'p>],
    mut outer: impl Iterator<Item = &'a QueryKey>,
    inner: impl Iterator<Item = &'a QueryKey> + Clone,
) -> Option<KeyJoin<'p>> {
    let joined = |from: &QueryKey, to: &QueryKey| {
        let clause = |(&from, &to): (&Var, &Var)| {
            clauses
                .iter()
                .copied()
                .find(|&clause| equates(clause, from, to))
        };
        let clauses = from
            .columns
            .iter()
            .zip(&to.columns)
            .map(clause)
            .collect::<Option<_>>()?;
        Some(KeyJoin {
            from: from.end,
            to: to.end,
            clauses,
        })
    };
    outer.find_map(|from| {
        inner
            .clone()
            .filter(|to| to.family == from.family)
            .find_map(|to| joined(from, to))
    })
}
