//! The page for a live database: what monom has gained and lost, where estimates are off, and how
//! fresh the models are.

use anyhow::{Context, Result};
use monom_pipeline::database::Database;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::html::{self, Bar, Tone};
use crate::connection::{Session, Target};
use crate::extension::Extension;

/// Each list shows this many.
const MOST_SHOWN: usize = 20;
/// A smaller change in time is taken for noise.
const LEAST_CHANGE: f64 = 0.1;

#[derive(Deserialize)]
pub struct WatchedQuery {
    query: Option<String>,
    calls: Option<u64>,
    postgres_ms: Option<f64>,
    monom_ms: Option<f64>,
    q_error: Option<f64>,
    estimator: Option<String>,
    reason: Option<String>,
}

#[derive(Deserialize)]
pub struct Model {
    relation: String,
    state: String,
    reason: Option<String>,
    rows: Option<u64>,
    changed_fraction: Option<f64>,
    trained_at: Option<String>,
}

pub struct Snapshot {
    database: String,
    pub queries: Vec<WatchedQuery>,
    pub models: Vec<Model>,
    /// What keeps statements from being watched.
    missing: Option<String>,
}

impl Snapshot {
    pub fn take(target: &Target) -> Result<Self> {
        let session = Session::open(target)?;
        session.apply_read_settings()?;
        // The view says so if this connection is not watched.
        session.records("SELECT set_config('monom.watch', NULL, true)")?;
        let extension = Extension::find(&session)?.context(
            "the database lacks the monom extension\nHINT:  Run CREATE EXTENSION monom.",
        )?;
        let queries = extension.view(&session, "monom_queries")?;
        let (missing, queries): (Vec<WatchedQuery>, _) = rows(&session, &queries)?
            .into_iter()
            .partition(|row: &WatchedQuery| row.query.is_none());
        Ok(Self {
            database: session.database_name().to_owned(),
            queries,
            models: rows(&session, &extension.view(&session, "monom_models")?)?,
            missing: missing.into_iter().find_map(|row| row.reason),
        })
    }

    pub fn page(&self) -> String {
        let missing = self
            .missing
            .as_deref()
            .map(|why| html::warning(&sentence(why)));
        let body = [
            missing.unwrap_or_default(),
            self.gains_and_losses(),
            self.worst_estimates(),
            self.freshness(),
        ];
        html::page(&format!("monom in {}", self.database), &body.concat())
    }

    fn gains_and_losses(&self) -> String {
        let times = |query: &'_ WatchedQuery| query.postgres_ms.zip(query.monom_ms);
        let compared = self
            .queries
            .iter()
            .filter_map(|query| Some((query, times(query)?)));
        let mut changed: Vec<_> = compared
            .clone()
            .filter(|(_, (theirs, ours))| (theirs - ours).abs() > LEAST_CHANGE * theirs.max(*ours))
            .collect();
        let gain = |&(theirs, ours): &(f64, f64)| theirs - ours;
        changed.sort_by(|(_, left), (_, right)| gain(right).total_cmp(&gain(left)));
        let faster = changed
            .iter()
            .filter(|(_, (theirs, ours))| ours < theirs)
            .count();
        let summary = format!(
            "Of {} watched statements, {} have run under both estimators: {faster} faster with monom and {} slower. \
             Bars give the mean time that one call gains or loses.",
            self.queries.len(),
            compared.count(),
            changed.len() - faster,
        );
        // The smallest gains and losses meet in the middle.
        let first_loss_shown = changed.len().saturating_sub(MOST_SHOWN).max(faster);
        changed.drain(faster.min(MOST_SHOWN)..first_loss_shown);
        let bar = |&(query, (theirs, ours)): &(&WatchedQuery, (f64, f64))| {
            let (tone, verb) = if ours < theirs {
                (Tone::Good, "gains")
            } else {
                (Tone::Bad, "loses")
            };
            let length = (theirs - ours).abs();
            let times = format!(
                "{} with PostgreSQL, {} with monom",
                time(theirs),
                time(ours)
            );
            query.bar(
                length,
                tone,
                format!("{verb} {}", time(length)),
                Some(times),
            )
        };
        html::heading("Time gained and lost", &summary) + &html::bars(changed.iter().map(bar))
    }

    fn worst_estimates(&self) -> String {
        let counted = self
            .queries
            .iter()
            .filter_map(|query| Some((query, query.q_error?)));
        let mut worst: Vec<_> = counted.filter(|&(_, error)| error >= 2.0).collect();
        worst.sort_by(|(_, left), (_, right)| right.total_cmp(left));
        let bar = |&(query, error): &(&WatchedQuery, f64)| {
            query.bar(
                error.ln(),
                Tone::Plain,
                format!("{error:.0} times off"),
                None,
            )
        };
        let explanation = "The worst node of each slow statement, under the estimator in use, on a \
            logarithmic scale. monom_advise() says what to train.";
        html::heading("Worst estimates", explanation)
            + &html::bars(worst.iter().take(MOST_SHOWN).map(bar))
    }

    fn freshness(&self) -> String {
        let bar = |model: &Model| {
            let changed = model.changed_fraction;
            let trained = model
                .trained_at
                .as_deref()
                .zip(model.rows)
                .map(|(at, rows)| {
                    let minute = at.get(..16).unwrap_or(at).replace('T', " ");
                    format!("trained on {rows} rows at {minute} UTC")
                });
            let facts = [Some(model.state.clone()), trained, model.reason.clone()];
            Bar {
                subject: model.relation.clone(),
                length: changed.unwrap_or(0.0).min(1.0),
                tone: if model.state == "ready" {
                    Tone::Good
                } else {
                    Tone::Bad
                },
                figure: changed.map_or(String::new(), |share| {
                    format!("{:.0}% changed", 100.0 * share)
                }),
                facts: facts.into_iter().flatten().collect(),
            }
        };
        let explanation = "The share of each table's rows that has changed since its model was trained. \
            CALL monom_refresh() renews a stale one.";
        html::heading("Models", explanation) + &html::bars_up_to(1.0, self.models.iter().map(bar))
    }
}

impl WatchedQuery {
    fn bar(&self, length: f64, tone: Tone, figure: String, times: Option<String>) -> Bar {
        let calls = self
            .calls
            .map(|calls| format!("{calls} {}", if calls == 1 { "call" } else { "calls" }));
        let in_use = self
            .estimator
            .as_ref()
            .map(|name| format!("in use: {name}"));
        Bar {
            subject: self.query.clone().unwrap_or_default(),
            length,
            tone,
            figure,
            facts: [calls, times, in_use, self.reason.clone()]
                .into_iter()
                .flatten()
                .collect(),
        }
    }
}

fn rows<T: DeserializeOwned>(database: &dyn Database, view: &str) -> Result<Vec<T>> {
    let records = database.records(&format!("SELECT to_json(listed) FROM {view} listed"))?;
    let read =
        |json: String| serde_json::from_str(&json).with_context(|| format!("cannot read {view}"));
    records.into_iter().flatten().flatten().map(read).collect()
}

fn time(ms: f64) -> String {
    match ms {
        ..10.0 => format!("{ms:.2} ms"),
        ..1000.0 => format!("{ms:.0} ms"),
        _ => format!("{:.1} s", ms / 1000.0),
    }
}

fn sentence(clause: &str) -> String {
    let mut letters = clause.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).chain(['.']).collect()
}
