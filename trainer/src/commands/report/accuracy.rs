//! The report's figures on the accuracy and monotonicity of the estimates.

use anyhow::Result;
use plotters::style::RGBColor;

use super::axis::Scale;
use super::chart::{self, AxisStyle, GREY, Mark, Point, Series, VERMILION, colour};
use super::html;
use crate::files::results::{Evaluation, Results, Run};
use crate::terminal::score_table::Scores;

const WIDE: (u32, u32) = (1020, 420);
const THIRD: (u32, u32) = (370, 360);
const BLACK: RGBColor = RGBColor(30, 30, 30);
/// The half-width of a 95% confidence interval, in standard errors.
const Z_95: f64 = 1.96;

/// An estimator that the figures compare.
struct Estimator<'a> {
    name: String,
    colour: RGBColor,
    evaluation: &'a Evaluation,
}

/// Returns the estimators to compare: PostgreSQL, the run without the regulariser, and the chosen run.
fn estimators(results: &Results) -> Vec<Estimator<'_>> {
    let postgres = Estimator {
        name: "PostgreSQL".to_owned(),
        colour: GREY,
        evaluation: &results.postgres,
    };
    // A lambda has one colour on the whole page.
    let lambdas = results.best_by_lambda();
    let lambda_index =
        |run: &Run| lambdas.partition_point(|best| best.params.lambda < run.params.lambda);
    let chosen = results.chosen().filter(|run| run.params.lambda > 0.0);
    let runs = results.baseline().into_iter().chain(chosen);
    let networks = runs.map(|run| Estimator {
        name: results.name_of(run),
        colour: colour(lambda_index(run)),
        evaluation: &run.test,
    });
    [postgres].into_iter().chain(networks).collect()
}

pub fn monom_against_q_error(results: &Results) -> Result<String> {
    let centre = |scores: &Scores| scores.q_error_median.zip(scores.monom);
    let bars = |scores: &Scores| {
        let (median, monom) = centre(scores)?;
        let error = Z_95 * scores.monom_stddev? / (results.test_pairs.max(1) as f64).sqrt();
        let (low, high) = ((monom - error).max(0.0), (monom + error).min(1.0));
        Some([
            (scores.q_error_p25?, monom),
            (scores.q_error_p75?, monom),
            (median, low),
            (median, high),
        ])
    };
    let dot_with_bars = |name: &str, colour: RGBColor, scores: &Scores| {
        let bars = Series::new("", colour, Mark::Bars, bars(scores).into_iter().flatten());
        [bars, Series::new(name, colour, Mark::Dot, centre(scores))]
    };
    let mut series = Vec::from(dot_with_bars("PostgreSQL", GREY, &results.postgres.scores));
    for (index, best) in results.best_by_lambda().into_iter().enumerate() {
        let others = results
            .grid()
            .filter(|run| run.params.lambda == best.params.lambda);
        series.push(Series::new(
            "",
            colour(index),
            Mark::SmallDot,
            others.filter_map(|run| centre(&run.test.scores)),
        ));
        series.extend(dot_with_bars(
            &format!("lambda {}", best.params.lambda),
            colour(index),
            &best.test.scores,
        ));
    }
    let chosen = results.chosen().and_then(|run| centre(&run.test.scores));
    series.push(Series::new("chosen", BLACK, Mark::Ring, chosen));
    let x = AxisStyle::new("median Q-error", Scale::Logarithmic);
    let y = AxisStyle::new("MonoM", Scale::Linear);
    let chart = chart::figure("Up and to the left is better", WIDE, x, y, &series)?;
    let explanation = "Large dots are each lambda's most monotone run, and small ones its other runs. \
        Bars span the quartiles of the Q-error, and the 95% confidence interval of the mean MonoM.";
    Ok(html::heading("MonoM against Q-error", explanation) + &chart)
}

pub fn estimate_against_truth(results: &Results) -> Result<String> {
    let estimators = estimators(results);
    let estimates = estimators
        .iter()
        .flat_map(|estimator| &estimator.evaluation.estimates);
    // One diagonal for all gives the charts the same axes.
    let largest = estimates
        .chain(&results.truth)
        .copied()
        .fold(10.0, f64::max);
    let chart = |estimator: &Estimator| {
        let points = results
            .truth
            .iter()
            .zip(&estimator.evaluation.estimates)
            .map(|(x, y)| (x.max(1.0), y.max(1.0)));
        let series = [
            Series::new("", estimator.colour, Mark::Cloud, points),
            Series::new("", BLACK, Mark::Bars, [(1.0, 1.0), (largest, largest)]),
        ];
        let x = AxisStyle::new("true rows", Scale::Logarithmic);
        let y = AxisStyle::new("estimated rows", Scale::Logarithmic);
        chart::figure(&estimator.name, THIRD, x, y, &series)
    };
    let charts: Vec<String> = estimators.iter().map(chart).collect::<Result<_>>()?;
    let explanation = format!(
        "{} of the test queries. On the line, an estimate is exact.",
        results.truth.len()
    );
    Ok(html::heading("Estimate against truth", &explanation) + &html::side_by_side(&charts))
}

/// Returns an estimator's rows at each step of a sweep.
fn sweep_points(evaluation: &Evaluation, sweep: usize) -> Vec<Point> {
    chart::numbered(evaluation.sweeps.get(sweep).into_iter().flatten().copied())
}

/// Returns the steps of a sweep at which a looser query got a smaller estimate.
fn violations(evaluation: &Evaluation, sweep: usize) -> Vec<Point> {
    sweep_points(evaluation, sweep)
        .array_windows()
        .filter(|[(_, tighter), (_, looser)]| looser < tighter)
        .map(|&[_, looser]| looser)
        .collect()
}

/// Draws the sweep in which the run without the regulariser has the most monotonicity violations.
pub fn worst_sweep(results: &Results) -> Result<String> {
    let baseline = results
        .baseline()
        .map_or(&results.postgres, |run| &run.test);
    let worst = results
        .sweeps
        .iter()
        .enumerate()
        .max_by_key(|(index, _)| violations(baseline, *index).len());
    let Some((index, sweep)) = worst else {
        return Ok(String::new());
    };
    let truth = chart::numbered(sweep.truth.iter().copied());
    let mut series = vec![Series::new("true rows", BLACK, Mark::Dashes, truth)];
    let mut all_violations = Vec::new();
    for estimator in estimators(results) {
        let found = violations(estimator.evaluation, index);
        let plural = if found.len() == 1 { "" } else { "s" };
        let name = format!("{}: {} violation{plural}", estimator.name, found.len());
        let points = sweep_points(estimator.evaluation, index);
        series.push(Series::new(&name, estimator.colour, Mark::Line, points));
        all_violations.extend(found);
    }
    series.push(Series::new(
        "violation",
        VERMILION,
        Mark::Ring,
        all_violations,
    ));
    let mut x = AxisStyle::new("x", Scale::Whole);
    x.tick_names = &sweep.values;
    let y = AxisStyle::new("rows", Scale::Linear);
    let chart = chart::figure(&format!("{} <= x", sweep.column), WIDE, x, y, &series)?;
    let explanation = format!(
        "As one predicate loosens the true rows never fall, so an estimate that falls is a violation. \
         Of {} sweeps, this one has the most violations without the regulariser. Its last step is:",
        results.sweeps.len()
    );
    Ok(
        html::heading("A sweep of one predicate", &explanation)
            + &html::code(&sweep.query)
            + &chart,
    )
}
