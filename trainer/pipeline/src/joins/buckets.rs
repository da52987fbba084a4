//! Assigning a group's key values to buckets.
//!
//! The most frequent values get a bucket each. The rest are clustered by their degree (their number of rows) in each
//! table and by the row that they refer to, so that the values in a bucket join alike and pass filters alike.

use monom_models::join::NULL_BUCKET;
use rand::Rng;

use super::key::Key;
use super::numbering::NULL_VALUE;
use crate::context::{Context, Random};
use crate::error::Result;
use crate::scan::Source;
use crate::scratch::RowList;
use crate::summarise::{Bins, Clusters, Points, drop_empty_clusters};

/// The most buckets of a group, including the one for NULL. Planning time grows with this.
const MAX_BUCKETS: usize = 192;
/// The most buckets that hold a single frequent value.
const MAX_HEAVY_BUCKETS: usize = 72;
const FITTING_VALUES: usize = 50_000;
/// Degrees are binned by half powers of two.
const DEGREE_BINS: usize = 64;
/// A degree counts as this many features, since it matters more than any one attribute.
const DEGREE_WEIGHT: usize = 2;
/// The most columns of the referenced row that serve as features.
const MAX_ATTRIBUTES: usize = 12;
const ATTRIBUTE_BINS: usize = 16;
const MAX_FEATURES: usize = 60;
const VALUES_PER_REPORT: usize = 1 << 16;

/// Returns the bucket of each value of the group that has these keys. No bucket is empty.
pub fn assign_buckets(
    context: Context<'_>,
    tables: &[Source],
    keys: &[&Key],
    random: &mut Random,
) -> Result<Vec<u16>> {
    let values = keys[0].numbering.count;
    if values <= MAX_BUCKETS {
        return Ok((0..values as u16).collect());
    }
    let profile = context.in_span(0.0..0.3, |context| {
        ValueFeatures::new(context, tables, keys)
    })?;
    let mut buckets = vec![NULL_BUCKET; values];
    let mut first_shared = NULL_BUCKET + 1;
    for value in profile.heavy_values() {
        buckets[value as usize] = first_shared;
        first_shared += 1;
    }
    let is_shared =
        |value: u32| value != NULL_VALUE && buckets.get(value as usize) == Some(&NULL_BUCKET);
    let rest: Vec<_> = (0..values as u32)
        .filter(|&value| is_shared(value))
        .collect();
    let mut fitting = fitting_values(keys, &rest, random)?;
    fitting.retain(|&value| is_shared(value));

    let max_clusters = MAX_BUCKETS - usize::from(first_shared);
    let clusters = context.in_span(0.3..0.7, |context| {
        let points = profile.points(&fitting);
        Clusters::fit(context, &points, profile.cells(), max_clusters, random)
    })?;
    let mut assignments = Vec::new();
    for chunk in rest.chunks(VALUES_PER_REPORT) {
        context.progress("grouping keys", assignments.len(), rest.len())?;
        assignments.extend(clusters.assign(context, &profile.points(chunk)));
    }
    drop_empty_clusters(&mut assignments);
    for (&value, assigned) in rest.iter().zip(assignments) {
        buckets[value as usize] = first_shared + assigned;
    }
    Ok(buckets)
}

/// Draws the values that the clusters are fitted on: half uniformly from `values`, and half from random rows, so that
/// frequent values get finer buckets.
fn fitting_values(keys: &[&Key], values: &[u32], random: &mut Random) -> Result<Vec<u32>> {
    let mut fitting = Vec::new();
    let mut rows = vec![Vec::new(); keys.len()];
    for _ in 0..FITTING_VALUES.min(4 * values.len()) / 2 {
        let key = random.random_range(0..keys.len());
        rows[key].push(random.random_range(0..keys[key].values.rows()) as u32);
        fitting.push(values[random.random_range(0..values.len())]);
    }
    for (key, rows) in keys.iter().zip(rows) {
        fitting.extend(key.values.gather(&RowList::new(rows))?);
    }
    Ok(fitting)
}

