//! The `report` command: draws a live database, or the results of `tune`, as one self-contained HTML page.

mod accuracy;
mod axis;
mod chart;
mod database;
mod html;
mod training;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use self::database::DatabaseReport;
use crate::commands::Outcome;
use crate::connection::Target;
use crate::files::Destination;
use crate::files::results::{Results, ShortRun};
use crate::terminal::score_table;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  monom-trainer report --dbname shop --output shop.html
  monom-trainer report results.json --output report.html")]
pub struct Arguments {
    /// The file that tune wrote, finished or not. Without it, the database is drawn
    #[arg(conflicts_with = "dbname")]
    results: Option<PathBuf>,
    /// Where to write the page; - is standard output
    #[arg(short, long, value_name = "FILE")]
    pub output: PathBuf,
}

pub fn run(arguments: Arguments, target: &Target) -> Result<Outcome> {
    let destination = Destination::new(&arguments.output)?;
    let name = destination.name();
    let json = match &arguments.results {
        Some(path) => {
            let results = Results::read(path)?;
            ensure!(
                results.chosen().is_some(),
                "\"{}\" holds no finished run",
                path.display()
            );
            destination.distinct_from([path])?.write(page(&results)?)?;
            json!({ "runs": results.runs.len() })
        }
        None => {
            let report = DatabaseReport::read(target)?;
            destination.write(report.page())?;
            json!({ "queries": report.queries.len(), "models": report.models.len() })
        }
    };
    Ok(Outcome {
        text: format!("Wrote the report to {name}."),
        json,
    })
}

/// Returns the HTML page for the results of `tune`.
pub fn page(results: &Results) -> Result<String> {
    let body = [
        summary(results),
        accuracy::monom_against_q_error(results)?,
        training::loss_parts(results)?,
        training::loss_by_distance(results)?,
        training::time_by_hidden_size(results)?,
        accuracy::estimate_against_truth(results)?,
        accuracy::worst_sweep(results)?,
        html::heading("Every run of the grid", "Scores on the test queries."),
        html::table(&score_table::rows(
            &results.named_scores(results.grid().collect()),
        )),
        short_runs(results),
    ];
    Ok(html::page(
        &format!("Row estimates for {}", results.tables.join(", ")),
        &body.concat(),
    ))
}

/// Returns the table of successive halving's short runs, if there are any.
fn short_runs(results: &Results) -> String {
    if results.short_runs.is_empty() {
        return String::new();
    }
    let named = |run: &ShortRun| {
        (
            format!("{}, {} epochs", run.params.name(), run.epochs),
            run.validation,
        )
    };
    let explanation = "Scores on the validation queries. After each round, the best quarter went on to a longer run.";
    html::heading("The short runs of successive halving", explanation)
        + &html::table(&score_table::rows(&Vec::from_iter(
            results.short_runs.iter().map(named),
        )))
}

/// Returns the page's opening: the options, the chosen run, the best runs' scores and any warnings.
fn summary(results: &Results) -> String {
    let option = |(name, value): (&String, &Value)| match value {
        Value::String(text) => format!("{name} {text}"),
        other => format!("{name} {other}"),
    };
    let options: Vec<String> = results.options.iter().map(option).collect();
    let mut text = html::paragraph(&format!(
        "Trained with {}. Runs are chosen on validation queries, and scored here on {} other queries and {} pairs.",
        options.join(", "),
        results.test_queries,
        results.test_pairs,
    ));
    if let Some(chosen) = results.chosen() {
        text += &html::paragraph(&format!(
            "The chosen run is {}: the best MonoM among the runs within 10% of the best median Q-error.",
            chosen.params.name()
        ));
    }
    if results.runs.len() < results.planned_runs {
        let (done, planned) = (results.runs.len(), results.planned_runs);
        text += &html::warning(&format!(
            "Only {done} of {planned} runs are finished; run tune again to resume."
        ));
    }
    text += &html::table(&score_table::rows(
        &results.named_scores(results.highlights()),
    ));
    text.extend(
        results
            .warnings()
            .iter()
            .map(|warning| html::warning(&format!("Warning: {warning}."))),
    );
    text
}
