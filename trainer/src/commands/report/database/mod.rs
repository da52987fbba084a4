//! The report on a live database: whether monom has helped, and the evidence.

mod rows;
mod statements;
mod upkeep;
mod words;

pub use self::rows::DatabaseReport;
use self::words::{as_sentence, counted, format_time, minute};
use super::html::{self, Figure, Tone};

impl DatabaseReport {
    pub fn page(&self) -> String {
        let body = [
            self.verdict(),
            statements::changed(&self.queries),
            statements::worst_estimates(&self.queries),
            upkeep::models(&self.models, &self.joins),
            upkeep::rounds(self.status.as_ref(), &self.jobs),
        ];
        html::page(&format!("monom in {}", self.database), &body.concat())
    }

    /// Returns the page's opening: the net time saved, what monom cost, and any problem.
    fn verdict(&self) -> String {
        let Some(status) = &self.status else {
            let update = "the database has an older monom, which does not add up the time saved: run ALTER EXTENSION monom UPDATE";
            let problems = self.not_watching.as_deref().into_iter().chain([update]);
            return problems
                .map(|problem| html::warning(&as_sentence(problem)))
                .collect();
        };
        let planning_ms = self
            .queries
            .iter()
            .filter_map(|query| query.overhead_ms)
            .fold(0.0, |sum, ms| sum + ms);
        let since = status
            .first_round
            .as_deref()
            .map(|time| format!(" since {}", minute(time)));
        let figure = |value: String, label: String, tone: Tone| Figure { value, label, tone };
        let (tone, verb) = if status.saved_ms < 0.0 {
            (Tone::Bad, "lost")
        } else {
            (Tone::Good, "saved")
        };
        let figures = [
            figure(
                format_time(status.saved_ms.abs()),
                format!("net time {verb}"),
                tone,
            ),
            figure(
                format_time(planning_ms),
                "cost of planning".to_owned(),
                Tone::Plain,
            ),
            figure(
                format_time(1e3 * status.worker_seconds),
                format!("cost of the worker{}", since.unwrap_or_default()),
                Tone::Plain,
            ),
            figure(
                status.statements_improved.to_string(),
                "statements improved".to_owned(),
                Tone::Plain,
            ),
            figure(
                status.statements_reverted.to_string(),
                "statements reverted".to_owned(),
                Tone::Plain,
            ),
        ];
        let explanation = format!(
            "The net time is CPU time over {}. The cost of planning is already taken off it, and the worker's is not. \
             A gain counts only once PostgreSQL's plan has been timed on calls of like size.",
            counted(self.queries.len() as u64, "watched statement"),
        );
        let problem = status
            .problem
            .as_deref()
            .map(|problem| html::warning(&as_sentence(problem)));
        html::figures(&figures) + &html::paragraph(&explanation) + &problem.unwrap_or_default()
    }
}
