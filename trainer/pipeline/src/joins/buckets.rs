//! Putting each group's key values in buckets, and counting every key's rows by unit and bucket.
//!
//! The heaviest values get a bucket each. The rest are clustered by their degree in each table and
//! by the row that they refer to, so that values in a bucket join alike and pass filters alike.

use monom_models::join::{self, Counts, Edge, JoinSchema, JoinedTable, NULL_BUCKET};
use rand::Rng;

use super::keys::{Key, NULL_VALUE};
use crate::context::{Context, Random, Stream, random};
use crate::error::Result;
use crate::scope::Scope;
use crate::summarise::{Bins, ClusteredSummary, Clusters, Points, renumber_occupied};

/// Buckets of a group, with the one for NULL. Planning time grows with this.
const BUCKETS: usize = 192;
const HEAVY_BUCKETS: usize = 72;
const FITTING_VALUES: usize = 50_000;
/// Degrees are binned by half powers of two.
const DEGREE_BINS: usize = 64;
/// A degree counts as this many features, since it matters more than any one attribute.
const DEGREE_WEIGHT: usize = 2;
const ATTRIBUTES: usize = 12;
const ATTRIBUTE_BINS: usize = 16;
const MOST_FEATURES: usize = 60;

pub fn schema(
    context: Context<'_>,
    scope: &Scope,
    summaries: &[&ClusteredSummary],
    seed: u64,
) -> Result<JoinSchema> {
    let named = scope.tables.iter().zip(summaries);
    let tables: Vec<JoinedTable> = named
        .map(|(source, summarised)| {
            JoinedTable::new(source.table.name.clone(), &summarised.summary)
        })
        .collect();
    let mut random = random(seed, Stream::Clusters);
    let buckets: Vec<Vec<u16>> = (0..scope.keys.groups())
        .map(|group| of_group(context, scope, group, &mut random))
        .collect::<Result<_>>()?;
    let tally = |buckets: &[u16], counts: &dyn Fn(u32) -> bool| -> Vec<f32> {
        let mut values = vec![
            0;
            buckets
                .iter()
                .max()
                .map_or(0, |&last| usize::from(last) + 1)
        ];
        (0..)
            .zip(buckets)
            .filter(|&(value, _)| counts(value))
            .for_each(|(_, &bucket)| values[usize::from(bucket)] += 1);
        values.into_iter().map(|values| values as f32).collect()
    };
    let key = |key: &Key| {
        let (table, summarised, buckets) = (
            &tables[key.table],
            summaries[key.table],
            &buckets[key.group],
        );
        let present = tally(buckets, &|value| {
            value != NULL_VALUE && !key.rows_with(value).is_empty()
        });
        let counts: Counts = if table.is_by_row() {
            let bucket = |&row: &u32| buckets[key.values[row as usize] as usize];
            Counts::by_row(summarised.sampled_at.iter().map(bucket).collect(), present)
        } else {
            let mut cells: Vec<u32> = vec![0; table.units() * present.len()];
            for (row, &value) in key.values.iter().enumerate() {
                let cluster = summarised
                    .clusters
                    .get(row)
                    .map_or(0, |&cluster| usize::from(cluster));
                cells[cluster * present.len() + usize::from(buckets[value as usize])] += 1;
            }
            Counts::by_cluster(&cells, present)
        };
        let columns = key.columns.iter().map(|column| column.column()).collect();
        join::Key {
            table: key.table,
            columns,
            group: key.group,
            is_unique: is_unique(key, buckets.len()),
            counts,
        }
    };
    Ok(JoinSchema {
        keys: context.map("counting keys", &scope.keys.keys, 1, key)?,
        edges: scope
            .keys
            .edges
            .iter()
            .map(|&keys| Edge {
                keys,
                dropped: false,
            })
            .collect(),
        groups: buckets
            .iter()
            .map(|buckets| tally(buckets, &|_| true))
            .collect(),
        tables,
    })
}

fn is_unique(key: &Key, values: usize) -> bool {
    (NULL_VALUE + 1..values as u32).all(|value| key.rows_with(value).len() <= 1)
}

