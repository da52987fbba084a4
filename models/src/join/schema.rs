//! The joined tables, their keys and the counts that link them.

use serde::{Deserialize, Serialize};

use super::carried::CarriedSummary;
use super::synopsis::{References, Synopsis};
use crate::shared::Shared;
use crate::summary::{Mixture, Summary};
use crate::table::{Column, TableName};
use crate::{Invalid, kernels, limits, require};

/// The bucket for rows whose key is NULL, which match nothing.
pub const NULL_BUCKET: u16 = 0;
/// A table up to this size, if its sample has every row, has rows as its units instead of clusters.
const MAX_BY_ROW: u64 = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinedTable {
    pub table: TableName,
    pub(crate) fingerprint: u32,
    pub(crate) columns: usize,
    /// Whether the table's units are rows, and not clusters.
    pub(crate) by_row: bool,
    /// The rows in each unit.
    #[serde(skip)]
    pub(crate) units: Vec<f32>,
    /// The table's old summary, if the table has been retrained since the joins were.
    #[serde(skip)]
    pub(crate) carried: Option<CarriedSummary>,
}

impl JoinedTable {
    pub fn new(table: TableName, summary: &Summary) -> Self {
        let by_row =
            summary.rows() <= MAX_BY_ROW && summary.sample().rows() as u64 == summary.rows();
        let units = match summary.mixture().map(Mixture::sizes) {
            _ if by_row => vec![1.0; summary.sample().rows()],
            Some(sizes) => sizes.to_vec(),
            None => vec![summary.rows() as f32],
        };
        Self {
            table,
            fingerprint: summary.fingerprint(),
            columns: summary.marginals().len(),
            by_row,
            units,
            carried: None,
        }
    }

    pub fn is_by_row(&self) -> bool {
        self.by_row
    }

    pub fn units(&self) -> usize {
        self.units.len()
    }

    /// Whether the joins were trained with this same summary, or carried over to it.
    pub fn fits(&self, summary: &Summary) -> bool {
        let counted = match &self.carried {
            Some(carried) if !carried.fits(summary) => return false,
            Some(carried) => Self::new(self.table.clone(), &carried.summary),
            None => Self::new(self.table.clone(), summary),
        };
        self.fingerprint == summary.fingerprint()
            && self.columns == counted.columns
            && self.by_row == counted.by_row
            && self.units == counted.units
    }
}

/// A key's rows by unit and bucket.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyCounts {
    /// Each row's bucket if the units are rows; otherwise a bfloat16 matrix of counts, clusters by buckets.
    pub(crate) cells: Shared<u16>,
    /// The rows in each bucket.
    pub(crate) rows: Vec<f32>,
    /// The number of each bucket's distinct values that occur in this key.
    pub(crate) distinct: Vec<f32>,
}

impl KeyCounts {
    pub fn by_row(buckets: Vec<u16>, distinct: Vec<f32>) -> Self {
        let mut rows = vec![0.0; distinct.len()];
        for &bucket in &buckets {
            rows[usize::from(bucket)] += 1.0;
        }
        Self {
            cells: buckets.into(),
            rows,
            distinct,
        }
    }

    /// Builds a key's counts from `counts`, a matrix of clusters by buckets.
    pub fn by_cluster(counts: &[u32], distinct: Vec<f32>) -> Self {
        let stride = Self::stride(distinct.len());
        let mut cells = Vec::new();
        for cluster in counts.chunks_exact(distinct.len()) {
            cells.extend(cluster.iter().map(|&count| kernels::to_bf16(count as f32)));
            cells.resize(cells.len().next_multiple_of(stride), 0);
        }
        // Sum exactly as a filtered table's rows are summed, so that rounding never lets a filter add rows.
        let mut rows = kernels::sum_weighted_bf16_rows(&vec![1.0; cells.len() / stride], &cells);
        rows.truncate(distinct.len());
        Self {
            cells: cells.into(),
            rows,
            distinct,
        }
    }

    /// Returns the length of a cluster's row of cells: its buckets, padded to whole vectors.
    pub(super) fn stride(buckets: usize) -> usize {
        buckets.next_multiple_of(kernels::BF16_LANES)
    }
}

/// A join key: one or more columns of a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub table: usize,
    /// The key's columns, in the same order for every key of the group.
    pub columns: Vec<Column>,
    pub group: usize,
    pub is_unique: bool,
    #[serde(skip)]
    pub counts: KeyCounts,
    /// The rows that the key refers to. `None` for its group's parent key, and in a model without synopses.
    #[serde(default)]
    pub references: Option<References>,
}

/// A join that the user declared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    pub keys: [usize; 2],
    /// Whether the user dropped the join. It keeps its index, which the network's weights depend on.
    pub dropped: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinSchema {
    pub tables: Vec<JoinedTable>,
    pub keys: Vec<Key>,
    pub edges: Vec<Edge>,
    /// For each group, the distinct values in each bucket.
    #[serde(skip)]
    pub groups: Vec<Vec<f32>>,
    /// A synopsis for each table, or none at all.
    #[serde(skip)]
    pub synopses: Vec<Synopsis>,
}

impl JoinSchema {
    /// Returns the rows of the unfiltered join of two keys: the sum over non-NULL buckets of left rows × right rows /
    /// distinct values.
    pub(super) fn joined_rows(&self, keys: [usize; 2]) -> f64 {
        let [left, right] = keys.map(|key| &self.keys[key].counts.rows);
        let values = &self.groups[self.keys[keys[0]].group];
        let pairs = |bucket: usize| {
            f64::from(left[bucket]) * f64::from(right[bucket]) / f64::from(values[bucket])
        };
        (1..values.len()).map(pairs).sum()
    }

