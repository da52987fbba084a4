//! A table's summaries together: the networks' inputs, and the bounds that counts prove.

use std::sync::OnceLock;

use smallvec::SmallVec;

use super::{Marginal, Mixture, Sample};
use crate::network::monotone::{self, LOG_SCALE};
use crate::network::{Element, classic};
use crate::query::{Filter, Query, WHOLE};
use crate::{Invalid, kernels, limits, require};

/// The least and the most rows that a query can return.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub least: f64,
    pub most: f64,
}

impl Bounds {
    pub fn clamp(self, rows: f64) -> f64 {
        rows.max(self.least).min(self.most)
    }

    pub fn is_exact(self) -> bool {
        self.least >= self.most
    }
}

#[derive(Clone, Debug)]
pub struct Summary {
    pub(crate) marginals: Vec<Marginal>,
    pub(crate) sample: Sample,
    /// Absent only where nothing reads it: a classic model that no monotone join uses.
    pub(crate) mixture: Option<Mixture>,
    /// Sample hits are counted this far.
    pub(crate) enough_hits: u32,
    classic_sample: OnceLock<Sample>,
}

impl Summary {
    pub fn new(
        marginals: Vec<Marginal>,
        sample: Sample,
        mixture: Option<Mixture>,
        enough_hits: u32,
    ) -> Result<Self, Invalid> {
        require(
            (1..=limits::COLUMNS).contains(&marginals.len()),
            "the number of columns is out of range",
        )?;
        let rows: u64 = marginals[0].rows();
        require(
            marginals.iter().all(|marginal| marginal.rows() == rows),
            "the columns count different rows",
        )?;
        require(
            (1..1 << 15).contains(&enough_hits),
            "the cap on sample hits is out of range",
        )?;
        sample.check(marginals.len(), rows)?;
        mixture
            .as_ref()
            .map_or(Ok(()), |mixture| mixture.check(&marginals))?;
        Ok(Self {
            marginals,
            sample,
            mixture,
            enough_hits,
            classic_sample: OnceLock::new(),
        })
    }

    /// The rows that training read.
    pub fn rows(&self) -> u64 {
        self.marginals[0].rows()
    }

    pub fn marginals(&self) -> &[Marginal] {
        &self.marginals
    }

    pub fn sample(&self) -> &Sample {
        &self.sample
    }

    pub fn mixture(&self) -> Option<&Mixture> {
        self.mixture.as_ref()
    }

    /// Tells summaries apart, so that join data is never used with another training's clusters.
    pub fn fingerprint(&self) -> u32 {
        let mut hasher: crc32fast::Hasher = crc32fast::Hasher::new();
        hasher.update(&self.rows().to_le_bytes());
        self.marginals
            .iter()
            .for_each(|marginal| hasher.update(&marginal.ranks().to_le_bytes()));
        hasher.update(bytemuck::cast_slice(
            self.mixture.as_ref().map_or(&[], Mixture::sizes),
        ));
        hasher.finalize()
    }

    /// From single columns: at most the smallest count, and at least the Fréchet bound.
    pub fn bounds(&self, query: &Query) -> Bounds {
        let all: u64 = self.rows() * u64::from(WHOLE);
        let of = |filters: &[Filter]| {
            let masses = filters
                .iter()
                .map(|filter| self.marginals[filter.column].mass(&filter.selection));
            masses.fold((all, all), |(least, most), mass| {
                (least.saturating_sub(all - mass), most.min(mass))
            })
        };
        let (mut least, mut most): (u64, u64) = of(&query.filters);
        least = query
            .alternatives
            .iter()
            .map(|term| of(term).0)
            .max()
            .unwrap_or(least);
        for terms in query.unions() {
            most = most.min(
                terms
                    .iter()
                    .map(|term| of(term).1)
                    .fold(0, u64::saturating_add),
            );
        }
        Bounds {
            least: least as f64 / f64::from(WHOLE),
            most: most as f64 / f64::from(WHOLE),
        }
    }

