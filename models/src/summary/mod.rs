//! The summaries that training keeps of a table's rows. No summary's answer falls as a query loosens.

mod bounds;
mod dictionary;
mod gap_fractions;
mod groups;
mod marginal;
mod mixture;
mod passing_rows;
mod planes;
mod reranking;
mod sample;
mod table;
mod value_sample;

pub use bounds::Bounds;
pub use dictionary::Dictionary;
pub use groups::GroupProfile;
pub(crate) use groups::hash_group_column;
pub use groups::spread_rows;
pub use marginal::Marginal;
pub use mixture::{Histograms, Mixture, SoftBitmap};
pub use passing_rows::PassingRows;
pub(crate) use passing_rows::{count_bits, gather_bits};
pub use planes::BitPlanes;
pub use reranking::Reranking;
pub use sample::Sample;
pub use table::{CLASSIC_SAMPLE_ROWS, Summary};
pub use value_sample::{Cell, ValueSample};

/// 2^64 divided by the golden ratio, whose wrapping multiples are evenly spread (Fibonacci hashing).
const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;
