//! Estimates a hash partition that the query reads through its parent.
//!
//! A hash bound cannot be written as a condition. But the rows that the model finds for a filter on the key all lie in
//! the partitions that pruning has left, so they are divided among those by size.

use monom_models::query::{Filter, Query};

use super::key::PartitionKey;
use crate::pg::Oid;
use crate::pg::optimizer::{Rel, Root};

/// A hash-partitioned table of the query, and its partition that is or contains the relation being estimated.
pub struct HashLevel<'p> {
    parent: Rel<'p>,
    partition: Rel<'p>,
    modulus: u64,
    columns: u64,
}

impl<'p> HashLevel<'p> {
    /// Returns `None` unless the key is learned, and `rel` is read through `parent`, at or below the model's table.
    pub fn find(
        root: Root<'p>,
        rel: Rel<'p>,
        key: PartitionKey,
        parent: Oid,
        modulus: u64,
    ) -> Option<Self> {
        let mut parts = 0..key.parts.len();
        let columns = parts.try_fold(0, |mask, part| Some(mask | 1 << key.column(part)?))?;
        let relation = |rel| root.table(rel).map(|table| table.relation);
        let is_below_model = |&rel: &Rel<'p>| relation(rel) != Some(key.serving.bound.relation);
        let mut partitions = root.ancestors(rel).take_while(is_below_model);
        let is_parent = |rel| relation(rel) == Some(parent);
        let partition = partitions.find(|&rel| root.parent_of(rel).is_some_and(is_parent))?;
        Some(Self {
            parent: root.parent_of(partition)?,
            partition,
            modulus,
            columns,
        })
    }
}

/// The combined effect of a partition's [`HashLevel`]s.
pub struct HashBounds {
    /// A bitmask of the model's columns that are hash keys.
    pub columns: u64,
    /// The fraction of the rows that hashes to this partition: one over the product of the moduli.
    pub fraction: f64,
    /// This partition's fraction of the rows in unpruned partitions, or `None` if none was pruned.
    fraction_of_live: Option<f64>,
    /// The factor from a key filter's selectivity in the whole table to its selectivity in this partition.
    density: f64,
}

impl HashBounds {
    pub fn new(levels: &[HashLevel]) -> Self {
        let of_live = |it: &HashLevel| it.partition.live_tuples() / it.parent.live_tuples();
        let is_pruned = levels.iter().any(|level| level.parent.is_pruned());
        Self {
            columns: levels.iter().fold(0, |mask, level| mask | level.columns),
            fraction: levels.iter().fold(1.0, |part, it| part / it.modulus as f64),
            fraction_of_live: is_pruned.then(|| levels.iter().map(of_live).product()),
            density: 1.0,
        }
    }

    /// Sets the density, given the partition's `tuples` and the rows that it is hashed from.
    pub fn set_density(&mut self, hashed_rows: f64, tuples: f64) {
        if let Some(fraction) = self.fraction_of_live {
            self.density = hashed_rows * fraction / tuples.max(1.0);
        }
    }

    /// Returns the factor for a query's selectivity: the density if the query filters on a hash key, and otherwise 1.
    pub fn density(&self, query: &Query) -> f64 {
        let is_on_key = |filter: &Filter| self.columns >> filter.column & 1 == 1;
        let is_keyed = self.columns != 0 && query.terms().iter().flatten().any(is_on_key);
        if is_keyed { self.density } else { 1.0 }
    }
}
