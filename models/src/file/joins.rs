//! The joins in the file, under the prefix `joins.`.

use serde::{Deserialize, Serialize};

use super::container::{Reader, Writer};
use crate::Invalid;
use crate::join::{Counts, JoinModel, JoinSchema, Synopsis};
use crate::network::{Architecture, TrainedNetwork};
use crate::summary::{Planes, Sample};

const WEIGHTS: &str = "joins.weights.";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    schema: JoinSchema,
    groups: usize,
    architecture: Architecture,
    hidden: usize,
    log_largest: f32,
    training: serde_json::Value,
    #[serde(default)]
    synopses: Vec<SynopsisManifest>,
}

#[derive(Serialize, Deserialize)]
struct SynopsisManifest {
    rows: usize,
    drawn: usize,
    /// That of each column's planes.
    shifts: Vec<u8>,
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
        if let Some(references) = &key.references {
            writer.put(format!("joins.key.{at}.targets"), &references.targets);
        }
    }
    let synopses = schema
        .synopses
        .iter()
        .enumerate()
        .map(|(at, synopsis)| write_synopsis(writer, at, synopsis))
        .collect();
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
        synopses,
    }
}

fn write_synopsis(
    writer: &mut Writer,
    at: usize,
    Synopsis { rows, drawn }: &Synopsis,
) -> SynopsisManifest {
    for (column, planes) in rows.columns.iter().enumerate() {
        writer.put(format!("joins.table.{at}.synopsis.{column}"), &planes.words);
    }
    SynopsisManifest {
        rows: rows.rows(),
        drawn: *drawn,
        shifts: rows.columns.iter().map(|planes| planes.shift).collect(),
    }
}

fn read_synopsis(
    reader: &Reader,
    at: usize,
    manifest: SynopsisManifest,
) -> Result<Synopsis, Invalid> {
    let planes = |(column, &shift): (usize, &u8)| {
        Planes::from_parts(
            shift,
            reader.shared(&format!("joins.table.{at}.synopsis.{column}"))?,
            manifest.rows,
        )
    };
    let columns = manifest
        .shifts
        .iter()
        .enumerate()
        .map(planes)
        .collect::<Result<_, _>>()?;
    Ok(Synopsis {
        rows: Sample::unclustered(columns, manifest.rows),
        drawn: manifest.drawn,
    })
}

pub fn read(reader: &Reader, manifest: Manifest) -> Result<JoinModel, Invalid> {
    let Manifest {
        mut schema,
        groups,
        architecture,
        hidden,
        log_largest,
        training,
        synopses,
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
        if let Some(references) = &mut key.references {
            references.targets = reader.shared(&format!("joins.key.{at}.targets"))?;
        }
    }
    for (at, synopsis) in synopses.into_iter().enumerate() {
        schema.synopses.push(read_synopsis(reader, at, synopsis)?);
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
