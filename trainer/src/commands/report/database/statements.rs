//! The report's sections on statements: those whose plans monom has changed, and the worst estimates.

use monom_pipeline::long_statement::shortened;

use super::rows::WatchedQuery;
use super::words::{as_sentence, counted, format_time, plan_tree};
use crate::commands::report::html::{self, Bar, Tone};

/// The changed statements that start unfolded, in each of the two lists.
const MAX_UNFOLDED: usize = 3;
/// The changed statements that are listed before a line that unfolds the rest.
const MAX_LISTED: usize = 15;
/// About as much of a statement as fits on one line.
const LINE_BYTES: usize = 100;
const MAX_WORST: usize = 10;
/// As much of a statement as fits on the three lines beside a bar.
const BAR_BYTES: usize = 240;
const MIN_Q_ERROR: f64 = 2.0;

/// Lists the statements that gain, the largest first, and then the others, the largest loss first.
pub fn changed(queries: &[WatchedQuery]) -> String {
    let saved_ms = |query: &WatchedQuery| query.saved_ms.unwrap_or(0.0);
    let (mut gains, mut others): (Vec<_>, Vec<_>) = queries
        .iter()
        .filter(|query| query.has_changed())
        .partition(|query| query.is_improved == Some(true));
    gains.sort_by(|left, right| saved_ms(right).total_cmp(&saved_ms(left)));
    others.sort_by(|left, right| saved_ms(left).total_cmp(&saved_ms(right)));
    let explanation = "monom's plan proved slower for these, or has not proved faster. monom_pin() holds a statement to one estimator.";
    html::heading(
        "Statements improved",
        "Each runs a plan that proved faster than PostgreSQL's. Click one to unfold it.",
    ) + &list(&gains)
        + &html::heading("Other changed statements", explanation)
        + &list(&others)
}

fn list(queries: &[&WatchedQuery]) -> String {
    if queries.is_empty() {
        return html::paragraph("None.");
    }
    let mut entries = queries
        .iter()
        .enumerate()
        .map(|(index, query)| query.entry(index < MAX_UNFOLDED));
    let first: String = entries.by_ref().take(MAX_LISTED).collect();
    match entries.len() {
        0 => first,
        more => {
            first
                + &html::folded(
                    &format!("{more} more"),
                    Tone::Plain,
                    "",
                    false,
                    &entries.collect::<String>(),
                )
        }
    }
}

pub fn worst_estimates(queries: &[WatchedQuery]) -> String {
    let counted_rows = queries
        .iter()
        .filter_map(|query| Some((query, query.q_error?)));
    let mut worst: Vec<_> = counted_rows
        .filter(|&(_, q_error)| q_error >= MIN_Q_ERROR)
        .collect();
    worst.sort_by(|(_, left), (_, right)| right.total_cmp(left));
    let bar = |&(query, q_error): &(&WatchedQuery, f64)| {
        let calls = query.calls.map(|calls| counted(calls, "call"));
        let in_use = query
            .estimator
            .as_ref()
            .map(|name| format!("in use: {name}"));
        Bar {
            subject: shortened(query.query.as_deref().unwrap_or_default(), BAR_BYTES),
            length: q_error.ln(),
            value_text: format!("{q_error:.0} times off"),
            details: [calls, in_use, query.reason.clone()]
                .into_iter()
                .flatten()
                .collect(),
        }
    };
    let explanation = "The worst node of each slow statement, under the estimator in use, on a logarithmic scale. \
                       monom_advise() says what to train.";
    html::heading("Worst estimates", explanation)
        + &html::bars(worst.iter().take(MAX_WORST).map(bar).collect())
}

impl WatchedQuery {
    fn has_changed(&self) -> bool {
        let plans = self.postgres_plan.as_ref().zip(self.monom_plan.as_ref());
        self.is_improved == Some(true)
            || self.is_reverted == Some(true)
            || plans.is_some_and(|(postgres, monom)| postgres != monom)
    }

    fn entry(&self, is_unfolded: bool) -> String {
        let text = self.query.as_deref().unwrap_or_default();
        let (label, tone) = match self.saved_ms {
            None => ("not compared".to_owned(), Tone::Plain),
            Some(ms) if ms < 0.0 => (format!("lost {}", format_time(-ms)), Tone::Bad),
            Some(ms) => (format!("saved {}", format_time(ms)), Tone::Good),
        };
        let plan = |title: &str, line: &Option<String>| {
            html::titled_code(
                title,
                &line.as_deref().map_or("Not known.".to_owned(), plan_tree),
            )
        };
        let plans = [
            plan("PostgreSQL's plan", &self.postgres_plan),
            plan("monom's plan", &self.monom_plan),
        ];
        let body = html::code(text) + &html::side_by_side(&plans) + &html::facts(&self.facts());
        html::folded(
            &label,
            tone,
            &shortened(text, LINE_BYTES),
            is_unfolded,
            &body,
        )
    }

    fn facts(&self) -> Vec<(&'static str, String)> {
        let no_difference = "No scan or join of both plans is estimated much differently. Their costs differ, or the values that they were planned for.";
        let estimate = self.difference.as_deref().map(as_sentence);
        let comparison = self.comparison.as_ref().map(|it| {
            let side = |ms: f64, runs: u32| format!("{} in {}", format_time(ms), counted(runs.into(), "run"));
            format!(
                "Of calls of like size, PostgreSQL's plan took {}, and monom's {}, as mean CPU times.",
                side(it.expected_ms, it.runs[1]),
                side(it.ms, it.runs[0])
            )
        });
        let calls = |calls: Option<u64>, ms: Option<f64>| {
            let mean = ms.map(|ms| format!(" ({} each)", format_time(ms)));
            Some(counted(calls?, "call") + &mean.unwrap_or_default())
        };
        let all_calls = calls(self.postgres_calls, self.postgres_ms)
            .zip(calls(self.monom_calls, self.monom_ms));
        let identity = self.queryid.zip(self.role.as_ref());
        let facts = [
            (
                "Estimate",
                estimate.or(self.monom_plan.as_ref().map(|_| no_difference.to_owned())),
            ),
            ("Comparison", comparison),
            (
                "All calls",
                all_calls.map(|(postgres, monom)| {
                    format!("{postgres} with PostgreSQL's estimates, and {monom} with monom's.")
                }),
            ),
            ("Now", self.reason.as_deref().map(as_sentence)),
            (
                "queryid",
                identity.map(|(queryid, role)| format!("{queryid}, run as {role}")),
            ),
        ];
        facts
            .into_iter()
            .filter_map(|(name, fact)| Some((name, fact?)))
            .collect()
    }
}
