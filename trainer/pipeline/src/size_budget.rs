//! How many bytes a table's model may spend on dictionaries, histograms and samples, given the `size` option.

use monom_models::limits;
use monom_models::network::{Weights, classic, monotone};
use monom_models::summary::BitPlanes;

use crate::catalog::{Operand, Table};
use crate::error::{Cause, Error, Result};
use crate::options::{Architecture, Options};

/// A table this small is kept whole: estimates count all of its rows, and a join model keeps the bucket of each.
pub(crate) const SMALL_TABLE_ROWS: u64 = 4096;
/// The budget when the user gives no size. The file's header and the network's weights come on top.
const DEFAULT_BYTES: usize = 3_850_000;
/// Upper bounds on the file's header: a fixed part, a part for each column besides its names, and one for each epoch.
const HEADER_BYTES: usize = 5800;
const COLUMN_HEADER_BYTES: usize = 130;
const EPOCH_BYTES: usize = 270;
/// The least that a column needs for a few values and bins, and one block of the sample.
const MIN_COLUMN_BYTES: usize = 1000;
const MIN_CLUSTERS: usize = 8;

/// The bytes that a model has for its summary of the table.
#[derive(Clone, Copy)]
pub struct SizeBudget {
    pub bytes: usize,
    /// Whether the user gave a size, which the file must then not exceed.
    pub is_strict: bool,
}

impl SizeBudget {
    /// Returns the `size` option less the header and the weights, or the default budget if no size is given. Fails if
    /// that leaves too little for these columns.
    pub fn new(table: &Table, operands: &[Operand], options: &Options) -> Result<Self> {
        let settings = options.settings()?;
        let Some(size) = settings.size else {
            return Ok(Self {
                bytes: DEFAULT_BYTES,
                is_strict: false,
            });
        };
        let strict = |bytes: usize| Self {
            bytes,
            is_strict: true,
        };
        let (columns, hidden) = (operands.len(), settings.hidden);
        let weights = match settings.architecture {
            Architecture::Monotone => Weights::bytes(&monotone::Config {
                columns,
                hidden,
                cluster_sizes: vec![1.0; strict(size).max_clusters()],
                sample_rate: 1.0,
            }),
            Architecture::Classic => Weights::bytes(&classic::Config {
                tables: 1,
                columns,
                joins: 0,
                hidden,
                max_log_rows: 1.0,
            }),
        };
        let described: Vec<_> = operands.iter().map(Operand::column).collect();
        // The header holds JSON as a string, and so escapes it again.
        let json = serde_json::json!([table.name, described, options]).to_string();
        let header = serde_json::Value::from(json).to_string().len()
            + HEADER_BYTES
            + columns * COLUMN_HEADER_BYTES
            + settings.epochs * EPOCH_BYTES;
        let needed = header + weights + columns * MIN_COLUMN_BYTES;
        if size < needed {
            return Err(too_small(table, needed));
        }
        Ok(strict(size - header - weights))
    }

    /// Scales a default quantity down in proportion to the budget. A budget above the default does not raise it.
    pub fn scaled(self, default: usize) -> usize {
        (default as f64 * self.scale()) as usize
    }

    /// Returns the maximum number of clusters. Histograms take clusters × bins, so each of the two shrinks by the
    /// square root of the scale.
    pub fn max_clusters(self) -> usize {
        ((limits::CLUSTERS as f64 * self.scale().sqrt()) as usize).max(MIN_CLUSTERS)
    }

    /// Scales a default number of bins down, as [`Self::max_clusters`] does.
    pub fn scaled_bins(self, default: usize) -> usize {
        (default as f64 * self.scale().sqrt()) as usize
    }

    /// Returns the maximum rows of the value sample. They come in whole blocks, so a very small model has none.
    pub fn value_sample_rows(self) -> usize {
        BitPlanes::round_down_to_blocks(self.scaled(limits::VALUE_SAMPLE_ROWS))
    }

    fn scale(self) -> f64 {
        (self.bytes as f64 / DEFAULT_BYTES as f64).min(1.0)
    }
}

/// Returns the error for a `size` option below the `needed` bytes.
pub fn too_small(table: &Table, needed: usize) -> Error {
    table.refusal(
        Cause::BadInput,
        format!(
            "Option \"size\" is too small: its model needs about {} kB.",
            needed.div_ceil(1024)
        ),
        "Give a larger size, or fewer columns, hidden units or workload queries.",
    )
}
