//! What a join model keeps: every key's rows by unit and bucket.

use monom_models::join::{self, Counts, Edge, JoinSchema, JoinedTable};

use super::key::Key;
use super::keys::Keys;
use super::numbering::Values;
use super::{buckets, synopses};
use crate::context::{Context, Stream, random};
use crate::error::Result;
use crate::progress;
use crate::scan::Source;
use crate::scratch::Picks;
use crate::summarise::ClusteredSummary;

/// Takes one group at a time, so that only its values are in memory.
pub fn schema(
    context: Context<'_>,
    sources: &[Source],
    keys: &Keys,
    summaries: &[ClusteredSummary],
    seed: u64,
) -> Result<JoinSchema> {
    let named = sources.iter().zip(summaries);
    let tables: Vec<_> = named
        .map(|(source, clustered)| JoinedTable::new(source.table.name.clone(), &clustered.summary))
        .collect();
    let random = &mut random(seed, Stream::Clusters);
    let mut counted = vec![None; keys.keys.len()];
    let mut groups = Vec::new();
    for group in 0..keys.groups() {
        context.part(progress::step(group, keys.groups()), |context| {
            let members: Vec<_> = keys.in_group(group).map(|key| &keys.keys[key]).collect();
            let buckets = Buckets::new(
                buckets::of_group(context, sources, &members, random)?,
                members[0].group_values,
            );
            for (at, key) in keys.in_group(group).zip(members) {
                let (table, clustered) = (&tables[key.table], &summaries[key.table]);
                counted[at] = Some(buckets.count(context, key, table, clustered)?);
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
    context.part(1.0..1.0, |context| {
        synopses::add(context, sources, keys, &mut schema)
    })?;
    Ok(schema)
}

struct Buckets {
    of_value: Vec<u16>,
    count: usize,
    values: Values,
}

impl Buckets {
    fn new(of_value: Vec<u16>, values: Values) -> Self {
        let last = of_value.iter().copied().max().unwrap_or(0);
        Self {
            count: usize::from(last) + 1,
            of_value,
            values,
        }
    }

    /// For each bucket, the values that its chosen numbers stand for.
    fn distinct(&self, is_chosen: impl Fn(usize) -> bool) -> Vec<f32> {
        let mut distinct = vec![0; self.count];
        for (value, &bucket) in self.of_value.iter().enumerate() {
            if is_chosen(value) {
                distinct[usize::from(bucket)] += u64::from(self.values.weight(value as u32));
            }
        }
        distinct.into_iter().map(|values| values as f32).collect()
    }

    fn count(
        &self,
        context: Context<'_>,
        key: &Key,
        table: &JoinedTable,
        clustered: &ClusteredSummary,
    ) -> Result<join::Key> {
        let degrees = key.degrees(context.monitor)?;
        let present = self.distinct(|value| degrees[value] > 0);
        let counts = if table.is_by_row() {
            let rows = Picks::new(clustered.sampled_at.iter().copied());
            let values = key.values.gather(&rows)?.into_iter();
            let buckets = values.map(|value| self.of_value[value as usize]);
            Counts::by_row(buckets.collect(), present)
        } else {
            Counts::by_cluster(&self.cells(context, key, table, clustered)?, present)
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

    /// The rows of each cluster's buckets in turn. A row whose value was left out is spread as its
    /// cluster's thinned rows are, or as the whole table's if the cluster has none.
    fn cells(
        &self,
        context: Context<'_>,
        key: &Key,
        table: &JoinedTable,
        clustered: &ClusteredSummary,
    ) -> Result<Vec<u32>> {
        let mut cells = vec![0; table.units() * self.count];
        let (mut thinned, mut thinned_in_all) = (cells.clone(), vec![0; self.count]);
        let mut left_out = vec![0; table.units()];
        key.for_each_with(context.monitor, &clustered.clusters, |value, cluster| {
            let cluster = usize::from(cluster);
            let Some(bucket) = self.of_value.get(value as usize).copied().map(usize::from) else {
                left_out[cluster] += 1;
                return;
            };
            cells[cluster * self.count + bucket] += 1;
            if self.values.weight(value) > 1 {
                thinned[cluster * self.count + bucket] += 1;
                thinned_in_all[bucket] += 1;
            }
        })?;
        let clusters = cells.chunks_mut(self.count).zip(thinned.chunks(self.count));
        for ((cells, thinned), rows) in clusters.zip(left_out) {
            let has_thinned = thinned.iter().any(|&rows| rows > 0);
            spread(
                rows,
                if has_thinned {
                    thinned
                } else {
                    &thinned_in_all
                },
                cells,
            );
        }
        Ok(cells)
    }
}

/// Adds `rows` to the cells in proportion to the `pattern`, losing none to rounding. A pattern of
/// zeros takes none.
fn spread(rows: u32, pattern: &[u32], cells: &mut [u32]) {
    let whole: u64 = pattern.iter().copied().map(u64::from).sum();
    let (mut reached, mut given) = (0, 0);
    for (cell, &part) in cells.iter_mut().zip(pattern) {
        reached += u64::from(part);
        let due = (u64::from(rows) * reached / whole.max(1)) as u32;
        *cell += due - given;
        given = due;
    }
}
