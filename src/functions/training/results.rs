//! What the user is told after training: the result rows, and a warning if a model did worse than PostgreSQL.

use monom_models::Training;
use monom_models::file::{self, ModelFile};
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::joins::Join;
use monom_pipeline::record::TrainingRecord;
use monom_pipeline::score::WORSE_HINT;
use serde_json::{Value, json};

use crate::functions::common::learned_joins::condition;
use crate::functions::common::result_row::add_record;
use crate::pg::base::report;
use crate::pg::{Oid, catalog};

/// Returns a result row for each table in `file`, and one for its joins if it has any.
pub fn rows(file: &ModelFile, relations: &[Oid], joins: &[Join]) -> Result<Vec<Value>> {
    let mut rows = Vec::new();
    for (model, &relation) in file.tables.iter().zip(relations) {
        let (description, bytes) = (&model.description, file::write(&[model], None).len());
        let mut row =
            json!({"relation": relation.to_u32(), "rows": description.rows, "size_bytes": bytes});
        let record = warn_if_worse(Some(relation), &description.training)?;
        add_record(&mut row, &record);
        rows.push(row);
    }
    if let Some(model) = &file.joins {
        let conditions: Vec<_> = joins.iter().map(condition).collect();
        let mut row =
            json!({"joins": conditions, "size_bytes": file::write(&[], Some(model)).len()});
        add_record(&mut row, &warn_if_worse(None, &model.training)?);
        rows.push(row);
    }
    Ok(rows)
}

/// Warns if the model of a table, or else of the joins, scored worse than PostgreSQL. Returns its training record.
pub fn warn_if_worse(table: Option<Oid>, training: &Training) -> Result<TrainingRecord> {
    let record = TrainingRecord::from_json(training)?;
    if let Some(warning) = record.warning() {
        let message = match table {
            Some(table) => format!("\"{}\": {warning}", catalog::relation_name(table)),
            None => format!("the joins: {warning}"),
        };
        report::warning(&Error::new(Cause::Internal, message).hint(WORSE_HINT));
    }
    Ok(record)
}
