//! The figures on how good the estimates are.

use anyhow::Result;
use plotters::style::RGBColor;

use super::axis::Scale;
use super::chart::{Chart, Dimension, GREY, Mark, Point, Series, VERMILION, colour};
use super::html;
use crate::results::{Evaluation, Results, Run};
use crate::score_table::Scores;

const WIDE: (u32, u32) = (1020, 420);
const THIRD: (u32, u32) = (370, 360);
const BLACK: RGBColor = RGBColor(30, 30, 30);
/// Standard errors to each side of a mean that give 95% confidence.
const CONFIDENCE: f64 = 1.96;

/// An estimator that the figures compare.
struct Contender<'a> {
    name: String,
    colour: RGBColor,
    evaluation: &'a Evaluation,
}

/// PostgreSQL, the network without the regulariser, and the chosen run.
fn contenders(results: &Results) -> Vec<Contender<'_>> {
    let postgres = Contender {
        name: "PostgreSQL".to_owned(),
        colour: GREY,
        evaluation: &results.postgres,
    };
    // A lambda has one colour on the whole page.
    let lambdas = results.best_by_lambda();
    let place =
        |run: &Run| lambdas.partition_point(|best| best.setting.lambda < run.setting.lambda);
    let chosen = results.chosen().filter(|run| run.setting.lambda > 0.0);
    let runs = results.baseline().into_iter().chain(chosen);
    let networks = runs.map(|run| Contender {
        name: run.setting.name(),
        colour: colour(place(run)),
        evaluation: &run.test,
    });
    [postgres].into_iter().chain(networks).collect()
}

pub fn monom_against_q_error(results: &Results) -> Result<String> {
    let centre = |scores: &Scores| scores.q_error_median.zip(scores.monom);
    let bars = |scores: &Scores| {
        let (median, monom) = centre(scores)?;
        let error = CONFIDENCE * scores.monom_stddev? / (results.test_pairs.max(1) as f64).sqrt();
        let (low, high) = ((monom - error).max(0.0), (monom + error).min(1.0));
        Some([
            (scores.q_error_p25?, monom),
            (scores.q_error_p75?, monom),
            (median, low),
            (median, high),
        ])
    };
    let marked = |name: &str, colour: RGBColor, scores: &Scores| {
        let bars = Series::new("", colour, Mark::Bars, bars(scores).into_iter().flatten());
        [bars, Series::new(name, colour, Mark::Dot, centre(scores))]
    };
    let mut series = Vec::from(marked("PostgreSQL", GREY, &results.postgres.scores));
    for (at, best) in results.best_by_lambda().into_iter().enumerate() {
        let others = results
            .grid()
            .filter(|run| run.setting.lambda == best.setting.lambda);
        series.push(Series::new(
            "",
            colour(at),
            Mark::SmallDot,
            others.filter_map(|run| centre(&run.test.scores)),
        ));
        series.extend(marked(
            &format!("lambda {}", best.setting.lambda),
            colour(at),
            &best.test.scores,
        ));
    }
    let chosen = results.chosen().and_then(|run| centre(&run.test.scores));
    series.push(Series::new("chosen", BLACK, Mark::Ring, chosen));
    let x = Dimension::new("median Q-error", Scale::Logarithmic);
    let y = Dimension::new("MonoM", Scale::Linear);
    let chart = Chart {
        title: "Up and to the left is better",
        size: WIDE,
        x,
        y,
        series,
    }
    .to_html()?;
    let explanation = "Large dots are each lambda's most monotone run, and small ones its other runs. \
        Bars span the quartiles of the Q-error, and the 95% confidence interval of the mean MonoM.";
    Ok(html::heading("MonoM against Q-error", explanation) + &chart)
}

pub fn estimate_against_truth(results: &Results) -> Result<String> {
    let contenders = contenders(results);
    let estimates = contenders
        .iter()
        .flat_map(|contender| &contender.evaluation.estimates);
    // One diagonal for all gives the charts the same axes.
    let largest = estimates
        .chain(&results.truth)
        .copied()
        .fold(10.0, f64::max);
    let chart = |Contender {
                     name,
                     colour,
                     evaluation,
                 }: &Contender| {
        let points = results
            .truth
            .iter()
            .zip(&evaluation.estimates)
            .map(|(x, y)| (x.max(1.0), y.max(1.0)));
        let series = vec![
            Series::new("", *colour, Mark::Cloud, points),
            Series::new("", BLACK, Mark::Bars, [(1.0, 1.0), (largest, largest)]),
        ];
        let x = Dimension::new("true rows", Scale::Logarithmic);
        let y = Dimension::new("estimated rows", Scale::Logarithmic);
        Chart {
            title: name,
            size: THIRD,
            x,
            y,
            series,
        }
        .to_html()
    };
    let charts: Vec<String> = contenders.iter().map(chart).collect::<Result<_>>()?;
    let explanation = format!(
        "{} of the test queries. On the line, an estimate is exact.",
        results.truth.len()
    );
    Ok(html::heading("Estimate against truth", &explanation) + &html::side_by_side(&charts))
}

/// The rows of a sweep, at steps counted from 1.
fn steps(rows: &[f64]) -> Vec<Point> {
    (1..).map(f64::from).zip(rows.iter().copied()).collect()
}

/// The steps at which a looser query got a smaller estimate.
fn violations(evaluation: &Evaluation, sweep: usize) -> Vec<Point> {
    let points = steps(evaluation.sweeps.get(sweep).map_or(&[], Vec::as_slice));
    points
        .array_windows()
        .filter(|[(_, tighter), (_, looser)]| looser < tighter)
        .map(|&[_, looser]| looser)
        .collect()
}

pub fn sweep(results: &Results) -> Result<String> {
    let baseline = results
        .baseline()
        .map_or(&results.postgres, |run| &run.test);
    let worst = results
        .sweeps
        .iter()
        .enumerate()
        .max_by_key(|(at, _)| violations(baseline, *at).len());
    let Some((at, sweep)) = worst else {
        return Ok(String::new());
    };
    let mut series = vec![Series::new(
        "true rows",
        BLACK,
        Mark::Dashes,
        steps(&sweep.truth),
    )];
    let mut all_violations = Vec::new();
    for Contender {
        name,
        colour,
        evaluation,
    } in contenders(results)
    {
        let found = violations(evaluation, at);
        let name = format!(
            "{name}: {} violation{}",
            found.len(),
            if found.len() == 1 { "" } else { "s" }
        );
        series.push(Series::new(
            &name,
            colour,
            Mark::Line,
            evaluation
                .sweeps
                .get(at)
                .map_or(Vec::new(), |rows| steps(rows)),
        ));
        all_violations.extend(found);
    }
    series.push(Series::new(
        "violation",
        VERMILION,
        Mark::Ring,
        all_violations,
    ));
    let chart = Chart {
        title: &format!("{} <= x", sweep.column),
        size: WIDE,
        x: Dimension::new("x", Scale::Whole),
        y: Dimension::new("rows", Scale::Linear),
        series,
    };
    let explanation = format!(
        "As one predicate loosens the true rows never fall, so an estimate that falls is a violation. \
         Of {} sweeps, this one has the most violations without the regulariser. Its last step is:",
        results.sweeps.len()
    );
    Ok(html::heading("A sweep of one predicate", &explanation)
        + &html::code(&sweep.query)
        + &chart.with_named_steps(&sweep.values)?)
}
