//! The report's sections on the models' accuracy and state, and on the worker's last rounds.

use super::rows::{Job, LearnedJoin, Model, Status, Training};
use super::words::{as_sentence, counted, format_time, minute};
use crate::commands::report::html;

const MODEL_COLUMNS: [&str; 11] = [
    "Model",
    "State",
    "Rows",
    "Changed",
    "Median Q-error",
    "PostgreSQL's",
    "95th percentile",
    "PostgreSQL's",
    "Size",
    "Trained",
    "In",
];

pub fn models(models: &[Model], joins: &[LearnedJoin]) -> String {
    let explanation = "A Q-error is the factor by which a row estimate is off, so 1 is exact. Each model was scored beside \
                       PostgreSQL on queries that it was not trained on.";
    let mut rows = vec![MODEL_COLUMNS.map(str::to_owned).to_vec()];
    for model in models {
        let changed = model
            .changed_fraction
            .map(|fraction| format!("{:.0}%", 100.0 * fraction));
        let own = [
            Some(model.relation.clone()),
            Some(model.state.clone()),
            model.rows.map(|rows| rows.to_string()),
            changed,
        ];
        rows.push(row(own, &model.training, 1));
    }
    // The joins of one set share a model, and each has an equal part of its size.
    for set in joins.chunk_by(|left, right| left.training == right.training) {
        let name = format!(
            "{} around {}",
            counted(set.len() as u64, "join"),
            set[0].left_relation
        );
        rows.push(row(
            [Some(name), None, None, None],
            &set[0].training,
            set.len() as u64,
        ));
    }
    let reason = |model: &Model| {
        Some(html::warning(&format!(
            "{}: {}.",
            model.relation,
            model.reason.as_ref()?
        )))
    };
    let table = if models.is_empty() {
        html::paragraph("None.")
    } else {
        html::table(&rows)
    };
    html::heading("Models", explanation)
        + &table
        + &models.iter().filter_map(reason).collect::<String>()
}

fn row(own: [Option<String>; 4], training: &Training, parts: u64) -> Vec<String> {
    let q_errors = [
        training.q_error_median,
        training.postgres_q_error_median,
        training.q_error_p95,
        training.postgres_q_error_p95,
    ];
    let q_errors = q_errors.map(|q_error| q_error.map(|q_error| format!("{q_error:.2}")));
    let costs = [
        training
            .size_bytes
            .map(|bytes| format!("{} kB", (bytes * parts).div_ceil(1024))),
        training.trained_at.as_deref().map(minute),
        training.seconds.map(|seconds| format_time(1e3 * seconds)),
    ];
    own.into_iter()
        .chain(q_errors)
        .chain(costs)
        .map(Option::unwrap_or_default)
        .collect()
}

pub fn rounds(status: Option<&Status>, jobs: &[Job]) -> String {
    const TITLE: &str = "The worker's last rounds";
    let Some((status, last)) =
        status.and_then(|status| Some((status, status.last_round.as_ref()?)))
    else {
        return html::heading(
            TITLE,
            "The worker has not run here. monom.auto_train turns it on.",
        );
    };
    let explanation = format!(
        "It has run {}, the last at {}. Rounds with nothing to do are left out.",
        counted(status.rounds, "round"),
        minute(last)
    );
    let row = |job: &Job| {
        let error = job
            .error
            .as_ref()
            .map(|why| format!(": {}", why.trim_end_matches('.')));
        let outcome = format!(
            "{} {}: {}{}",
            job.action,
            job.tables,
            job.outcome,
            error.unwrap_or_default()
        );
        vec![
            as_sentence(&outcome),
            job.round.to_string(),
            minute(&job.ended_at),
            format_time(1e3 * job.seconds),
        ]
    };
    let header = ["Job", "Round", "Ended", "Took"]
        .map(str::to_owned)
        .to_vec();
    let rows = Vec::from_iter([header].into_iter().chain(jobs.iter().map(row)));
    html::heading(TITLE, &explanation)
        + &if jobs.is_empty() {
            String::new()
        } else {
            html::table(&rows)
        }
}