    /// Returns the fraction of a key's rows that are NULL, or have a value which the `parent` key lacks.
    pub(super) fn unmatched_fraction(&self, key: usize, parent: usize) -> f64 {
        let (rows, of_parent) = (
            &self.keys[key].counts.rows,
            &self.keys[parent].counts.distinct,
        );
        let values = &self.groups[self.keys[key].group];
        let lacking = |bucket: usize| {
            f64::from(rows[bucket] * (1.0 - of_parent[bucket] / values[bucket]).max(0.0))
        };
        let unmatched =
            f64::from(rows[usize::from(NULL_BUCKET)]) + (1..values.len()).map(lacking).sum::<f64>();
        unmatched / f64::from(rows.iter().sum::<f32>()).max(1.0)
    }

    /// Returns the selectivity of the equality of two keys of one group, in their whole tables.
    pub fn selectivity(&self, keys: [usize; 2]) -> f64 {
        let [left, right] =
            keys.map(|key| f64::from(self.keys[key].counts.rows.iter().sum::<f32>()).max(1.0));
        self.joined_rows(keys) / left / right
    }

    /// Checks every size, count and index, so that no estimate can panic or overflow.
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let in_range = (1..=limits::CONNECTED_TABLES).contains(&self.tables.len())
            && (1..=limits::JOIN_KEYS).contains(&self.keys.len())
            && (1..=limits::JOIN_KEYS).contains(&self.edges.len());
        require(
            in_range,
            "the number of joined tables or keys is out of range",
        )?;
        let are_counts = |values: &[f32], min: f32| {
            values
                .iter()
                .all(|count| (min..limits::ROWS as f32).contains(count))
        };
        for table in &self.tables {
            let is_sized = (1..=MAX_BY_ROW as usize).contains(&table.units.len())
                && are_counts(&table.units, 1.0);
            require(
                is_sized && table.columns <= limits::COLUMNS,
                "a joined table has a wrong size",
            )?;
            table.carried.iter().try_for_each(CarriedSummary::check)?;
        }
        for values in &self.groups {
            let is_sized =
                (1..=limits::KEY_BUCKETS).contains(&values.len()) && are_counts(values, 1.0);
            require(is_sized, "a key group has a wrong size")?;
        }
        for key in &self.keys {
            let (Some(table), Some(group)) =
                (self.tables.get(key.table), self.groups.get(key.group))
            else {
                return Err(Invalid("a key names no table or group".to_owned()));
            };
            let cells = &key.counts.cells;
            let cells_fit = if table.by_row {
                cells.len() == table.units()
                    && cells
                        .iter()
                        .all(|&bucket| usize::from(bucket) < group.len())
            } else {
                let largest = cells.iter().copied().max().unwrap_or(0);
                cells.len() == table.units() * KeyCounts::stride(group.len())
                    && are_counts(&[kernels::from_bf16(largest)], 0.0)
            };
            let totals_fit = [&key.counts.rows, &key.counts.distinct]
                .iter()
                .all(|totals| totals.len() == group.len() && are_counts(totals, 0.0));
            require(
                cells_fit && totals_fit,
                "a key's counts do not fit its table",
            )?;
            let plain = key.columns.iter().all(|column| !column.is_expression);
            require(
                plain && (1..=limits::COLUMNS).contains(&key.columns.len()),
                "a key has no columns",
            )?;
        }
        let joins_like_keys = |edge: &Edge| match edge.keys.map(|key| self.keys.get(key)) {
            [Some(left), Some(right)] => {
                left.group == right.group && left.columns.len() == right.columns.len()
            }
            _ => false,
        };
        require(
            self.edges.iter().all(joins_like_keys),
            "a join links keys that do not match",
        )?;
        self.check_synopses()
    }

    /// Checks that each key has a target for every row of its table's synopsis, and a valid parent.
    fn check_synopses(&self) -> Result<(), Invalid> {
        require(
            [0, self.tables.len()].contains(&self.synopses.len()),
            "a table has no synopsis",
        )?;
        let mut of_tables = self.synopses.iter().zip(&self.tables);
        of_tables.try_for_each(|(synopsis, table)| synopsis.check(table.columns))?;
        let has_valid_references = |key: &Key| {
            key.references.as_ref().is_none_or(|references| {
                let rows = self
                    .synopses
                    .get(key.table)
                    .map(|synopsis| synopsis.rows.rows());
                let is_parent = |parent: usize| {
                    self.keys.get(parent).is_some_and(|parent| {
                        parent.group == key.group && parent.references.is_none()
                    })
                };
                rows == Some(references.targets.len())
                    && references.thinning > 0
                    && references.parent.is_none_or(is_parent)
            })
        };
        require(
            self.keys.iter().all(has_valid_references),
            "a key's references do not fit its synopsis",
        )
    }

    /// Returns the joins that are not dropped and whose tables both satisfy `is_present`.
    pub fn live_edges(&self, is_present: impl Fn(usize) -> bool) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(move |edge| {
            let has_table = |key: usize| is_present(self.keys[key].table);
            !edge.dropped && edge.keys.into_iter().all(has_table)
        })
    }

    /// Returns a class number for each key that a live join touches. Keys in the same class can be joined.
    pub fn key_classes(&self, is_present: impl Fn(usize) -> bool) -> Vec<Option<usize>> {
        let mut classes = vec![None; self.keys.len()];
        for [left, right] in self.live_edges(is_present).map(|edge| edge.keys) {
            let kept = *classes[left].get_or_insert(left);
            let merged = *classes[right].get_or_insert(right);
            classes
                .iter_mut()
                .filter(|class| **class == Some(merged))
                .for_each(|class| *class = Some(kept));
        }
        classes
    }
}
