//! All of a table's summaries, and the bounds that their counts prove.

use std::sync::OnceLock;

use super::bounds::Bounds;
use super::marginal::Marginal;
use super::mixture::Mixture;
use super::sample::Sample;
use crate::query::{Filter, Query, WHOLE};
use crate::{Invalid, limits, require};

/// The length of a table's sample bitmap in the published MSCN.
pub const CLASSIC_SAMPLE_ROWS: usize = 1000;
/// The cap on sample hits must be below this, so that a fixed-point count of hits fits 32 bits.
const HITS_LIMIT: u32 = 1 << 15;

/// [`Bounds`] times [`WHOLE`]: integers, so that sums are exact.
struct ScaledBounds {
    min: u64,
    max: u64,
}

/// Everything that a model knows of a table's rows.
#[derive(Clone, Debug)]
pub struct Summary {
    pub(crate) marginals: Vec<Marginal>,
    pub(crate) sample: Sample,
    /// The clusters, which are absent only for a classic model that no monotone join model uses.
    pub(crate) mixture: Option<Mixture>,
    /// The number of sample hits at which counting stops.
    pub(crate) max_hits: u32,
    classic_sample: OnceLock<Sample>,
}

impl Summary {
    /// Builds a summary after checking that its parts describe the same columns and rows.
    pub fn new(
        marginals: Vec<Marginal>,
        sample: Sample,
        mixture: Option<Mixture>,
        max_hits: u32,
    ) -> Result<Self, Invalid> {
        require(
            (1..=limits::COLUMNS).contains(&marginals.len()),
            "the number of columns is out of range",
        )?;
        let rows = marginals[0].rows();
        require(
            marginals.iter().all(|marginal| marginal.rows() == rows),
            "the columns count different rows",
        )?;
        require(
            (1..HITS_LIMIT).contains(&max_hits),
            "the cap on sample hits is out of range",
        )?;
        sample.check(marginals.len(), rows)?;
        if let Some(mixture) = &mixture {
            mixture.check(&marginals)?;
        }
        Ok(Self {
            marginals,
            sample,
            mixture,
            max_hits,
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

    /// The part of the sample that a classic network reads.
    pub(crate) fn classic_sample(&self) -> &Sample {
        self.classic_sample
            .get_or_init(|| self.sample.evenly_spaced(CLASSIC_SAMPLE_ROWS))
    }

    pub fn max_hits(&self) -> u32 {
        self.max_hits
    }

    pub fn mixture(&self) -> Option<&Mixture> {
        self.mixture.as_ref()
    }

    /// Returns a hash that tells summaries apart, so that a join model never meets another training's clusters.
    pub fn fingerprint(&self) -> u32 {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.rows().to_le_bytes());
        for marginal in &self.marginals {
            hasher.update(&marginal.ranks().to_le_bytes());
        }
        if let Some(mixture) = &self.mixture {
            hasher.update(bytemuck::cast_slice(mixture.sizes()));
        }
        hasher.finalize()
    }

    /// Returns the bounds that the per-column counts prove. A union has at least the rows of its largest term, and at
    /// most the sum of its terms' rows.
    pub fn bounds(&self, query: &Query) -> Bounds {
        let ScaledBounds { mut min, mut max } = self.conjunction_bounds(&query.filters);
        let term_minima = query
            .alternatives
            .iter()
            .map(|term| self.conjunction_bounds(term).min);
        min = term_minima.max().unwrap_or(min);
        for terms in query.unions() {
            let term_maxima = terms.iter().map(|term| self.conjunction_bounds(term).max);
            max = max.min(term_maxima.fold(0, u64::saturating_add));
        }
        Bounds {
            min: min as f64 / f64::from(WHOLE),
            max: max as f64 / f64::from(WHOLE),
        }
    }

    /// Returns the Fréchet bounds: at most the smallest filter's rows, and at least all rows less each filter's misses.
    fn conjunction_bounds(&self, filters: &[Filter]) -> ScaledBounds {
        let all = self.rows() * u64::from(WHOLE);
        let mut bounds = ScaledBounds { min: all, max: all };
        for filter in filters {
            let scaled_rows = self.marginals[filter.column].scaled_rows(&filter.selection);
            bounds.min = bounds.min.saturating_sub(all - scaled_rows);
            bounds.max = bounds.max.min(scaled_rows);
        }
        bounds
    }
}
