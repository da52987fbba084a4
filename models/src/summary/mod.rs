//! What training keeps of a table's rows. Each summary's answer rises as a query loosens.

mod dictionary;
mod marginal;
mod mixture;
mod planes;
mod sample;
mod table;

pub use dictionary::Dictionary;
pub use marginal::Marginal;
pub use mixture::{Histograms, Mixture, SoftBitmap};
pub use planes::Planes;
pub use sample::Sample;
pub use table::{Bounds, Summary};
