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

use crate::comparable::Comparable;
use crate::options::Distance;

/// A Q-error above this pulls no harder in [`tempered`].
const Q_ERROR_CAP: f64 = 20.0;
/// Makes two zeros 0 apart by Jaccard's distance. Its square still fits single precision.
const LEAST_DIVISOR: f64 = 1e-12;

/// Each query's max(estimate / true, true / estimate), from the logarithms of both.
pub fn q_errors(log_estimates: &Tensor, log_truths: &Tensor) -> Result<Tensor> {
    let difference = (log_estimates - log_truths)?;
    // Unlike `abs`, this has no gradient at zero, where an estimate is already right.
    (difference.relu()? + difference.neg()?.relu()?)?.exp()
}

/// What the monotone network minimises in place of the Q-error, whose outliers swamp its gradient.
pub fn tempered(q_errors: &Tensor) -> Result<Tensor> {
    q_errors.minimum(Q_ERROR_CAP)? + q_errors.log()?
}

/// Each pair's term, (S(D(w_a, w_b)) - S(D(e_a, e_b)))^2, where `a` is the loose query.
pub fn regulariser(
    widths: Comparable<&Tensor>,
    estimates: Comparable<&Tensor>,
    distance: Distance,
    c: f64,
) -> Result<Tensor> {
    let order_of_widths = sigmoid(&apart(widths, distance)?, c)?;
    let order_of_estimates = sigmoid(&apart(estimates, distance)?, c)?;
    (order_of_widths - order_of_estimates)?.sqr()
}

/// The paper's D.
fn apart(pair: Comparable<&Tensor>, distance: Distance) -> Result<Tensor> {
    let Comparable { loose, tight } = pair;
    match distance {
        Distance::Difference => loose - tight,
        Distance::Jaccard => (loose - tight)? / loose.maximum(tight)?.maximum(LEAST_DIVISOR)?,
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
