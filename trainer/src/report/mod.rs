//! `report`: a live database, or the results of `tune`, as one self-contained page.

mod accuracy;
mod axis;
mod chart;
mod database;
mod html;
mod training;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use self::database::Snapshot;
use crate::connection::Target;
use crate::files::Destination;
use crate::outcome::Outcome;
use crate::results::Results;
use crate::score_table;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  monom-trainer report --dbname shop --output shop.html
  monom-trainer report results.json --output report.html")]
pub struct Arguments {
    /// The file that tune wrote, finished or not. Without it, the database is drawn
    #[arg(conflicts_with = "dbname")]
    results: Option<PathBuf>,
    /// Where to write the page
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    target: Target,
}

pub fn run(arguments: &Arguments) -> Result<Outcome> {
    let destination = Destination::new(&arguments.output)?;
    let json = match &arguments.results {
        Some(path) => {
            let results = Results::read(path)?;
            ensure!(
                results.chosen().is_some(),
                "\"{}\" holds no finished run",
                path.display()
            );
            destination.apart_from([path])?.write(page(&results)?)?;
            json!({ "runs": results.runs.len() })
        }
        None => {
            let snapshot = Snapshot::take(&arguments.target)?;
            destination.write(snapshot.page())?;
            json!({ "queries": snapshot.queries.len(), "models": snapshot.models.len() })
        }
    };
    Ok(Outcome {
        text: format!("Wrote the report to {}.", arguments.output.display()),
        json,
    })
}

pub fn page(results: &Results) -> Result<String> {
    let body = [
        summary(results),
        accuracy::monom_against_q_error(results)?,
        training::loss_parts(results)?,
        training::loss_by_distance(results)?,
        training::time_by_hidden_size(results)?,
        accuracy::estimate_against_truth(results)?,
        accuracy::sweep(results)?,
        html::heading("Every run of the grid", "Scores on the test queries."),
        html::table(&score_table::rows(
            &results.scores_of(results.grid().collect()),
        )),
    ];
    Ok(html::page(
        &format!("Row estimates for {}", results.tables.join(", ")),
        &body.concat(),
    ))
}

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
            chosen.setting.name()
        ));
    }
    if results.runs.len() < results.planned_runs {
        let (done, planned) = (results.runs.len(), results.planned_runs);
        text += &html::warning(&format!(
            "Only {done} of {planned} runs are finished; run tune again to resume."
        ));
    }
    text += &html::table(&score_table::rows(&results.scores_of(results.highlights())));
    text.extend(
        results
            .warnings()
            .iter()
            .map(|warning| html::warning(&format!("Warning: {warning}."))),
    );
    text
}
