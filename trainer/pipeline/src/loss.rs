//! The loss of Yi, Feng, Wang and Kan, "MonoM: Enhancing Monotonicity in Learned Cardinality
//! Estimators":
//!
//! ```text
//! mean Q-error + lambda * mean over pairs of (S(D(w_a, w_b)) - S(D(e_a, e_b)))^2
//! ```
//!
//! `w` is the width of the range in which a pair's queries differ, and `e` their estimated rows.
//! Everything here stays a tensor, so that the second term carries a gradient.
//!
//! The paper leaves consistency to future work. [`inconsistency`] is our term for it.

use candle_core::{DType, Result, Tensor};

use crate::comparable::Comparable;
use crate::options::Distance;

/// The Q-error above which the linear term of [`tempered`] has no gradient.
const Q_ERROR_CAP: f64 = 20.0;
/// The `k` of [`inconsistency`]. Without it, estimates of a row or two would dominate, which the planner rounds anyway.
const CONSISTENCY_OFFSET: f64 = 100.0;
/// Makes the Jaccard distance of two zeros 0. Its square still fits single precision.
const MIN_DIVISOR: f64 = 1e-12;

/// Returns each query's max(estimate / true, true / estimate), from the logarithms of both.
pub fn q_errors(log_estimates: &Tensor, log_truths: &Tensor) -> Result<Tensor> {
    magnitude(&(log_estimates - log_truths)?)?.exp()
}

/// Returns min(q, cap) + ln q for each Q-error q. The monotone network minimises this in place of the plain Q-error,
/// whose outliers would swamp the gradient.
pub fn tempered(q_errors: &Tensor) -> Result<Tensor> {
    q_errors.minimum(Q_ERROR_CAP)? + q_errors.log()?
}

/// Returns each pair's term, (S(D(w_a, w_b)) - S(D(e_a, e_b)))^2, where `a` is the loose query.
pub fn regulariser(
    widths: Comparable<&Tensor>,
    estimates: Comparable<&Tensor>,
    distance: Distance,
    c: f64,
) -> Result<Tensor> {
    let order_of_widths = sigmoid(&signed_distance(widths, distance)?, c)?;
    let order_of_estimates = sigmoid(&signed_distance(estimates, distance)?, c)?;
    (order_of_widths - order_of_estimates)?.sqr()
}

/// Returns each split's term of consistency, |ln(e + k) - ln(e_1 + e_2 + k)|, from the estimates of a query and of
/// its two disjoint parts. Like the regulariser, it needs no true counts.
pub fn inconsistency([whole, left, right]: [&Tensor; 3]) -> Result<Tensor> {
    let log = |rows: &Tensor| (rows + CONSISTENCY_OFFSET)?.log();
    magnitude(&(log(whole)? - log(&(left + right)?)?)?)
}

/// Returns absolute values. Unlike `abs`, this has no gradient at zero, where an estimate is already right.
fn magnitude(values: &Tensor) -> Result<Tensor> {
    values.relu()? + values.neg()?.relu()?
}

/// The paper's D: a - b, or for Jaccard (a - b) / max(a, b).
fn signed_distance(pair: Comparable<&Tensor>, distance: Distance) -> Result<Tensor> {
    let Comparable { loose, tight } = pair;
    match distance {
        Distance::Difference => loose - tight,
        Distance::Jaccard => (loose - tight)? / loose.maximum(tight)?.maximum(MIN_DIVISOR)?,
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
