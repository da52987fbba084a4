//! Writes each query's true rows and estimates as CSV.

use anyhow::Result;
use monom_pipeline::workload::reason::Usable;

use super::estimator::ScoredEstimator;
use crate::workload::Workload;

/// Returns a row for each query of the workload, in order, and then for each `generated` one with its true rows. What
/// could not be counted or estimated is an empty cell.
pub fn csv(
    workload: &Workload,
    truths: &[Usable<u64>],
    generated: &[(String, u64)],
    estimators: &[ScoredEstimator],
) -> Result<Vec<u8>> {
    fn cell(value: &Usable<impl ToString>) -> String {
        value.as_ref().map(ToString::to_string).unwrap_or_default()
    }
    let mut writer = csv::Writer::from_writer(Vec::new());
    let names = estimators.iter().map(|estimator| estimator.name);
    writer.write_record(["location", "query", "true_rows"].into_iter().chain(names))?;
    for (position, entry) in workload.entries.iter().enumerate() {
        let deparsed = || {
            entry
                .statement
                .iter()
                .map(|statement| statement.to_sql())
                .collect()
        };
        let sql = entry.sql.clone().unwrap_or_else(deparsed);
        let estimates = estimators.iter().map(|each| cell(&each.given[position]));
        let first = [workload.location(position), sql, cell(&truths[position])];
        writer.write_record(first.into_iter().chain(estimates))?;
    }
    for (index, (sql, rows)) in generated.iter().enumerate() {
        let estimates = estimators
            .iter()
            .map(|each| each.generated[index].to_string());
        let first = [String::new(), sql.clone(), rows.to_string()];
        writer.write_record(first.into_iter().chain(estimates))?;
    }
    Ok(writer.into_inner()?)
}
