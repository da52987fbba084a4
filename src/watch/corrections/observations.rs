//! Pairing the estimates that a plan lists with the rows that one execution counted.

use rustc_hash::FxHashMap;

use super::factors::Observation;
use crate::pg::statement::StartedQuery;
use crate::pg::statement::plan_state::PlanState;
use crate::planner::overrides::{Estimate, Quantity};
use crate::watch::plans::info;
use crate::watch::row_counts::RowCounts;

/// The observations of one execution are the members of a bitmask.
const MAX_OBSERVATIONS: usize = u128::BITS as usize;

struct Observer<'a> {
    counts: &'a RowCounts,
    listed: FxHashMap<i32, Vec<Estimate>>,
    observations: Vec<Observation>,
    /// For each node so far, the observations of its own rows and of those below it.
    visited: FxHashMap<i32, u128>,
}

/// Returns the execution's observations, each after those that its estimate was made from.
pub fn of(query: StartedQuery, counts: &RowCounts) -> Vec<Observation> {
    let mut observer = Observer {
        counts,
        listed: FxHashMap::default(),
        observations: Vec::new(),
        visited: FxHashMap::default(),
    };
    for (id, estimate) in info::listed_estimates(query.desc().plan()) {
        observer.listed.entry(id).or_default().push(estimate);
    }
    if !observer.listed.is_empty() {
        for top in query.subplans().flatten().chain([query.top()]) {
            observer.visit(top);
        }
    }
    observer.observations
}

impl Observer<'_> {
    /// Observes a node after its inputs. This recurses no deeper than the executor has.
    fn visit(&mut self, node: PlanState) -> u128 {
        if let Some(&known) = self.visited.get(&node.id()) {
            return known;
        }
        let inputs = node
            .children()
            .into_iter()
            .chain(node.cte().map(|(top, _)| top));
        let of_inputs = inputs.fold(0, |below, input| below | self.visit(input));
        let mut below = of_inputs;
        // A query level's result is listed before the grouping or join that is the same node.
        for estimate in self
            .listed
            .remove(&node.id())
            .unwrap_or_default()
            .into_iter()
            .rev()
        {
            let is_of_rows = estimate.quantity == Quantity::Rows;
            let index = self.observe(node, estimate, if is_of_rows { below } else { of_inputs });
            below |= index.filter(|_| is_of_rows).map_or(0, |index| 1 << index);
        }
        self.visited.insert(node.id(), below);
        below
    }

    /// Adds an observation and returns its index. The scans of a table's partitions add up to one.
    fn observe(&mut self, node: PlanState, estimate: Estimate, inputs: u128) -> Option<usize> {
        let count = self.counts.per_loop.get(&node.id())?;
        let known = self
            .observations
            .iter()
            .position(|it| it.fingerprint == estimate.fingerprint);
        let index =
            known.or(Some(self.observations.len()).filter(|&next| next < MAX_OBSERVATIONS))?;
        if known.is_none() {
            self.observations.push(Observation {
                fingerprint: estimate.fingerprint,
                tables: estimate.tables,
                inputs,
                ran_to_end: true,
                ..Observation::default()
            });
        }
        let observation = &mut self.observations[index];
        // Reading fewer rows than expected never calls for another plan, so those count only as a lower bound.
        let (actual, ran_to_end) = match estimate.quantity {
            Quantity::Rows => (count.rows, count.ran_to_end),
            Quantity::RowsRead => (count.rows_read, false),
        };
        observation.estimated += estimate.rows;
        observation.actual += if estimate.is_at_limit {
            estimate.rows.min(actual as f32)
        } else {
            actual as f32
        };
        observation.ran_to_end &= ran_to_end;
        Some(index)
    }
}