/// The features by which a group's values are clustered. Each inner vector is indexed by value.
struct ValueFeatures {
    /// Each value's largest fraction of any table's rows, not counting its first row.
    weights: Vec<f32>,
    /// For each key, the bin of each value's degree.
    degrees: Vec<Vec<u8>>,
    /// For each column of the row that a value refers to, its bin plus one; zero if there is no such row.
    attributes: Vec<Vec<u8>>,
}

impl ValueFeatures {
    /// Collects the features. A value is taken to refer to a row of the largest table in which the key is unique.
    fn new(context: Context<'_>, tables: &[Source], keys: &[&Key]) -> Result<Self> {
        let values = keys[0].numbering.count;
        let mut profile = Self {
            weights: vec![0.0; values],
            degrees: Vec::new(),
            attributes: Vec::new(),
        };
        let mut unique_keys = Vec::new();
        for key in keys {
            let degrees = key.degrees(context.monitor)?;
            for (weight, degree) in profile.weights.iter_mut().zip(&degrees) {
                *weight = weight.max(degree.saturating_sub(1) as f32 / key.values.rows() as f32);
            }
            if degrees.iter().all(|&degree| degree <= 1) {
                unique_keys.push(key);
            }
            if profile.degrees.len() < MAX_FEATURES {
                profile
                    .degrees
                    .push(degrees.iter().map(degree_bin).collect());
            }
        }
        let Some(parent) = unique_keys.iter().max_by_key(|key| key.values.rows()) else {
            return Ok(profile);
        };
        let source = &tables[parent.table];
        let spare_features = MAX_FEATURES.saturating_sub(DEGREE_WEIGHT * keys.len());
        let columns = source.marginals.iter().zip(&source.ranks);
        for (marginal, ranks) in columns.take(MAX_ATTRIBUTES.min(spare_features)) {
            let bins = Bins::new(marginal, ATTRIBUTE_BINS);
            let mut attribute = vec![0; values];
            parent.for_each_value_with(context.monitor, ranks, |value, rank| {
                if let Some(bin) = attribute.get_mut(value as usize) {
                    *bin = 1 + bins.of_rank[usize::from(rank)] as u8;
                }
            })?;
            profile.attributes.push(attribute);
        }
        Ok(profile)
    }

    /// Returns the values that get a bucket each: the heaviest, if they weigh over twice the mean.
    fn heavy_values(&self) -> Vec<u32> {
        let weight = |value: &u32| self.weights[*value as usize];
        let mut values: Vec<_> = (NULL_VALUE + 1..self.weights.len() as u32).collect();
        let mean = values.iter().map(weight).sum::<f32>() / values.len() as f32;
        let heavier_first = |a: &u32, b: &u32| weight(b).total_cmp(&weight(a)).then(a.cmp(b));
        let (heaviest, ..) = values.select_nth_unstable_by(MAX_HEAVY_BUCKETS, heavier_first);
        let heavy = heaviest.iter().filter(|value| weight(value) > 2.0 * mean);
        heavy.copied().collect()
    }

    fn features(&self) -> impl Iterator<Item = &Vec<u8>> {
        let degrees = std::iter::repeat_n(&self.degrees, DEGREE_WEIGHT).flatten();
        degrees.chain(&self.attributes).take(MAX_FEATURES)
    }

    fn cells(&self) -> usize {
        self.features().count() * DEGREE_BINS
    }

    fn points(&self, values: &[u32]) -> Points {
        let features: Vec<_> = self.features().collect();
        let mut cells = Vec::with_capacity(values.len() * features.len());
        for &value in values {
            let first_cells = (0..).step_by(DEGREE_BINS);
            let bins = features.iter().map(|bins| u16::from(bins[value as usize]));
            cells.extend(bins.zip(first_cells).map(|(bin, first)| first + bin));
        }
        Points {
            width: features.len(),
            cells,
        }
    }
}

/// Returns 1 + floor(2 log2(degree)), or 0 for no rows.
fn degree_bin(&degree: &u32) -> u8 {
    match u64::from(degree).pow(2).checked_ilog2() {
        Some(half_powers) => (1 + half_powers).min(DEGREE_BINS as u32 - 1) as u8,
        None => 0,
    }
}
