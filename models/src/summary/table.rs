//! A table's summaries together, and the bounds that their counts prove.

use std::sync::OnceLock;

use super::bounds::Bounds;
use super::marginal::Marginal;
use super::mixture::Mixture;
use super::sample::Sample;
use crate::query::{Filter, Query, WHOLE};
use crate::{Invalid, limits, require};

/// The rows of a table's bitmap in the published MSCN.
pub const CLASSIC_SAMPLE_ROWS: usize = 1000;
/// Below this, a count of hits and their fractions fits 32 bits.
const HITS_LIMIT: u32 = 1 << 15;

/// [`Bounds`] in units of 1 / [`WHOLE`] of a row, whose sums are exact.
struct MassBounds {
    least: u64,
    most: u64,
}

/// Everything that a model knows of a table's rows.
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
    /// Checks that the parts describe the same columns and rows.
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
        let rows = marginals[0].rows();
        require(
            marginals.iter().all(|marginal| marginal.rows() == rows),
            "the columns count different rows",
        )?;
        require(
            (1..HITS_LIMIT).contains(&enough_hits),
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

    /// The part of the sample that a classic network reads.
    pub(crate) fn classic_sample(&self) -> &Sample {
        self.classic_sample
            .get_or_init(|| self.sample.thinned(CLASSIC_SAMPLE_ROWS))
    }

    pub fn mixture(&self) -> Option<&Mixture> {
        self.mixture.as_ref()
    }

    /// Tells summaries apart, so that join data is never used with another training's clusters.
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

    /// What single columns' counts prove. A union has at least the rows of its largest term, and at
    /// most those of all its terms together.
    pub fn bounds(&self, query: &Query) -> Bounds {
        let MassBounds {
            mut least,
            mut most,
        } = self.conjunction_bounds(&query.filters);
        let least_of_terms = query
            .alternatives
            .iter()
            .map(|term| self.conjunction_bounds(term).least);
        least = least_of_terms.max().unwrap_or(least);
        for terms in query.unions() {
            let most_of_terms = terms.iter().map(|term| self.conjunction_bounds(term).most);
            most = most.min(most_of_terms.fold(0, u64::saturating_add));
        }
        Bounds {
            least: least as f64 / f64::from(WHOLE),
            most: most as f64 / f64::from(WHOLE),
        }
    }

    /// The Fréchet bounds: at most the smallest count, and at least all rows less each filter's misses.
    fn conjunction_bounds(&self, filters: &[Filter]) -> MassBounds {
        let all = self.rows() * u64::from(WHOLE);
        let mut bounds = MassBounds {
            least: all,
            most: all,
        };
        for filter in filters {
            let mass = self.marginals[filter.column].mass(&filter.selection);
            bounds.least = bounds.least.saturating_sub(all - mass);
            bounds.most = bounds.most.min(mass);
        }
        bounds
    }
}
