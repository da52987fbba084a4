//! Which members of a join are looked up from which: reached by a key that refers to their parent key.

use std::ops::Deref;

use smallvec::SmallVec;

use super::forest::{End, Forest, each_member, has_member};
use super::graph::Graph;
use super::model::JoinModel;
use super::synopsis::{DEEPEST_REFERENCE, NO_ROW};

/// The keys that lead from one member to another; empty from a member to itself.
pub(super) type Path = SmallVec<[End; DEEPEST_REFERENCE]>;

/// A member, and the way to it from the centre of a star.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Reached {
    pub member: usize,
    pub path: Path,
    /// Whether the member's filter applies.
    pub is_filtered: bool,
}

/// A member and all that are looked up from it, directly or through each other.
pub(super) struct Star {
    /// The centre first.
    pub reached: SmallVec<[Reached; 8]>,
    pub members: u64,
}

impl Star {
    pub fn centre(&self) -> usize {
        self.reached[0].member
    }

    pub fn path_to(&self, member: usize) -> Option<&Path> {
        self.reached
            .iter()
            .find(|reached| reached.member == member)
            .map(|reached| &reached.path)
    }
}

impl<M: Deref<Target = JoinModel>> Graph<M> {
    fn refers_to(&self, from: End, to: End) -> bool {
        self.key(from)
            .references
            .as_ref()
            .is_some_and(|references| references.parent == Some(to.key))
    }

    /// The star of each member that is not itself looked up. None if the model has no synopses.
    pub fn stars(&self, forest: &Forest, members: u64) -> impl Iterator<Item = Star> {
        let is_looked_up = move |member: usize| {
            let mut ends = forest
                .nodes
                .iter()
                .flat_map(|node| node.iter().map(move |&end| (node, end)));
            ends.any(|(node, to)| {
                to.member == member && node.iter().any(|&from| self.refers_to(from, to))
            })
        };
        let centres = each_member(members).filter(move |&member| {
            !self.schema(member).synopses.is_empty() && !is_looked_up(member)
        });
        centres.map(|centre| self.star(forest, centre))
    }

    pub fn star(&self, forest: &Forest, centre: usize) -> Star {
        let mut star = Star {
            reached: SmallVec::new(),
            members: 1 << centre,
        };
        star.reached.push(Reached {
            member: centre,
            path: Path::new(),
            is_filtered: true,
        });
        let mut next = 0;
        while let Some(Reached { member, path, .. }) = star
            .reached
            .get(next)
            .filter(|reached| reached.path.len() < DEEPEST_REFERENCE)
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

    /// Replaces rows of the synopsis at a path's start by those at its end.
    pub fn follow(&self, path: &[End], rows: &mut [u32]) {
        for &end in path {
            let targets = self
                .key(end)
                .references
                .as_ref()
                .map_or(&[][..], |references| &references.targets);
            rows.iter_mut()
                .for_each(|row| *row = targets.get(*row as usize).copied().unwrap_or(NO_ROW));
        }
    }

    /// One in this many of the rows that lead to a member is followed there.
    pub fn thinning(&self, reached: &Reached) -> f64 {
        let references = reached
            .path
            .last()
            .and_then(|&end| self.key(end).references.as_ref());
        references.map_or(1.0, |references| f64::from(references.thinning))
    }
}
