//! The report's figures on training, after those of the MonoM paper: loss and time by epoch.

use anyhow::Result;
use monom_pipeline::fit::Epoch;
use monom_pipeline::options::Distance;

use super::axis::Scale;
use super::chart::{self, AxisStyle, GREY, Mark, Point, Series, colour};
use super::html;
use crate::files::results::{Results, Run, distance_name, most_monotone};

const HALF: (u32, u32) = (510, 330);
const THIRD: (u32, u32) = (370, 310);
const EPOCHS: AxisStyle = AxisStyle::new("epoch", Scale::Whole);
const DISTANCES: [Distance; 2] = [Distance::Jaccard, Distance::Difference];

fn by_epoch(run: &Run, value: impl FnMut(&Epoch) -> f64) -> Vec<Point> {
    chart::numbered(run.history.iter().map(value))
}

pub fn loss_parts(results: &Results) -> Result<String> {
    let chart = |title: &str, y: AxisStyle, part: fn(&Epoch) -> f64| {
        let runs = results.best_by_lambda().into_iter().enumerate();
        let series = runs.map(|(index, run)| {
            let name = format!("lambda {}", run.params.lambda);
            Series::new(&name, colour(index), Mark::Line, by_epoch(run, part))
        });
        chart::figure(title, HALF, EPOCHS, y, &series.collect::<Vec<_>>())
    };
    let charts = [
        chart(
            "Q-error part",
            AxisStyle::new("mean Q-error", Scale::Logarithmic),
            |epoch| epoch.validation.q_error,
        )?,
        chart(
            "Regulariser part",
            AxisStyle::new("regulariser", Scale::Linear),
            |epoch| epoch.validation.regulariser,
        )?,
    ];
    let explanation = "The validation loss of each lambda's most monotone run. Both parts should fall. \
        The regulariser is shown before lambda weighs it; its level depends on the run's distance and c. \
        At lambda 0 it is measured with jaccard and c 10000, and plays no part in training.";
    Ok(
        html::heading("The parts of the loss, by epoch and lambda", explanation)
            + &html::side_by_side(&charts),
    )
}

pub fn loss_by_distance(results: &Results) -> Result<String> {
    let regularised = results.grid().filter(|run| run.params.lambda > 0.0);
    let chosen = results.chosen().filter(|run| run.params.lambda > 0.0);
    let Some(lambda) = chosen
        .or(most_monotone(regularised.clone()))
        .map(|run| run.params.lambda)
    else {
        return Ok(String::new());
    };
    let best = |distance: Distance| {
        most_monotone(
            regularised
                .clone()
                .filter(|run| (run.params.lambda, run.params.distance) == (lambda, distance)),
        )
    };
    let runs: Vec<&Run> = DISTANCES.into_iter().filter_map(best).collect();
    let epochs = || runs.iter().flat_map(|run| &run.history);
    let chart = |run: &&Run| {
        let all_losses =
            epochs().flat_map(|epoch| [(1.0, epoch.training.loss), (1.0, epoch.validation.loss)]);
        let training = by_epoch(run, |epoch| epoch.training.loss);
        let validation = by_epoch(run, |epoch| epoch.validation.loss);
        let series = [
            Series::new("", GREY, Mark::Invisible, all_losses),
            Series::new("training", colour(0), Mark::Line, training),
            Series::new("validation", colour(1), Mark::Dashes, validation),
        ];
        let y = AxisStyle::new("loss", Scale::Logarithmic);
        chart::figure(&results.name_of(run), HALF, EPOCHS, y, &series)
    };
    let charts: Vec<String> = runs.iter().map(chart).collect::<Result<_>>()?;
    let explanation = format!("The most monotone run for each distance, at lambda {lambda}.");
    Ok(
        html::heading("Training and validation loss, by distance", &explanation)
            + &html::side_by_side(&charts),
    )
}

pub fn time_by_hidden_size(results: &Results) -> Result<String> {
    let mut sizes: Vec<usize> = results.runs.iter().map(|run| run.params.hidden).collect();
    sizes.sort_unstable();
    sizes.dedup();
    let seconds = |run: &Run| run.history.iter().map(|epoch| epoch.seconds).sum();
    let longest = results.runs.iter().map(seconds).fold(0.0, f64::max);
    let chart = |hidden: usize| {
        let runs = || {
            results
                .runs
                .iter()
                .filter(|run| run.params.hidden == hidden)
        };
        let line = |name: &str, colour, mark: Mark, run: &Run| {
            let mut total = 0.0;
            let cumulative = by_epoch(run, |epoch| {
                total += epoch.seconds;
                total
            });
            let from_origin = [(0.0, 0.0)].into_iter().chain(cumulative);
            Series::new(name, colour, mark, from_origin)
        };
        let baseline = runs().find(|run| run.params.lambda == 0.0);
        let mut series =
            Vec::from_iter(baseline.map(|run| line("no regulariser", GREY, Mark::Line, run)));
        for (index, (distance, mark)) in DISTANCES
            .into_iter()
            .zip([Mark::Line, Mark::Dashes])
            .enumerate()
        {
            let regularised =
                runs().find(|run| run.params.lambda > 0.0 && run.params.distance == distance);
            series.extend(
                regularised.map(|run| line(distance_name(distance), colour(index), mark, run)),
            );
        }
        series.push(Series::new("", GREY, Mark::Invisible, [(0.0, longest)]));
        let y = AxisStyle::new("seconds", Scale::Linear);
        chart::figure(&format!("{hidden} hidden units"), THIRD, EPOCHS, y, &series)
    };
    let charts: Vec<String> = sizes.into_iter().map(chart).collect::<Result<_>>()?;
    let explanation = "Wall-clock time of one run each, on the machine that ran tune. \
        The regulariser costs time in training and none in estimating.";
    Ok(
        html::heading("Cumulative training time, by hidden size", explanation)
            + &html::side_by_side(&charts),
    )
}
