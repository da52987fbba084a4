//! The columns that several functions' results share.

use monom_pipeline::record::TrainingRecord;
use serde_json::{Value, json};

/// An imported model may claim any time, and a timestamp cannot hold them all.
const SECONDS_TO_YEAR_10000: f64 = 253_402_300_800.0;

/// Adds how a network was trained and what it scored.
pub fn add_record(row: &mut Value, record: &TrainingRecord) {
    row["seconds"] = json!(rounded_to(record.seconds, 2));
    row["trained_at"] = json!(
        (0.0..SECONDS_TO_YEAR_10000)
            .contains(&record.trained_at)
            .then_some(record.trained_at)
    );
    row["architecture"] = json!(record.settings.architecture);
    row["options"] = json!(record.settings);
    row["workload_used"] = json!(
        record
            .options
            .workload
            .is_some()
            .then_some(record.workload_used)
    );
    for (prefix, score) in [("", &record.score), ("postgres_", &record.postgres_score)] {
        row[format!("{prefix}q_error_median")] =
            json!(score.q_error.map(|q_error| rounded(q_error.median)));
        row[format!("{prefix}q_error_p95")] =
            json!(score.q_error.map(|q_error| rounded(q_error.p95)));
        row[format!("{prefix}q_error_p99")] =
            json!(score.q_error.map(|q_error| rounded(q_error.p99)));
        row[format!("{prefix}monom")] = json!(score.monom.map(|monom| monom.mean));
    }
}

pub fn rounded(q_error: f64) -> f64 {
    rounded_to(q_error, 3)
}

pub fn rounded_to(value: f64, decimals: i32) -> f64 {
    let scale = 10_f64.powi(decimals);
    (value * scale).round() / scale
}
