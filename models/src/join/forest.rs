//! The structure of a join, and the reduction of its equalities to a forest that messages can be passed along.

use smallvec::SmallVec;

/// One side of a join equality: a key of one of the query's members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct JoinEnd {
    pub member: usize,
    pub key: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum JoinKind {
    Left,
    Semi,
    Anti,
}

/// The inner side of a left, semi or anti join.
#[derive(Clone, Debug)]
pub struct Branch {
    pub kind: JoinKind,
    pub from: JoinEnd,
    pub to: JoinEnd,
    /// Multiplies the matches of each outer row: the selectivity of the unlearned clauses on the inner side and in the
    /// join condition. An unlearned join on the inner side can take it above 1.
    pub selectivity: f32,
    pub tree: JoinTree,
    /// For a left join, a filter on its result.
    pub filter: Option<OuterFilter>,
}

/// The selectivity of a filter among a left join's rows that have a match, and among those that have none, of which it
/// passes at least as many.
#[derive(Clone, Copy, Debug)]
pub struct OuterFilter {
    pub of_matched: f32,
    pub of_unmatched: f32,
}

impl OuterFilter {
    pub const NONE: Self = Self {
        of_matched: 1.0,
        of_unmatched: 1.0,
    };
}

/// A bitmask of inner-joined members, with the left, semi and anti joins that branch from them.
#[derive(Clone, Debug, Default)]
pub struct JoinTree {
    pub members: u64,
    pub branches: Vec<Branch>,
}

impl JoinTree {
    pub fn of_member(member: usize) -> Self {
        Self {
            members: 1 << member,
            branches: Vec::new(),
        }
    }

    pub fn has(&self, member: usize) -> bool {
        has_member(self.members, member)
    }

    pub fn inner_join(&self, other: &Self) -> Self {
        let mut branches = [self.branches.as_slice(), &other.branches].concat();
        branches.sort_by_key(|branch| branch.to.member);
        Self {
            members: self.members | other.members,
            branches,
        }
    }

    /// Attaches a branch to the member that it joins, and returns whether it could. A left join may continue another
    /// left join; any other branch must start from an inner-joined member.
    pub fn attach(&mut self, branch: &Branch) -> bool {
        if self.has(branch.from.member) {
            let position = self
                .branches
                .partition_point(|other| other.to.member < branch.to.member);
            self.branches.insert(position, branch.clone());
            return true;
        }
        let mut left_joins = self
            .branches
            .iter_mut()
            .filter(|other| other.kind == JoinKind::Left);
        branch.kind == JoinKind::Left && left_joins.any(|other| other.tree.attach(branch))
    }
}

pub(super) fn has_member(members: u64, member: usize) -> bool {
    members >> member & 1 == 1
}

pub(super) fn each_member(mut members: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let member = (members != 0).then(|| members.trailing_zeros() as usize)?;
        members &= members - 1;
        Some(member)
    })
}

/// A node of the forest: keys that must all be equal.
pub(super) type Node = SmallVec<[JoinEnd; 4]>;

/// An equivalence class: keys that inner joins make equal.
#[derive(Clone)]
pub(super) struct Class {
    pub ends: Node,
    /// Sets of members that a wider key already equates. Only one member of each set joins through this class.
    pub implied: SmallVec<[u64; 2]>,
}

impl Class {
    /// Returns the class's keys that belong to `members`, keeping only the first of each `implied` set.
    fn ends_among(&self, members: u64) -> impl Iterator<Item = JoinEnd> {
        let mut remaining = members;
        self.ends.iter().copied().filter(move |end| {
            if !has_member(remaining, end.member) {
                return false;
            }
            for &set in &self.implied {
                if has_member(set, end.member) {
                    remaining &= !set;
                }
            }
            true
        })
    }
}

/// A spanning forest of the equalities among some members. It depends only on the members, so a set of tables has one
/// estimate whatever the join order.
pub(super) struct Forest {
    pub nodes: SmallVec<[Node; 4]>,
    /// The equalities that are not in the forest, because they would close a cycle.
    pub cycles: SmallVec<[[JoinEnd; 2]; 2]>,
    /// The connected sets of members.
    pub components: SmallVec<[u64; 8]>,
}

impl Forest {
    /// Builds the forest from the classes in order. A key that would link connected members goes to `cycles`.
    pub fn new(classes: &[Class], members: u64) -> Self {
        let mut forest = Self {
            nodes: SmallVec::new(),
            cycles: SmallVec::new(),
            components: each_member(members).map(|member| 1 << member).collect(),
        };
        for class in classes {
            let (mut node, connected_before) = (Node::new(), forest.components.clone());
            for end in class.ends_among(members) {
                match node.first() {
                    Some(&first) if !forest.connect(first.member, end.member) => {
                        let were_connected = |other: &JoinEnd| {
                            let both = 1 << other.member | 1 << end.member;
                            connected_before
                                .iter()
                                .any(|component| component & both == both)
                        };
                        let other = node.iter().copied().find(were_connected);
                        forest.cycles.push([other.unwrap_or(first), end]);
                    }
                    _ => node.push(end),
                }
            }
            if node.len() > 1 {
                forest.nodes.push(node);
            }
        }
        forest
    }

    pub fn nodes_in(&self, component: u64) -> impl Iterator<Item = &Node> + Clone {
        self.nodes
            .iter()
            .filter(move |node| has_member(component, node[0].member))
    }

    /// Merges the components of two members. Returns false if they were already connected.
    fn connect(&mut self, left: usize, right: usize) -> bool {
        let find = |member: usize| {
            self.components
                .iter()
                .position(|&component| has_member(component, member))
        };
        let (left, right) = match (find(left), find(right)) {
            (Some(left), Some(right)) if left != right => (left, right),
            _ => return false,
        };
        let merged = self.components.remove(left.max(right));
        self.components[left.min(right)] |= merged;
        true
    }
}
