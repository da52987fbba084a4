//! Queries and pairs, encoded for a network. `I` is the network's input type.

use monom_models::summary::Bounds;

use crate::comparable::Comparable;

/// One query as a network's input.
pub struct Encoded<I> {
    pub input: I,
    /// The bounds that the estimate is clamped to at planning time.
    pub bounds: Bounds,
}

impl<I> Encoded<I> {
    pub fn unbounded(input: I) -> Self {
        Self {
            input,
            bounds: Bounds::UNBOUNDED,
        }
    }
}

/// A query with its true count.
pub struct Example<I> {
    pub query: Encoded<I>,
    pub rows: f64,
}

/// A directly comparable pair. It needs no counts: the widths of the range that differs give its order.
pub struct PairExample<I> {
    pub inputs: Comparable<I>,
    pub widths: Comparable<f32>,
}

/// A query and its two disjoint parts, whose estimates should add up to its own.
pub type SplitExample<I> = [Encoded<I>; 3];

pub struct Examples<I> {
    pub queries: Vec<Example<I>>,
    pub pairs: Vec<PairExample<I>>,
    pub splits: Vec<SplitExample<I>>,
}

pub struct Dataset<I> {
    pub training: Examples<I>,
    /// Examples whose loss is recorded after each epoch, and which change no weight.
    pub validation: Examples<I>,
}
