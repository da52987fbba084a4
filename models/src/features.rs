//! Featurisation: turns a table's summary and a query into each network's input.

use smallvec::SmallVec;

use crate::kernels;
use crate::network::monotone::{self, LOG_SCALE};
use crate::network::{Element, classic};
use crate::query::{Filter, Query};
use crate::summary::{Bounds, Summary};

/// The index of the scaled log selectivity among a predicate's features.
const SELECTIVITY_FEATURE: usize = 2;
/// The standard normal quantile that leaves 5% on each side.
const Z_90: f64 = 1.645;
/// Replaces a hit count of zero, which [`poisson_limit`] would divide by.
const NEARLY_NO_HITS: f64 = 1e-9;

impl Summary {
    /// Narrows `bounds` by the sample: the rows that hit are in the result, and the rows that miss are not.
    pub fn bounds_with_sample(&self, bounds: Bounds, input: &monotone::Input) -> Bounds {
        let unsampled = (self.rows() - self.sample.rows() as u64) as f64;
        let max = if input.saturated {
            f64::INFINITY
        } else {
            f64::from(input.hits) + unsampled
        };
        Bounds {
            min: bounds.clamp(f64::from(input.hits)),
            max: bounds.clamp(max),
        }
    }

    /// Returns the monotone network's configuration, or `None` if the summary has no clusters.
    pub fn monotone_config(&self, hidden: usize) -> Option<monotone::Config> {
        Some(monotone::Config {
            columns: self.marginals.len(),
            hidden,
            cluster_sizes: self.mixture.as_ref()?.sizes().to_vec(),
            sample_rate: (self.sample.rows() as f64 / self.rows() as f64) as f32,
        })
    }

    /// Returns the monotone network's input, or `None` without clusters. No feature falls as the query loosens.
    pub fn monotone_input(&self, query: &Query) -> Option<monotone::Input> {
        let rows = self.rows() as f64;
        let element = |Filter { column, selection }: &Filter| {
            let marginal = &self.marginals[*column];
            let below = marginal.rows_below(selection.hull().start) as f64 / rows;
            let through = marginal.rows_below(selection.hull().end) as f64 / rows;
            let selectivity = (marginal.selected_rows(selection) + 1.0) / (rows + 1.0);
            let features = [
                -below as f32,
                (through - 1.0) as f32,
                LOG_SCALE * kernels::ln(selectivity as f32),
            ];
            Element {
                index: *column,
                features,
            }
        };
        let predicates: SmallVec<[_; 16]> = query.filters.iter().map(element).collect();
        let mut by_selectivity: SmallVec<[usize; 16]> = (0..predicates.len()).collect();
        let selectivity = |filter: usize| predicates[filter].features[SELECTIVITY_FEATURE];
        by_selectivity.sort_by(|&a, &b| selectivity(a).total_cmp(&selectivity(b)));

        let soft_bitmap = self.mixture.as_ref()?.soft_bitmap(&self.marginals, query);
        let hits = self
            .sample
            .hits(query, &soft_bitmap, &by_selectivity, self.max_hits);
        Some(monotone::Input {
            soft_bitmap,
            hits,
            saturated: hits >= self.max_hits as f32,
            predicates,
        })
    }

    pub fn classic_config(&self, hidden: usize) -> classic::Config {
        classic::Config {
            tables: 1,
            columns: self.marginals.len(),
            joins: 0,
            hidden,
            max_log_rows: (self.rows() as f32).ln(),
        }
    }

    pub fn classic_input(&self, query: &Query) -> classic::Input {
        classic::Input {
            scans: vec![self.classic_scan(0, 0, query)],
            joins: Vec::new(),
        }
    }

    /// Featurises the query for a classic network in which this table has index `table` and starts at `first_column`.
    pub(crate) fn classic_scan(
        &self,
        table: usize,
        first_column: usize,
        query: &Query,
    ) -> classic::Scan {
        let sample = self.classic_sample();
        classic::Scan::new(table, first_column, &self.marginals, sample, query)
    }

    /// The baseline that shows what the network adds: the soft bitmap weighted by cluster size, clamped to the 90%
    /// confidence interval of the sample's hits and then to the bounds. Returns `None` without clusters.
    pub(crate) fn estimate_without_network(&self, query: &Query) -> Option<f64> {
        let input = self.monotone_input(query)?;
        let from_clusters = f64::from(kernels::dot(
            &input.soft_bitmap,
            self.mixture.as_ref()?.sizes(),
        ));
        let hits = f64::from(input.hits);
        let unsampled_per_hit = self.rows() as f64 / self.sample.rows() as f64 - 1.0;
        let min = hits + unsampled_per_hit * poisson_limit(hits.max(NEARLY_NO_HITS), -Z_90);
        let max = if input.saturated {
            f64::INFINITY
        } else {
            hits + unsampled_per_hit * poisson_limit(hits + 1.0, Z_90)
        };
        let likely = Bounds { min, max }.clamp(from_clusters);
        Some(self.bounds(query).clamp(likely))
    }
}

/// Wilson and Hilferty's approximate confidence limit on a Poisson mean, `z` standard deviations from `count`.
fn poisson_limit(count: f64, z: f64) -> f64 {
    let cube_root = 1.0 - 1.0 / (9.0 * count) + z / (3.0 * count.sqrt());
    count * cube_root.max(0.0).powi(3)
}
