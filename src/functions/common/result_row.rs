//! The columns that several functions' results share.

use monom_pipeline::record::TrainingRecord;
use serde_json::{Value, json};

/// An imported model may claim any time of training, and a timestamp cannot hold them all.
const UNTIL_YEAR_10000: std::ops::Range<f64> = 0.0..253_402_300_800.0;

/// Adds the columns that say how a network was trained and what it and PostgreSQL scored.
pub fn add_record(row: &mut Value, record: &TrainingRecord) {
    let has_workload = record.options.workload.is_some();
    row["seconds"] = json!(rounded_to(record.seconds, 2));
    row["trained_at"] = json!(Some(record.trained_at).filter(|at| UNTIL_YEAR_10000.contains(at)));
    row["architecture"] = json!(record.settings.architecture);
    row["options"] = json!(record.settings);
    row["workload_used"] = json!(has_workload.then_some(record.workload_used));
    for (prefix, score) in [("", &record.score), ("postgres_", &record.postgres_score)] {
        row[format!("{prefix}monom")] = json!(score.monom.map(|monom| monom.mean));
        if let Some(q_error) = score.q_error {
            row[format!("{prefix}q_error_median")] = json!(rounded(q_error.median));
            row[format!("{prefix}q_error_p95")] = json!(rounded(q_error.p95));
            row[format!("{prefix}q_error_p99")] = json!(rounded(q_error.p99));
        }
    }
}

pub fn rounded(q_error: f64) -> f64 {
    rounded_to(q_error, 3)
}

pub fn rounded_to(value: f64, decimals: i32) -> f64 {
    let scale = 10_f64.powi(decimals);
    (value * scale).round() / scale
}
