//! The paper's figures on how training went: losses and time by epoch.

use anyhow::Result;
use monom_pipeline::fit::Epoch;
use monom_pipeline::options::Distance;

use super::axis::Scale;
use super::chart::{Chart, Dimension, GREY, Mark, Point, Series, colour};
use super::html;
use crate::results::{Results, Run, distance_name, most_monotone};

const HALF: (u32, u32) = (510, 330);
const THIRD: (u32, u32) = (370, 310);
const EPOCHS: Dimension = Dimension::new("epoch", Scale::Whole);
const DISTANCES: [Distance; 2] = [Distance::Jaccard, Distance::Difference];

fn by_epoch(run: &Run, value: impl FnMut(&Epoch) -> f64) -> Vec<Point> {
    (1..)
        .map(f64::from)
        .zip(run.history.iter().map(value))
        .collect()
}

pub fn loss_parts(results: &Results) -> Result<String> {
    let chart = |title: &str, y: Dimension, part: fn(&Epoch) -> f64| {
        let runs = results.best_by_lambda().into_iter().enumerate();
        let series = runs.map(|(at, run)| {
            Series::new(
                &format!("lambda {}", run.setting.lambda),
                colour(at),
                Mark::Line,
                by_epoch(run, part),
            )
        });
        Chart {
            title,
            size: HALF,
            x: EPOCHS,
            y,
            series: series.collect(),
        }
        .to_html()
    };
    let charts = [
        chart(
            "Q-error part",
            Dimension::new("mean Q-error", Scale::Logarithmic),
            |epoch| epoch.validation.q_error,
        )?,
        chart(
            "Regulariser part",
            Dimension::new("regulariser", Scale::Linear),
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
    let regularised = results.grid().filter(|run| run.setting.lambda > 0.0);
    let chosen = results.chosen().filter(|run| run.setting.lambda > 0.0);
    let Some(lambda) = chosen
        .or(most_monotone(regularised.clone()))
        .map(|run| run.setting.lambda)
    else {
        return Ok(String::new());
    };
    let best = |distance: Distance| {
        most_monotone(
            regularised
                .clone()
                .filter(|run| (run.setting.lambda, run.setting.distance) == (lambda, distance)),
        )
    };
    let runs: Vec<&Run> = DISTANCES.into_iter().filter_map(best).collect();
    let epochs = || runs.iter().flat_map(|run| &run.history);
    let chart = |run: &&Run| {
        let all_losses =
            epochs().flat_map(|epoch| [(1.0, epoch.training.loss), (1.0, epoch.validation.loss)]);
        let series = vec![
            Series::new("", GREY, Mark::Invisible, all_losses),
            Series::new(
                "training",
                colour(0),
                Mark::Line,
                by_epoch(run, |epoch| epoch.training.loss),
            ),
            Series::new(
                "validation",
                colour(1),
                Mark::Dashes,
                by_epoch(run, |epoch| epoch.validation.loss),
            ),
        ];
        Chart {
            title: &run.setting.name(),
            size: HALF,
            x: EPOCHS,
            y: Dimension::new("loss", Scale::Logarithmic),
            series,
        }
        .to_html()
    };
    let charts: Vec<String> = runs.iter().map(chart).collect::<Result<_>>()?;
    let explanation = format!("The most monotone run for each distance, at lambda {lambda}.");
    Ok(
        html::heading("Training and validation loss, by distance", &explanation)
            + &html::side_by_side(&charts),
    )
}

pub fn time_by_hidden_size(results: &Results) -> Result<String> {
    let mut sizes: Vec<usize> = results.runs.iter().map(|run| run.setting.hidden).collect();
    sizes.sort_unstable();
    sizes.dedup();
    let seconds = |run: &Run| run.history.iter().map(|epoch| epoch.seconds).sum();
    let longest = results.runs.iter().map(seconds).fold(0.0, f64::max);
    let chart = |hidden: usize| {
        let runs = || {
            results
                .runs
                .iter()
                .filter(|run| run.setting.hidden == hidden)
        };
        let line = |name: &str, colour, mark: Mark, run: &Run| {
            let mut total = 0.0;
            let cumulative = by_epoch(run, |epoch| {
                total += epoch.seconds;
                total
            });
            Series::new(
                name,
                colour,
                mark,
                [(0.0, 0.0)].into_iter().chain(cumulative),
            )
        };
        let without = runs().find(|run| run.setting.lambda == 0.0);
        let mut series =
            Vec::from_iter(without.map(|run| line("no regulariser", GREY, Mark::Line, run)));
        for (at, (distance, mark)) in DISTANCES
            .into_iter()
            .zip([Mark::Line, Mark::Dashes])
            .enumerate()
        {
            let with =
                runs().find(|run| run.setting.lambda > 0.0 && run.setting.distance == distance);
            series.extend(with.map(|run| line(distance_name(distance), colour(at), mark, run)));
        }
        series.push(Series::new("", GREY, Mark::Invisible, [(0.0, longest)]));
        let title = &format!("{hidden} hidden units");
        Chart {
            title,
            size: THIRD,
            x: EPOCHS,
            y: Dimension::new("seconds", Scale::Linear),
            series,
        }
        .to_html()
    };
    let charts: Vec<String> = sizes.into_iter().map(chart).collect::<Result<_>>()?;
    let explanation = "Wall-clock time of one run each, on the machine that ran tune. \
        The regulariser costs time in training and none in estimating.";
    Ok(
        html::heading("Cumulative training time, by hidden size", explanation)
            + &html::side_by_side(&charts),
    )
}
