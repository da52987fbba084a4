//! Queries and pairs as a network reads them. `I` is its input.

use monom_models::summary::Bounds;

use crate::comparable::Comparable;

/// One query.
pub struct Encoded<I> {
    pub input: I,
    /// What the served estimate is clamped to.
    pub bounds: Bounds,
}

impl<I> Encoded<I> {
    pub fn unbounded(input: I) -> Self {
        Self {
            input,
            bounds: Bounds::NONE,
        }
    }
}

/// A query with its true count.
pub struct Example<I> {
    pub query: Encoded<I>,
    pub rows: f64,
}

/// A pair needs no counts: the widths of the range that differs give its order.
pub struct PairExample<I> {
    pub inputs: Comparable<I>,
    pub widths: Comparable<f32>,
}

pub struct Examples<I> {
    pub queries: Vec<Example<I>>,
    pub pairs: Vec<PairExample<I>>,
}

pub struct Dataset<I> {
    pub training: Examples<I>,
    /// Its loss is recorded after each epoch, and changes no weight.
    pub validation: Examples<I>,
}
