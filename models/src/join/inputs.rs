//! The inner join of a component, as each network reads it.

use std::ops::Deref;

use smallvec::{SmallVec, smallvec};

use super::forest::{Forest, each_member};
use super::graph::Graph;
use super::model::JoinModel;
use crate::kernels;
use crate::network::monotone::LOG_SCALE;
use crate::network::{Element, classic, join};

/// `first_estimate` is what the messages give.
pub(super) fn monotone<M: Deref<Target = JoinModel>>(
    graph: &Graph<M>,
    forest: &Forest,
    component: u64,
    first_estimate: f64,
) -> join::Input {
    let schema = graph.schema(component.trailing_zeros() as usize);
    let ends = forest.nodes_in(component).flatten();
    let share_of_ends = (ends.clone().count() as f32).recip();
    let mut keys: SmallVec<[f32; 16]> = smallvec![0.0; schema.keys.len()];
    ends.for_each(|end| keys[end.key] += share_of_ends);
    let element = |member: usize| {
        let member = &graph.members[member];
        let selectivity = (member.passing_rows + 1.0) / (member.all_rows + 1.0);
        Element {
            kind: member.table,
            features: [LOG_SCALE * kernels::ln(selectivity as f32)],
        }
    };
    join::Input {
        first_estimate: first_estimate as f32,
        tables: each_member(component).map(element).collect(),
        keys,
    }
}

pub(super) fn classic<M: Deref<Target = JoinModel>>(
    graph: &Graph<M>,
    forest: &Forest,
    component: u64,
) -> classic::Input {
    let edges = &graph.schema(component.trailing_zeros() as usize).edges;
    let mut joins = Vec::new();
    for node in forest.nodes_in(component) {
        let is_in_node = |key: &&usize| node.iter().any(|end| end.key == **key);
        let keys_in_node = |edge: &usize| edges[*edge].keys.iter().filter(is_in_node).count();
        // Each key counts as its declared join, by preference one whose other key is here too.
        for end in node {
            let declared = (0..edges.len()).filter(|&edge| edges[edge].keys.contains(&end.key));
            joins.extend(declared.max_by_key(keys_in_node));
        }
    }
    joins.sort_unstable();
    joins.dedup();
    let scans =
        each_member(component).filter_map(|member| graph.members[member].classic_scan.clone());
    classic::Input {
        scans: scans.collect(),
        joins,
    }
}
