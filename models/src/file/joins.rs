//! The joins in the file, under the prefix `joins.`.

use serde::{Deserialize, Serialize};

use super::container::{Reader, Writer};
use crate::Invalid;
use crate::join::{Counts, JoinModel, JoinSchema};
use crate::network::{Architecture, TrainedNetwork};

const WEIGHTS: &str = "joins.weights.";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    schema: JoinSchema,
    groups: usize,
    architecture: Architecture,
    hidden: usize,
    log_largest: f32,
    training: serde_json::Value,
}

pub fn write(writer: &mut Writer, model: &JoinModel) -> Manifest {
    let schema = model.schema();
    for (at, table) in schema.tables.iter().enumerate() {
        writer.put(format!("joins.table.{at}.units"), &table.units);
    }
    for (at, values) in schema.groups.iter().enumerate() {
        writer.put(format!("joins.group.{at}.values"), values);
    }
    for (at, key) in schema.keys.iter().enumerate() {
        writer.put(format!("joins.key.{at}.cells"), &key.counts.cells);
        writer.put(format!("joins.key.{at}.rows"), &key.counts.rows);
        writer.put(format!("joins.key.{at}.present"), &key.counts.present);
    }
    let TrainedNetwork {
        architecture,
        hidden,
        weights,
    } = model.trained();
    writer.put_weights(WEIGHTS, weights);
    Manifest {
        schema: schema.clone(),
        groups: schema.groups.len(),
        architecture: *architecture,
        hidden: *hidden,
        log_largest: model.log_largest,
        training: model.training.clone(),
    }
}

pub fn read(reader: &Reader, manifest: Manifest) -> Result<JoinModel, Invalid> {
    let Manifest {
        mut schema,
        groups,
        architecture,
        hidden,
        log_largest,
        training,
    } = manifest;
    for (at, table) in schema.tables.iter_mut().enumerate() {
        table.units = reader.get(&format!("joins.table.{at}.units"))?;
    }
    for at in 0..groups {
        schema
            .groups
            .push(reader.get(&format!("joins.group.{at}.values"))?);
    }
    for (at, key) in schema.keys.iter_mut().enumerate() {
        key.counts = Counts {
            cells: reader.shared(&format!("joins.key.{at}.cells"))?,
            rows: reader.get(&format!("joins.key.{at}.rows"))?,
            present: reader.get(&format!("joins.key.{at}.present"))?,
        };
    }
    let trained = TrainedNetwork {
        architecture,
        hidden,
        weights: reader.weights(WEIGHTS)?,
    };
    let mut model = JoinModel::new(schema, trained, log_largest)?;
    model.training = training;
    Ok(model)
}
