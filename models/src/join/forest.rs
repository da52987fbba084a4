//! The shape of a join, and its reduction to trees.

use smallvec::SmallVec;

/// A key of one of a query's tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct End {
    pub member: usize,
    pub key: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Left,
    Semi,
    Anti,
}

/// The inner side of a left, semi or anti join.
#[derive(Clone, Debug)]
pub struct Branch {
    pub kind: Kind,
    pub from: End,
    pub to: End,
    /// The selectivity of what is not learned on the inner side and in the join's condition.
    pub share: f32,
    pub tree: Tree,
}

/// Members that are inner-joined, a bit for each, with the other joins that hang from them.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    pub members: u64,
    pub branches: Vec<Branch>,
}

impl Tree {
    pub fn of(member: usize) -> Self {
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

    /// Hangs a branch from the member that it joins. A left join may continue another left join;
    /// anything else must start from a member whose rows are all kept.
    pub fn attach(&mut self, branch: &Branch) -> bool {
        if self.has(branch.from.member) {
            let at = self
                .branches
                .partition_point(|other| other.to.member < branch.to.member);
            self.branches.insert(at, branch.clone());
            return true;
        }
        let mut left_joins = self
            .branches
            .iter_mut()
            .filter(|other| other.kind == Kind::Left);
        branch.kind == Kind::Left && left_joins.any(|other| other.tree.attach(branch))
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

/// Ends that must all be equal.
pub(super) type Node = SmallVec<[End; 4]>;

/// Keys that inner joins make equal.
#[derive(Clone)]
pub(super) struct Class {
    pub ends: Node,
    /// Sets of members that a wider key makes equal already. One of each set stands for it.
    pub implied: SmallVec<[u64; 2]>,
}

impl Class {
    fn ends_among(&self, members: u64) -> impl Iterator<Item = End> {
        let mut left = members;
        self.ends.iter().copied().filter(move |end| {
            let is_left = has_member(left, end.member);
            let own_sets = self
                .implied
                .iter()
                .filter(|&&set| is_left && has_member(set, end.member));
            left = own_sets.fold(left, |left, set| left & !set);
            is_left
        })
    }
}

/// The equalities among some members, without cycles. It depends on the members alone, so a set of
/// tables has one estimate whichever order joins them.
pub(super) struct Forest {
    pub nodes: SmallVec<[Node; 4]>,
    /// Equalities left out because they would close a cycle.
    pub cycles: SmallVec<[[End; 2]; 2]>,
    /// The connected sets of members.
    pub components: SmallVec<[u64; 8]>,
}

impl Forest {
    pub fn new(classes: &[Class], members: u64) -> Self {
        let components: SmallVec<[u64; 8]> =
            each_member(members).map(|member| 1 << member).collect();
        let mut forest = Self {
            nodes: SmallVec::new(),
            cycles: SmallVec::new(),
            components,
        };
        for class in classes {
            let (mut node, connected_before) = (Node::new(), forest.components.clone());
            for end in class.ends_among(members) {
                match node.first() {
                    Some(&first) if !forest.connect(first.member, end.member) => {
                        let were_connected = |other: &End| {
                            let both = 1 << other.member | 1 << end.member;
                            connected_before
                                .iter()
                                .any(|component| component & both == both)
                        };
                        forest.cycles.push([
                            node.iter().copied().find(were_connected).unwrap_or(first),
                            end,
                        ]);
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

    /// False if the two were connected already.
    fn connect(&mut self, left: usize, right: usize) -> bool {
        let find = |member: usize| {
            self.components
                .iter()
                .position(|&component| has_member(component, member))
        };
        let Some((left, right)) = find(left)
            .zip(find(right))
            .filter(|(left, right)| left != right)
        else {
            return false;
        };
        let merged = self.components.remove(left.max(right));
        self.components[left.min(right)] |= merged;
        true
    }
}
