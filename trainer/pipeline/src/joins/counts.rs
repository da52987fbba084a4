//! Counting what a join model keeps: every key's rows by bucket, for each cluster, or for each row of a small table.

use monom_models::join::{self, Edge, JoinSchema, JoinedTable, KeyCounts};

use super::key::Key;
use super::keys::Keys;
use super::numbering::Numbering;
use super::{buckets, synopses};
use crate::context::{Context, Stream, random};
use crate::error::Result;
use crate::progress;
use crate::scan::Source;
use crate::scratch::RowList;
use crate::summarise::ClusteredSummary;

/// Builds the join schema: every group's buckets, every key's counts, and the synopses. It takes one group at a time,
/// so that only that group's values are in memory.
pub fn build_schema(
    context: Context<'_>,
    sources: &[Source],
    keys: &Keys,
    summaries: &[ClusteredSummary],
    seed: u64,
) -> Result<JoinSchema> {
    let summarised = sources.iter().zip(summaries);
    let tables: Vec<_> = summarised
        .map(|(source, clustered)| JoinedTable::new(source.table.name.clone(), &clustered.summary))
        .collect();
    let random = &mut random(seed, Stream::Clusters);
    let mut counted = vec![None; keys.keys.len()];
    let mut groups = Vec::new();
    for group in 0..keys.groups() {
        context.in_span(progress::step(group, keys.groups()), |context| {
            let group_keys: Vec<_> = keys.in_group(group).map(|key| &keys.keys[key]).collect();
            let of_value = buckets::assign_buckets(context, sources, &group_keys, random)?;
            let buckets = Buckets::new(of_value, group_keys[0].numbering);
            for (index, key) in keys.in_group(group).zip(group_keys) {
                let (table, clustered) = (&tables[key.table], &summaries[key.table]);
                counted[index] = Some(buckets.count_key(context, key, table, clustered)?);
            }
            groups.push(buckets.distinct(|_| true));
            Result::<()>::Ok(())
        })?;
    }
    let edge = |&keys: &[usize; 2]| Edge {
        keys,
        dropped: false,
    };
    let mut schema = JoinSchema {
        keys: counted.into_iter().flatten().collect(),
        edges: keys.edges.iter().map(edge).collect(),
        groups,
        tables,
        synopses: Vec::new(),
    };
    context.in_span(1.0..1.0, |context| {
        synopses::add(context, sources, keys, &mut schema)
    })?;
    Ok(schema)
}

/// The buckets of one group's values.
struct Buckets {
    of_value: Vec<u16>,
    count: usize,
    numbering: Numbering,
}

impl Buckets {
    fn new(of_value: Vec<u16>, numbering: Numbering) -> Self {
        let last = of_value.iter().copied().max().unwrap_or(0);
        Self {
            count: usize::from(last) + 1,
            of_value,
            numbering,
        }
    }

    /// Returns each bucket's distinct values among those that are chosen. A thinned value counts for all it stands for.
    fn distinct(&self, is_chosen: impl Fn(usize) -> bool) -> Vec<f32> {
        let mut distinct = vec![0; self.count];
        for (value, &bucket) in self.of_value.iter().enumerate() {
            if is_chosen(value) {
                distinct[usize::from(bucket)] += u64::from(self.numbering.weight(value as u32));
            }
        }
        distinct.into_iter().map(|values| values as f32).collect()
    }

    /// Counts one key's rows into the buckets, and returns the key as the model keeps it.
    fn count_key(
        &self,
        context: Context<'_>,
        key: &Key,
        table: &JoinedTable,
        clustered: &ClusteredSummary,
    ) -> Result<join::Key> {
        let degrees = key.degrees(context.monitor)?;
        let distinct_in_table = self.distinct(|value| degrees[value] > 0);
        let counts = if table.is_by_row() {
            let rows = RowList::new(clustered.sample_positions.iter().copied());
            let values = key.values.gather(&rows)?.into_iter();
            let buckets = values.map(|value| self.of_value[value as usize]);
            KeyCounts::by_row(buckets.collect(), distinct_in_table)
        } else {
            let rows = self.rows_by_cluster(context, key, table, clustered)?;
            KeyCounts::by_cluster(&rows, distinct_in_table)
        };
        Ok(join::Key {
            table: key.table,
            columns: key.columns.iter().map(|column| column.column()).collect(),
            group: key.group,
            is_unique: degrees.iter().all(|&degree| degree <= 1),
            counts,
            references: None,
        })
    }

    /// Returns the rows in each bucket of each cluster in turn. Rows whose value was dropped by thinning are spread
    /// like their cluster's thinned rows, or like the whole table's if the cluster has none.
    fn rows_by_cluster(
        &self,
        context: Context<'_>,
        key: &Key,
        table: &JoinedTable,
        clustered: &ClusteredSummary,
    ) -> Result<Vec<u32>> {
        let mut counts = vec![0; table.units() * self.count];
        let (mut thinned, mut thinned_total) = (counts.clone(), vec![0; self.count]);
        let mut dropped_rows = vec![0; table.units()];
        key.for_each_value_with(context.monitor, &clustered.clusters, |value, cluster| {
            let cluster = usize::from(cluster);
            let Some(bucket) = self.of_value.get(value as usize).copied().map(usize::from) else {
                dropped_rows[cluster] += 1;
                return;
            };
            counts[cluster * self.count + bucket] += 1;
            if self.numbering.weight(value) > 1 {
                thinned[cluster * self.count + bucket] += 1;
                thinned_total[bucket] += 1;
            }
        })?;
        let clusters = counts
            .chunks_mut(self.count)
            .zip(thinned.chunks(self.count));
        for ((counts, thinned), rows) in clusters.zip(dropped_rows) {
            let has_thinned = thinned.iter().any(|&rows| rows > 0);
            let pattern = if has_thinned { thinned } else { &thinned_total };
            spread(rows, pattern, counts);
        }
        Ok(counts)
    }
}

/// Adds `rows` to the counts in proportion to the `pattern`, losing none to rounding. A pattern of zeros adds nothing.
fn spread(rows: u32, pattern: &[u32], counts: &mut [u32]) {
    let whole: u64 = pattern.iter().copied().map(u64::from).sum();
    let (mut reached, mut added) = (0, 0);
    for (count, &part) in counts.iter_mut().zip(pattern) {
        reached += u64::from(part);
        let due = (u64::from(rows) * reached / whole.max(1)) as u32;
        *count += due - added;
        added = due;
    }
}