/// Each value's bucket.
fn of_group(
    context: Context<'_>,
    scope: &Scope,
    group: usize,
    random: &mut Random,
) -> Result<Vec<u16>> {
    let members: Vec<usize> = (0..scope.keys.keys.len())
        .filter(|&key| scope.keys.keys[key].group == group)
        .collect();
    let values = scope.keys.values_in_group(members[0]);
    if values <= BUCKETS {
        return Ok((0..values as u16).collect());
    }
    let keys: Vec<&Key> = members.iter().map(|&key| &scope.keys.keys[key]).collect();
    // A value's weight is its largest share of any table's rows, where it has more than one.
    let weight = |value: u32| {
        keys.iter()
            .map(|key| {
                key.rows_with(value).len().saturating_sub(1) as f32 / key.values.len() as f32
            })
            .fold(0.0, f32::max)
    };
    let mut ranked: Vec<(f32, u32)> = (NULL_VALUE + 1..values as u32)
        .map(|value| (weight(value), value))
        .collect();
    ranked.select_nth_unstable_by(HEAVY_BUCKETS, |(a_weight, a), (b_weight, b)| {
        b_weight.total_cmp(a_weight).then(a.cmp(b))
    });
    let mean = ranked.iter().map(|(weight, _)| weight).sum::<f32>() / ranked.len() as f32;
    let mut buckets = vec![NULL_BUCKET; values];
    let mut first_shared = NULL_BUCKET + 1;
    for &(_, value) in ranked[..HEAVY_BUCKETS]
        .iter()
        .filter(|(weight, _)| *weight > 2.0 * mean)
    {
        buckets[value as usize] = first_shared;
        first_shared += 1;
    }
    let rest: Vec<u32> = (NULL_VALUE + 1..values as u32)
        .filter(|&value| buckets[value as usize] == NULL_BUCKET)
        .collect();

    // Half of the fitting values are drawn by row, so that busy values get finer buckets.
    let mut fitting = Vec::new();
    for _ in 0..FITTING_VALUES.min(4 * rest.len()) / 2 {
        let key = keys[random.random_range(0..keys.len())];
        let by_row = key.values[random.random_range(0..key.values.len())];
        fitting.push(rest[random.random_range(0..rest.len())]);
        fitting.extend(
            (by_row != NULL_VALUE && buckets[by_row as usize] == NULL_BUCKET).then_some(by_row),
        );
    }
    let features = Features::new(scope, &keys, values);
    let most = BUCKETS - usize::from(first_shared);
    let clusters = Clusters::fit(
        context,
        &features.points(&fitting),
        features.cells(),
        most,
        random,
    )?;
    let mut labels = Vec::new();
    for some in rest.chunks(1 << 16) {
        context
            .monitor
            .progress("grouping keys", labels.len() as u64, rest.len() as u64)?;
        labels.extend(clusters.assign(context, &features.points(some)));
    }
    let mut sizes: Vec<u32> = vec![0; clusters.count()];
    labels
        .iter()
        .for_each(|&label| sizes[usize::from(label)] += 1);
    let renumbered = renumber_occupied(&sizes);
    rest.iter().zip(labels).for_each(|(&value, label)| {
        buckets[value as usize] = first_shared + renumbered[usize::from(label)]
    });
    Ok(buckets)
}

enum Feature<'a> {
    Degree(&'a Key),
    /// A column of the row that a unique key's value refers to.
    Attribute(&'a Key, usize, Bins),
}

struct Features<'a> {
    scope: &'a Scope,
    features: Vec<Feature<'a>>,
}

impl<'a> Features<'a> {
    fn new(scope: &'a Scope, keys: &[&'a Key], values: usize) -> Self {
        let mut features = Vec::new();
        (0..DEGREE_WEIGHT)
            .for_each(|_| features.extend(keys.iter().map(|key| Feature::Degree(key))));
        if let Some(key) = keys
            .iter()
            .filter(|key| is_unique(key, values))
            .max_by_key(|key| key.values.len())
        {
            let columns = scope.tables[key.table]
                .marginals
                .iter()
                .enumerate()
                .take(ATTRIBUTES);
            features.extend(columns.map(|(column, marginal)| {
                Feature::Attribute(key, column, Bins::new(marginal, ATTRIBUTE_BINS))
            }));
        }
        features.truncate(MOST_FEATURES);
        Self { scope, features }
    }

    fn cells(&self) -> usize {
        self.features.len() * DEGREE_BINS
    }

    fn points(&self, values: &[u32]) -> Points {
        let bin = |feature: &Feature<'_>, value: u32| -> usize {
            match feature {
                Feature::Degree(key) => match key.rows_with(value).len() as u64 {
                    0 => 0,
                    degree => (1 + (degree * degree).ilog2() as usize).min(DEGREE_BINS - 1),
                },
                Feature::Attribute(key, column, bins) => {
                    let row = key
                        .rows_with(value)
                        .first()
                        .zip(self.scope.tables[key.table].kept.as_ref());
                    row.map_or(0, |(&row, kept)| {
                        1 + usize::from(bins.of_rank[usize::from(kept.row(row as usize)[*column])])
                    })
                }
            }
        };
        let cells = values.iter().flat_map(|&value| {
            self.features
                .iter()
                .enumerate()
                .map(move |(at, feature)| (at * DEGREE_BINS + bin(feature, value)) as u16)
        });
        Points {
            width: self.features.len(),
            cells: cells.collect(),
        }
    }
}
