//! What training keeps of a table's rows. Each summary's answer rises as a query loosens.

mod bounds;
mod dictionary;
mod gap_shares;
mod groups;
mod marginal;
mod mixture;
mod passing_rows;
mod planes;
mod reranking;
mod sample;
mod specimens;
mod table;

pub use bounds::Bounds;
pub use dictionary::Dictionary;
pub use groups::GroupProfile;
pub(crate) use groups::{add_to_keys, spread_rows};
pub use marginal::Marginal;
pub use mixture::{Histograms, Mixture, SoftBitmap};
pub use passing_rows::PassingRows;
pub(crate) use passing_rows::{count_bits, look_up};
pub use planes::Planes;
pub use reranking::Reranking;
pub use sample::Sample;
pub use specimens::{Cell, Specimens};
pub use table::{CLASSIC_SAMPLE_ROWS, Summary};
