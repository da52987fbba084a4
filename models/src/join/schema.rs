//! The joined tables, their keys and the counts that link them.

use serde::{Deserialize, Serialize};

use super::carried::Carried;
use super::synopsis::{References, Synopsis};
use crate::shared::Shared;
use crate::summary::{Mixture, Summary};
use crate::table::{Column, TableName};
use crate::{Invalid, kernels, limits, require};

/// Holds the rows whose key is NULL, which match nothing.
pub const NULL_BUCKET: u16 = 0;
/// A table up to this size is joined row by row, from its sample.
const SMALL_TABLE: u64 = 4096;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinedTable {
    pub table: TableName,
    pub(crate) fingerprint: u32,
    pub(crate) columns: usize,
    pub(crate) by_row: bool,
    /// The rows in each unit.
    #[serde(skip)]
    pub(crate) units: Vec<f32>,
    /// If the table has had a new model since the joins were learned.
    #[serde(skip)]
    pub(crate) carried: Option<Carried>,
}

impl JoinedTable {
    pub fn new(table: TableName, summary: &Summary) -> Self {
        let by_row =
            summary.rows() <= SMALL_TABLE && summary.sample().rows() as u64 == summary.rows();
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

    /// Whether these joins were learned with this very summary, or carried over to it.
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
pub struct Counts {
    /// Each row's bucket if the units are rows; else a bfloat16 count for each cluster and bucket.
    pub(crate) cells: Shared<u16>,
    /// The rows in each bucket.
    pub(crate) rows: Vec<f32>,
    /// The distinct values of each bucket that this key has.
    pub(crate) present: Vec<f32>,
}

impl Counts {
    pub fn by_row(buckets: Vec<u16>, present: Vec<f32>) -> Self {
        let mut rows = vec![0.0; present.len()];
        buckets
            .iter()
            .for_each(|&bucket| rows[usize::from(bucket)] += 1.0);
        Self {
            cells: buckets.into(),
            rows,
            present,
        }
    }

    /// `counts` holds each cluster's buckets in turn.
    pub fn by_cluster(counts: &[u32], present: Vec<f32>) -> Self {
        let stride = Self::stride(present.len());
        let padded = |cluster: &[u32]| {
            cluster
                .iter()
                .map(|&count| kernels::narrow(count as f32))
                .chain(std::iter::repeat(0))
                .take(stride)
                .collect::<Vec<u16>>()
        };
        let cells: Vec<u16> = counts
            .chunks_exact(present.len())
            .flat_map(padded)
            .collect();
        // Summed as a filtered table's rows are, so that no filter can ever give more.
        let mut rows = kernels::sum_weighted_half_rows(&vec![1.0; cells.len() / stride], &cells);
        rows.truncate(present.len());
        Self {
            cells: cells.into(),
            rows,
            present,
        }
    }

    /// The cells of one cluster: its buckets, padded with zeros to whole vectors.
    pub(super) fn stride(buckets: usize) -> usize {
        buckets.next_multiple_of(kernels::HALF_LANES)
    }
}

/// One or more columns of a table that are joined together.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key {
    pub table: usize,
    /// In the same order for every key of the group.
    pub columns: Vec<Column>,
    pub group: usize,
    pub is_unique: bool,
    #[serde(skip)]
    pub counts: Counts,
    /// `None` for its group's parent key, and in a model that has no synopses.
    #[serde(default)]
    pub references: Option<References>,
}

/// A join that the user named.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edge {
    pub keys: [usize; 2],
    /// A dropped join keeps its place, which the network's weights depend on.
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
    /// One for each table, or none.
    #[serde(skip)]
    pub synopses: Vec<Synopsis>,
}

impl JoinSchema {
    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let in_range = (1..=limits::CONNECTED_TABLES).contains(&self.tables.len())
            && (1..=limits::JOIN_KEYS).contains(&self.keys.len())
            && (1..=limits::JOIN_KEYS).contains(&self.edges.len());
        require(
            in_range,
            "the number of joined tables or keys is out of range",
        )?;
        let are_counts = |values: &[f32], least: f32| {
            values
                .iter()
                .all(|count| (least..limits::ROWS as f32).contains(count))
        };
        for table in &self.tables {
            let is_sized = (1..=SMALL_TABLE as usize).contains(&table.units.len())
                && are_counts(&table.units, 1.0);
            require(
                is_sized && table.columns <= limits::COLUMNS,
                "a joined table has a wrong size",
            )?;
            table.carried.iter().try_for_each(Carried::check)?;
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
            let Counts {
                cells,
                rows,
                present,
            } = &key.counts;
            let cells_fit = if table.by_row {
                cells.len() == table.units()
                    && cells
                        .iter()
                        .all(|&bucket| usize::from(bucket) < group.len())
            } else {
                let largest = cells.iter().copied().max().unwrap_or(0);
                cells.len() == table.units() * Counts::stride(group.len())
                    && are_counts(&[kernels::widen(largest)], 0.0)
            };
            let totals_fit = [rows, present]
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

    fn check_synopses(&self) -> Result<(), Invalid> {
        require(
            [0, self.tables.len()].contains(&self.synopses.len()),
            "a table has no synopsis",
        )?;
        let mut of_tables = self.synopses.iter().zip(&self.tables);
        of_tables.try_for_each(|(synopsis, table)| synopsis.check(table.columns))?;
        let has_sound_references = |key: &Key| {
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
            self.keys.iter().all(has_sound_references),
            "a key's references do not fit its synopsis",
        )
    }

    /// The joins that are not dropped and whose tables are both `present`.
    pub fn live_edges(&self, present: impl Fn(usize) -> bool) -> impl Iterator<Item = &Edge> {
        self.edges.iter().filter(move |edge| {
            !edge.dropped && edge.keys.iter().all(|&key| present(self.keys[key].table))
        })
    }

    /// A label for each key that a live join touches. Keys with the same label can be joined.
    pub fn joinable(&self, present: impl Fn(usize) -> bool) -> Vec<Option<usize>> {
        let mut labels = vec![None; self.keys.len()];
        for &Edge {
            keys: [left, right],
            ..
        } in self.live_edges(present)
        {
            let kept = *labels[left].get_or_insert(left);
            let merged = *labels[right].get_or_insert(right);
            labels
                .iter_mut()
                .filter(|label| **label == Some(merged))
                .for_each(|label| *label = Some(kept));
        }
        labels
    }
}
