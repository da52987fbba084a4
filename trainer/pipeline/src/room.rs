//! How many bytes a table's model has for its values and counts.

use monom_models::limits;
use monom_models::network::{Weights, classic, monotone};
use monom_models::summary::Planes;

use crate::catalog::{Operand, Table};
use crate::error::{Cause, Error, Result};
use crate::options::{Architecture, Options};

/// What a model has unless the user gives a size. The header and the weights come on top.
const USUAL_BYTES: usize = 3_850_000;
/// The most that a file's header takes for its index of tensors and the record of training, for each
/// column beside its names, and for each epoch.
const HEADER_BYTES: usize = 5800;
const COLUMN_HEADER_BYTES: usize = 130;
const EPOCH_BYTES: usize = 270;
/// A column needs this much for a few values and bins, and one block of the sample.
const LEAST_COLUMN_BYTES: usize = 1000;
const FEWEST_CLUSTERS: usize = 8;

#[derive(Clone, Copy)]
pub struct Room {
    pub bytes: usize,
    /// Whether the file must not be larger.
    pub is_strict: bool,
}

impl Room {
    /// Refuses a size in which no model of these columns fits.
    pub fn new(table: &Table, operands: &[Operand], options: &Options) -> Result<Self> {
        let settings = options.settings()?;
        let Some(size) = settings.size else {
            return Ok(Self {
                bytes: USUAL_BYTES,
                is_strict: false,
            });
        };
        let room = |bytes: usize| Self {
            bytes,
            is_strict: true,
        };
        let (columns, hidden) = (operands.len(), settings.hidden);
        let weights = match settings.architecture {
            Architecture::Monotone => Weights::bytes(&monotone::Config {
                columns,
                hidden,
                cluster_sizes: vec![1.0; room(size).clusters()],
                sample_rate: 1.0,
            }),
            Architecture::Classic => Weights::bytes(&classic::Config {
                tables: 1,
                columns,
                joins: 0,
                hidden,
                log_largest: 1.0,
            }),
        };
        let described: Vec<_> = operands.iter().map(Operand::column).collect();
        // The header holds JSON as a string, and so escapes it again.
        let json = serde_json::json!([table.name, described, options]).to_string();
        let header = serde_json::Value::from(json).to_string().len()
            + HEADER_BYTES
            + columns * COLUMN_HEADER_BYTES
            + settings.epochs * EPOCH_BYTES;
        let least = header + weights + columns * LEAST_COLUMN_BYTES;
        if size < least {
            return Err(too_small(table, least));
        }
        Ok(room(size - header - weights))
    }

    /// The part of what is `usual` that a smaller model can afford.
    pub fn share_of(self, usual: usize) -> usize {
        (usual as f64 * self.scale()) as usize
    }

    /// The histograms take clusters times bins, so those two share the shrinking.
    pub fn clusters(self) -> usize {
        ((limits::CLUSTERS as f64 * self.scale().sqrt()) as usize).max(FEWEST_CLUSTERS)
    }

    pub fn bins(self, usual: usize) -> usize {
        (usual as f64 * self.scale().sqrt()) as usize
    }

    /// In whole blocks, and so none in a very small model.
    pub fn specimens(self) -> usize {
        Planes::whole_blocks(self.share_of(limits::SPECIMENS))
    }

    fn scale(self) -> f64 {
        (self.bytes as f64 / USUAL_BYTES as f64).min(1.0)
    }
}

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
