//! Finds the stars of a join: a centre, and the members that it reaches by following foreign keys to parent keys.

use std::ops::Deref;

use smallvec::SmallVec;

use super::forest::{Forest, JoinEnd, each_member, has_member};
use super::graph::Graph;
use super::model::JoinModel;
use super::synopsis::{MAX_REFERENCE_DEPTH, NO_ROW};

/// The foreign keys that lead from one member to another; empty from a member to itself.
pub(super) type KeyPath = SmallVec<[JoinEnd; MAX_REFERENCE_DEPTH]>;

/// A member of a star, with the foreign-key path to it from the centre.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Reached {
    pub member: usize,
    pub path: KeyPath,
    /// Whether the member's filter applies.
    pub is_filtered: bool,
}

/// A centre and all the members that its foreign keys reach, directly or indirectly: a star or snowflake.
pub(super) struct Star {
    /// The star's members, with the centre first.
    pub reached: SmallVec<[Reached; 8]>,
    pub members: u64,
}

impl Star {
    pub fn centre(&self) -> usize {
        self.reached[0].member
    }

    pub fn path_to(&self, member: usize) -> Option<&KeyPath> {
        self.reached
            .iter()
            .find(|reached| reached.member == member)
            .map(|reached| &reached.path)
    }
}

impl<M: Deref<Target = JoinModel>> Graph<M> {
    fn refers_to(&self, from: JoinEnd, to: JoinEnd) -> bool {
        let references = self.key(from).references.as_ref();
        references.is_some_and(|references| references.parent == Some(to.key))
    }

    /// Returns the star of each member that no other member refers to; none if the model has no synopses.
    pub fn stars(&self, forest: &Forest, members: u64) -> impl Iterator<Item = Star> {
        let is_looked_up = move |member: usize| {
            forest.nodes.iter().any(|node| {
                let is_referred_to =
                    |to: JoinEnd| node.iter().any(|&from| self.refers_to(from, to));
                node.iter()
                    .any(|&to| to.member == member && is_referred_to(to))
            })
        };
        let centres = each_member(members).filter(move |&member| {
            !self.schema(member).synopses.is_empty() && !is_looked_up(member)
        });
        centres.map(|centre| self.star(forest, centre))
    }

    /// Returns the star that contains all the `members`, if there is one.
    pub fn star_of_all(&self, forest: &Forest, members: u64) -> Option<Star> {
        self.stars(forest, members)
            .find(|star| star.members == members)
    }

    /// Builds the star of `centre` by breadth-first search, to at most [`MAX_REFERENCE_DEPTH`].
    pub fn star(&self, forest: &Forest, centre: usize) -> Star {
        let mut star = Star {
            reached: SmallVec::new(),
            members: 1 << centre,
        };
        star.reached.push(Reached {
            member: centre,
            path: KeyPath::new(),
            is_filtered: true,
        });
        let mut next = 0;
        while let Some(Reached { member, path, .. }) = star
            .reached
            .get(next)
            .filter(|reached| reached.path.len() < MAX_REFERENCE_DEPTH)
            .cloned()
        {
            for node in &forest.nodes {
                let Some(&from) = node.iter().find(|end| end.member == member) else {
                    continue;
                };
                for to in node.iter().filter(|&&to| self.refers_to(from, to)) {
                    if !has_member(star.members, to.member) {
                        star.members |= 1 << to.member;
                        star.reached.push(Reached {
                            member: to.member,
                            path: path.iter().copied().chain([from]).collect(),
                            is_filtered: true,
                        });
                    }
                }
            }
            next += 1;
        }
        star
    }

    /// Returns the rows that a star is all but sure to have if only its centre is filtered, and otherwise zero. They are
    /// the centre's passing rows, less as many as lack a match in the whole table, since the filter may pick those.
    pub fn min_rows(&self, star: &Star) -> f64 {
        let centre = &self.members[star.centre()];
        let mut rows = centre.passing_rows;
        for reached in &star.reached[1..] {
            let Some(&from) = reached
                .path
                .last()
                .filter(|_| !self.members[reached.member].has_filter())
            else {
                return 0.0;
            };
            let (schema, key) = (self.schema(from.member), self.key(from));
            let parent = key
                .references
                .as_ref()
                .and_then(|references| references.parent);
            rows -= centre.all_rows
                * parent.map_or(1.0, |parent| schema.unmatched_fraction(from.key, parent));
        }
        rows.max(0.0)
    }

    /// Replaces rows of the synopsis at a path's start by the rows that they refer to at its end.
    pub fn follow(&self, path: &[JoinEnd], rows: &mut [u32]) {
        for &end in path {
            let references = self.key(end).references.as_ref();
            let targets = references.map_or(&[][..], |references| &references.targets);
            rows.iter_mut()
                .for_each(|row| *row = targets.get(*row as usize).copied().unwrap_or(NO_ROW));
        }
    }

    /// Returns n, where only one in n of the references to a path's last table has a target.
    pub fn thinning(&self, path: &[JoinEnd]) -> f64 {
        let references = path
            .last()
            .and_then(|&end| self.key(end).references.as_ref());
        references.map_or(1.0, |references| f64::from(references.thinning))
    }
}
