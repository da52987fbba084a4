//! Finding a query's learned keys, and which of its clauses join them.

use std::rc::Rc;

use monom_models::join::End;
use smallvec::SmallVec;

use crate::pg::expr::{Expr, Shape};
use crate::pg::rel::{Class, Clause, Root};

/// A column of a relation of the query.
pub type Column = (u32, i16);

/// A learned key of one of the query's tables.
pub struct Key {
    pub end: End,
    /// Keys with the same model and label can be joined.
    pub group: (*const (), usize),
    pub columns: SmallVec<[Column; 2]>,
}

/// Keys that inner joins make equal, and the planner's class for each of their columns.
pub struct Link {
    group: (*const (), usize),
    pub classes: Rc<[Class]>,
    pub ends: Vec<End>,
}

impl Link {
    pub fn connects(&self, left: u64, right: u64) -> bool {
        [left, right]
            .iter()
            .all(|members| self.ends.iter().any(|end| members >> end.member & 1 == 1))
    }
}

fn column(expression: Expr) -> Option<Column> {
    if let Shape::Column { rel, number } = expression.shape() {
        Some((rel, number))
    } else {
        None
    }
}

/// `keys` come widest first, so that a composite key goes before any key that is part of it.
pub fn links(root: Root, keys: &[Key]) -> Vec<Link> {
    let members: Vec<(Column, Class)> = root
        .classes()
        .flat_map(|(class, members)| members.filter_map(column).map(move |own| (own, class)))
        .collect();
    let mut links: Vec<Link> = Vec::new();
    for key in keys {
        let classes = key
            .columns
            .iter()
            .map(|column| Some(members.iter().find(|own| own.0 == *column)?.1));
        let Some(classes) = classes.collect::<Option<Rc<[Class]>>>() else {
            continue;
        };
        let Some(at) = links
            .iter()
            .position(|link| link.group == key.group && link.classes == classes)
        else {
            links.push(Link {
                group: key.group,
                classes,
                ends: vec![key.end],
            });
            continue;
        };
        // One equality must not count twice: through two keys of a table, or through two links.
        let members: u64 = links[at]
            .ends
            .iter()
            .fold(0, |all, end| all | 1 << end.member);
        let repeats = |link: &Link| {
            link.classes.iter().any(|own| classes.contains(own))
                && link.connects(members, 1 << key.end.member)
        };
        if !links.iter().any(repeats) {
            links[at].ends.push(key.end);
        }
    }
    links.retain(|link| link.ends.len() > 1);
    links
}

/// The two columns that a clause makes equal.
fn equated(clause: Clause) -> Option<[Column; 2]> {
    let Shape::Binary(binary) = clause.expression().shape() else {
        return None;
    };
    (clause.is_equality() && !clause.is_redundant())
        .then_some([column(binary.sides[0])?, column(binary.sides[1])?])
}

/// The widest pair of an outer and an inner key that the clauses join, and the clauses that do so.
pub fn joined_by<'a>(
    clauses: &[Clause],
    outer: impl Iterator<Item = &'a Key>,
    inner: impl Iterator<Item = &'a Key> + Clone,
) -> Option<([End; 2], Vec<Clause>)> {
    let pairs = outer.flat_map(|from| {
        inner
            .clone()
            .filter(|to| to.group == from.group)
            .map(move |to| (from, to))
    });
    pairs.into_iter().find_map(|(from, to)| {
        let clause = |(a, b): (&Column, &Column)| {
            clauses
                .iter()
                .copied()
                .find(|&own| equated(own).is_some_and(|own| own == [*a, *b] || own == [*b, *a]))
        };
        Some((
            [from.end, to.end],
            from.columns
                .iter()
                .zip(&to.columns)
                .map(clause)
                .collect::<Option<_>>()?,
        ))
    })
}
