//! The report on a live database: time gained and lost with monom, the worst estimates, and the models' freshness.

use anyhow::{Context, Result};
use monom_pipeline::database::Database;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::html::{self, Bar, Tone};
use crate::connection::{Session, Target};
use crate::database::extension::{Extension, column_values};

/// The most statements shown as gains, as losses, and as worst estimates.
const MAX_SHOWN: usize = 20;
/// A change in time below this fraction of the slower time counts as noise.
const MIN_CHANGE: f64 = 0.1;

/// A row of `monom_queries`.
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

/// A row of `monom_models`.
#[derive(Deserialize)]
pub struct ModelStatus {
    relation: String,
    state: String,
    reason: Option<String>,
    rows: Option<u64>,
    changed_fraction: Option<f64>,
    trained_at: Option<String>,
}

pub struct DatabaseReport {
    database: String,
    pub queries: Vec<WatchedQuery>,
    pub models: Vec<ModelStatus>,
    /// Why statements are not being watched. `monom_queries` reports this in a row with no query.
    not_watching: Option<String>,
}

impl DatabaseReport {
    pub fn read(target: &Target) -> Result<Self> {
        let session = Session::open(target)?;
        session.apply_read_settings()?;
        // Undo the session's `monom.watch = off`, or `monom_queries` would report that watching is off.
        session.records("SELECT set_config('monom.watch', NULL, true)")?;
        let extension = Extension::find(&session)?.context(
            "the database lacks the monom extension\nHINT:  Run CREATE EXTENSION monom.",
        )?;
        let queries = extension.qualified_view(&session, "monom_queries")?;
        let (not_watching, queries): (Vec<WatchedQuery>, _) = read_view(&session, &queries)?
            .into_iter()
            .partition(|row: &WatchedQuery| row.query.is_none());
        Ok(Self {
            database: session.database_name().to_owned(),
            queries,
            models: read_view(
                &session,
                &extension.qualified_view(&session, "monom_models")?,
            )?,
            not_watching: not_watching.into_iter().find_map(|row| row.reason),
        })
    }

    pub fn page(&self) -> String {
        let warning = |reason| html::warning(&as_sentence(reason));
        let body = [
            self.not_watching
                .as_deref()
                .map(warning)
                .unwrap_or_default(),
            self.gains_and_losses(),
            self.worst_estimates(),
            self.freshness(),
        ];
        html::page(&format!("monom in {}", self.database), &body.concat())
    }

    fn gains_and_losses(&self) -> String {
        let compared: Vec<_> = self.queries.iter().filter_map(Timing::of).collect();
        let mut changed: Vec<_> = compared
            .iter()
            .filter(|timing| timing.has_changed())
            .collect();
        changed.sort_by(|left, right| right.gain().total_cmp(&left.gain()));
        let faster = changed.iter().filter(|timing| timing.gain() > 0.0).count();
        let summary = format!(
            "Of {} watched statements, {} have run under both estimators: {faster} faster with monom and {} slower. \
             Bars give the mean time that one call gains or loses.",
            self.queries.len(),
            compared.len(),
            changed.len() - faster,
        );
        // The list runs from the largest gain to the largest loss, so cut from the middle.
        let first_loss_shown = changed.len().saturating_sub(MAX_SHOWN).max(faster);
        changed.drain(faster.min(MAX_SHOWN)..first_loss_shown);
        let bars = changed.into_iter().map(Timing::bar).collect();
        html::heading("Time gained and lost", &summary) + &html::bars(bars)
    }

    fn worst_estimates(&self) -> String {
        let counted = self
            .queries
            .iter()
            .filter_map(|query| Some((query, query.q_error?)));
        let mut worst: Vec<_> = counted.filter(|&(_, q_error)| q_error >= 2.0).collect();
        worst.sort_by(|(_, left), (_, right)| right.total_cmp(left));
        let bar = |&(query, q_error): &(&WatchedQuery, f64)| {
            let value_text = format!("{q_error:.0} times off");
            query.bar(q_error.ln(), Tone::Plain, value_text, None)
        };
        let explanation = "The worst node of each slow statement, under the estimator in use, on a \
            logarithmic scale. monom_advise() says what to train.";
        html::heading("Worst estimates", explanation)
            + &html::bars(worst.iter().take(MAX_SHOWN).map(bar).collect())
    }

    fn freshness(&self) -> String {
        let bar = |model: &ModelStatus| {
            let changed = model.changed_fraction;
            let trained = model
                .trained_at
                .as_deref()
                .zip(model.rows)
                .map(|(timestamp, rows)| {
                    let minute = timestamp.get(..16).unwrap_or(timestamp).replace('T', " ");
                    format!("trained on {rows} rows at {minute} UTC")
                });
            let details = [Some(model.state.clone()), trained, model.reason.clone()];
            Bar {
                subject: model.relation.clone(),
                length: changed.unwrap_or(0.0).min(1.0),
                tone: if model.state == "ready" {
                    Tone::Good
                } else {
                    Tone::Bad
                },
                value_text: changed.map_or(String::new(), |fraction| {
                    format!("{:.0}% changed", 100.0 * fraction)
                }),
                details: details.into_iter().flatten().collect(),
            }
        };
        let explanation = "The share of each table's rows that has changed since its model was trained. \
            CALL monom_refresh() renews a stale one.";
        html::heading("Models", explanation)
            + &html::bars_up_to(1.0, self.models.iter().map(bar).collect())
    }
}

/// A statement that has run under both estimators, with its mean times in milliseconds.
struct Timing<'a> {
    query: &'a WatchedQuery,
    postgres: f64,
    monom: f64,
}

impl<'a> Timing<'a> {
    fn of(query: &'a WatchedQuery) -> Option<Self> {
        Some(Self {
            query,
            postgres: query.postgres_ms?,
            monom: query.monom_ms?,
        })
    }

    fn gain(&self) -> f64 {
        self.postgres - self.monom
    }

    fn has_changed(&self) -> bool {
        self.gain().abs() > MIN_CHANGE * self.postgres.max(self.monom)
    }

    fn bar(&self) -> Bar {
        let (tone, verb) = if self.gain() > 0.0 {
            (Tone::Good, "gains")
        } else {
            (Tone::Bad, "loses")
        };
        let length = self.gain().abs();
        let (postgres, monom) = (format_time(self.postgres), format_time(self.monom));
        let times = format!("{postgres} with PostgreSQL, {monom} with monom");
        let value_text = format!("{verb} {}", format_time(length));
        self.query.bar(length, tone, value_text, Some(times))
    }
}

impl WatchedQuery {
    fn bar(&self, length: f64, tone: Tone, value_text: String, times: Option<String>) -> Bar {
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
            value_text,
            details: [calls, times, in_use, self.reason.clone()]
                .into_iter()
                .flatten()
                .collect(),
        }
    }
}

fn read_view<T: DeserializeOwned>(database: &dyn Database, view: &str) -> Result<Vec<T>> {
    let sql = format!("SELECT to_json(listed) FROM {view} listed");
    let read =
        |json: &String| serde_json::from_str(json).with_context(|| format!("cannot read {view}"));
    column_values(database, &sql)?.iter().map(read).collect()
}

fn format_time(ms: f64) -> String {
    match ms {
        ..10.0 => format!("{ms:.2} ms"),
        ..1000.0 => format!("{ms:.0} ms"),
        _ => format!("{:.1} s", ms / 1000.0),
    }
}

fn as_sentence(clause: &str) -> String {
    let mut letters = clause.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).chain(['.']).collect()
}