    /// Narrows `bounds` by the sample: its hits exist, and its misses do too.
    pub fn bounds_with_sample(&self, bounds: Bounds, input: &monotone::Input) -> Bounds {
        let unsampled: f64 = (self.rows() - self.sample.rows() as u64) as f64;
        let most: f64 = if input.saturated {
            f64::INFINITY
        } else {
            f64::from(input.hits) + unsampled
        };
        Bounds {
            least: bounds.clamp(f64::from(input.hits)),
            most: bounds.clamp(most),
        }
    }

    pub fn monotone_config(&self, hidden: usize) -> Option<monotone::Config> {
        Some(monotone::Config {
            columns: self.marginals.len(),
            hidden,
            cluster_sizes: self.mixture.as_ref()?.sizes().to_vec(),
            sample_rate: (self.sample.rows() as f64 / self.rows() as f64) as f32,
        })
    }

    pub fn monotone_input(&self, query: &Query) -> Option<monotone::Input> {
        let rows: f64 = self.rows() as f64;
        let element = |Filter { column, selection }: &Filter| {
            let marginal: &Marginal = &self.marginals[*column];
            let below: f64 = marginal.below(selection.hull().start) as f64 / rows;
            let through: f64 = marginal.below(selection.hull().end) as f64 / rows;
            let share: f64 = (marginal.selected(selection) + 1.0) / (rows + 1.0);
            let features: [f32; 3] = [
                -below as f32,
                (through - 1.0) as f32,
                LOG_SCALE * kernels::ln(share as f32),
            ];
            Element {
                kind: *column,
                features,
            }
        };
        let predicates: SmallVec<[Element<3>; 16]> = query.filters.iter().map(element).collect();
        let mut narrowest_first: SmallVec<[usize; 16]> = (0..predicates.len()).collect();
        narrowest_first
            .sort_by(|&a, &b| predicates[a].features[2].total_cmp(&predicates[b].features[2]));

        let soft_bitmap = self.mixture.as_ref()?.soft_bitmap(&self.marginals, query);
        let hits: f32 = self
            .sample
            .hits(query, &soft_bitmap, &narrowest_first, self.enough_hits);
        Some(monotone::Input {
            soft_bitmap,
            hits,
            saturated: hits >= self.enough_hits as f32,
            predicates,
        })
    }

    pub fn classic_config(&self, hidden: usize) -> classic::Config {
        let log_largest: f32 = (self.rows() as f32).ln();
        classic::Config {
            tables: 1,
            columns: self.marginals.len(),
            joins: 0,
            hidden,
            log_largest,
        }
    }

    pub fn classic_input(&self, query: &Query) -> classic::Input {
        classic::Input {
            scans: vec![self.classic_scan(0, 0, query)],
            joins: Vec::new(),
        }
    }

    pub(crate) fn classic_scan(
        &self,
        table: usize,
        first_column: usize,
        query: &Query,
    ) -> classic::Scan {
        let sample: &Sample = self
            .classic_sample
            .get_or_init(|| self.sample.thinned(classic::SAMPLE_ROWS));
        classic::Scan::new(table, first_column, &self.marginals, sample, query)
    }

    /// The estimate with no network: the soft bitmap weighted by size, held to what the sample's
    /// hits allow at 90% confidence and to the bounds. It shows what the network adds.
    pub fn estimate_without_network(&self, query: &Query) -> Option<f64> {
        const Z: f64 = 1.645;
        let input: monotone::Input = self.monotone_input(query)?;
        let first: f64 = f64::from(kernels::dot(
            &input.soft_bitmap,
            self.mixture.as_ref()?.sizes(),
        ));
        let hits: f64 = f64::from(input.hits);
        let unsampled_per_hit: f64 = self.rows() as f64 / self.sample.rows() as f64 - 1.0;
        // Wilson and Hilferty's approximation of a Poisson mean's limits.
        let limit = |k: f64, z: f64| {
            k * (1.0 - 1.0 / (9.0 * k) + z / (3.0 * k.sqrt()))
                .max(0.0)
                .powi(3)
        };
        let least: f64 = hits + unsampled_per_hit * limit(hits.max(1e-9), -Z);
        let most: f64 = if input.saturated {
            f64::INFINITY
        } else {
            hits + unsampled_per_hit * limit(hits + 1.0, Z)
        };
        Some(
            self.bounds(query)
                .clamp(Bounds { least, most }.clamp(first)),
        )
    }
}
