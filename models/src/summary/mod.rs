//! What training keeps of a table's rows. Each summary's answer rises as a query loosens.

mod bounds;
mod dictionary;
mod gap_shares;
mod marginal;
mod mixture;
mod planes;
mod sample;
mod table;

pub use bounds::Bounds;
pub use dictionary::Dictionary;
pub use marginal::Marginal;
pub use mixture::{Histograms, Mixture, SoftBitmap};
pub use planes::Planes;
pub use sample::Sample;
pub use table::{CLASSIC_SAMPLE_ROWS, Summary};
