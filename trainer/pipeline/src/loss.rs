//! The loss of Yi, Feng, Wang and Kan, "MonoM: Enhancing Monotonicity in Learned Cardinality
//! Estimators":
//!
//! ```text
//! mean Q-error + lambda * mean over pairs of (S(D(w_a, w_b)) - S(D(e_a, e_b)))^2
//! ```
//!
//! `w` is the width of the range in which a pair's queries differ, and `e` their estimated rows.
//! Everything here stays a tensor, so that the second term carries a gradient.

use candle_core::{DType, Result, Tensor};

use crate::options::Distance;

/// A Q-error above this pulls no harder in [`tempered`].
const Q_ERROR_CAP: f64 = 20.0;

/// Each query's max(estimate / true, true / estimate), from the logarithms of both.
pub fn q_errors(log_estimates: &Tensor, log_truths: &Tensor) -> Result<Tensor> {
    let difference: Tensor = (log_estimates - log_truths)?;
    // Unlike `abs`, this has no gradient at zero, where an estimate is already right.
    (difference.relu()? + difference.neg()?.relu()?)?.exp()
}

/// What the monotone network minimises in place of the Q-error, whose outliers swamp its gradient.
pub fn tempered(q_errors: &Tensor) -> Result<Tensor> {
    q_errors.minimum(Q_ERROR_CAP)? + q_errors.log()?
}

/// Each pair's term. `widths` and `estimates` hold the loose queries, then the tight ones.
pub fn regulariser(
    widths: [&Tensor; 2],
    estimates: [&Tensor; 2],
    distance: Distance,
    c: f64,
) -> Result<Tensor> {
    (sigmoid(&apart(widths, distance)?, c)? - sigmoid(&apart(estimates, distance)?, c)?)?.sqr()
}

/// The paper's D.
fn apart([a, b]: [&Tensor; 2], distance: Distance) -> Result<Tensor> {
    match distance {
        Distance::Difference => a - b,
        // The floor makes two zeros 0 apart, and its square still fits single precision.
        Distance::Jaccard => (a - b)? / a.maximum(b)?.maximum(1e-12)?,
    }
}

/// The paper's S, 1 / (1 + exp(-c x)), in a form that overflows for neither sign.
pub fn sigmoid(x: &Tensor, c: f64) -> Result<Tensor> {
    // C libraries differ in their single-precision tanh, and the weights would differ with them.
    (x.to_dtype(DType::F64)? * (c / 2.0))?
        .tanh()?
        .affine(0.5, 0.5)?
        .to_dtype(x.dtype())
}
