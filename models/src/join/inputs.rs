//! Featurises the inner join of a component for each network.

use std::ops::Deref;

use smallvec::{SmallVec, smallvec};

use super::forest::{Forest, each_member};
use super::graph::Graph;
use super::model::JoinModel;
use crate::kernels;
use crate::network::monotone::LOG_SCALE;
use crate::network::{Element, classic, join};

/// Builds the join module's input. The estimates are the rows that message passing and the synopsis give.
pub(super) fn monotone<M: Deref<Target = JoinModel>>(
    graph: &Graph<M>,
    forest: &Forest,
    component: u64,
    message_estimate: f64,
    synopsis_estimate: Option<f64>,
) -> join::Input {
    let schema = graph.schema(component.trailing_zeros() as usize);
    let ends = forest.nodes_in(component).flatten();
    let fraction_per_end = (ends.clone().count() as f32).recip();
    let mut keys: SmallVec<[f32; 16]> = smallvec![0.0; schema.keys.len()];
    ends.for_each(|end| keys[end.key] += fraction_per_end);
    let element = |member: usize| {
        let member = &graph.members[member];
        let selectivity = (member.passing_rows + 1.0) / (member.all_rows + 1.0);
        Element {
            index: member.table,
            features: [LOG_SCALE * kernels::ln(selectivity as f32)],
        }
    };
    join::Input {
        message_estimate: message_estimate as f32,
        synopsis_estimate: synopsis_estimate.map(|rows| rows as f32),
        tables: each_member(component).map(element).collect(),
        keys,
    }
}

/// Builds the classic network's input: each member's scan, and the declared joins that the query uses.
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
        // Each key counts as one of its declared joins, preferably one whose other key is in the node too.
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
