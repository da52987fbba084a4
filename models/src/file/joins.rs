//! Writes and reads the join model, whose tensors have the prefix `joins.`.

use serde::{Deserialize, Serialize};

use super::container::{Reader, Writer};
use super::summary;
use crate::join::{CarriedSummary, JoinModel, JoinSchema, KeyCounts, Synopsis};
use crate::network::{Architecture, TrainedNetwork};
use crate::summary::Sample;
use crate::{Invalid, Training};

const WEIGHTS: &str = "joins.weights.";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    schema: JoinSchema,
    groups: usize,
    architecture: Architecture,
    hidden: usize,
    #[serde(rename = "log_largest")]
    max_log_rows: f32,
    training: Training,
    #[serde(default)]
    synopses: Vec<SynopsisManifest>,
    #[serde(default)]
    carried: Vec<CarriedManifest>,
}

#[derive(Serialize, Deserialize)]
struct CarriedManifest {
    table: usize,
    #[serde(rename = "known_share")]
    known_fraction: f64,
    summary: summary::Manifest,
}

#[derive(Serialize, Deserialize)]
struct SynopsisManifest {
    rows: usize,
    drawn: usize,
    /// The `shift` of each column's bit planes.
    shifts: Vec<u8>,
}

pub fn write(writer: &mut Writer, model: &JoinModel) -> Manifest {
    let schema = model.schema();
    let mut carried = Vec::new();
    for (index, table) in schema.tables.iter().enumerate() {
        writer.put(format!("joins.table.{index}.units"), &table.units);
        if let Some(old) = &table.carried {
            carried.push(write_carried(writer, index, old));
        }
    }
    for (index, values) in schema.groups.iter().enumerate() {
        writer.put(format!("joins.group.{index}.values"), values);
    }
    for (index, key) in schema.keys.iter().enumerate() {
        writer.put(format!("joins.key.{index}.cells"), &key.counts.cells);
        writer.put(format!("joins.key.{index}.rows"), &key.counts.rows);
        writer.put(format!("joins.key.{index}.present"), &key.counts.distinct);
        if let Some(references) = &key.references {
            writer.put(format!("joins.key.{index}.targets"), &references.targets);
        }
    }
    let synopses = schema
        .synopses
        .iter()
        .enumerate()
        .map(|(index, synopsis)| write_synopsis(writer, index, synopsis))
        .collect();
    let trained = model.trained();
    writer.put_weights(WEIGHTS, &trained.weights);
    Manifest {
        schema: schema.clone(),
        groups: schema.groups.len(),
        architecture: trained.architecture,
        hidden: trained.hidden,
        max_log_rows: model.max_log_rows,
        training: model.training.clone(),
        synopses,
        carried,
    }
}

fn write_carried(writer: &mut Writer, table: usize, carried: &CarriedSummary) -> CarriedManifest {
    let prefix = format!("joins.table.{table}.carried");
    writer.put(format!("{prefix}.unknown"), &carried.unseen_by_cluster);
    CarriedManifest {
        table,
        known_fraction: carried.known_fraction,
        summary: summary::write(writer, &prefix, &carried.summary),
    }
}

fn read_carried(reader: &Reader, manifest: &CarriedManifest) -> Result<CarriedSummary, Invalid> {
    let prefix = format!("joins.table.{}.carried", manifest.table);
    Ok(CarriedSummary {
        summary: summary::read(reader, &prefix, &manifest.summary)?,
        known_fraction: manifest.known_fraction,
        unseen_by_cluster: reader.get(&format!("{prefix}.unknown"))?,
    })
}

fn write_synopsis(writer: &mut Writer, table: usize, synopsis: &Synopsis) -> SynopsisManifest {
    let name = format!("joins.table.{table}.synopsis");
    SynopsisManifest {
        rows: synopsis.rows.rows(),
        drawn: synopsis.drawn,
        shifts: summary::write_planes(writer, name, &synopsis.rows),
    }
}

fn read_synopsis(
    reader: &Reader,
    table: usize,
    manifest: SynopsisManifest,
) -> Result<Synopsis, Invalid> {
    let (rows, drawn, shifts) = (manifest.rows, manifest.drawn, manifest.shifts);
    let prefix = format!("joins.table.{table}");
    let planes = summary::read_planes(reader, &prefix, "synopsis", &shifts, rows)?;
    let rows = Sample::unclustered(planes, rows);
    Ok(Synopsis { rows, drawn })
}

pub fn read(reader: &Reader, manifest: Manifest) -> Result<JoinModel, Invalid> {
    let mut schema = manifest.schema;
    for (index, table) in schema.tables.iter_mut().enumerate() {
        table.units = reader.get(&format!("joins.table.{index}.units"))?;
        let old = manifest.carried.iter().find(|old| old.table == index);
        table.carried = old.map(|old| read_carried(reader, old)).transpose()?;
    }
    for index in 0..manifest.groups {
        schema
            .groups
            .push(reader.get(&format!("joins.group.{index}.values"))?);
    }
    for (index, key) in schema.keys.iter_mut().enumerate() {
        key.counts = KeyCounts {
            cells: reader.shared(&format!("joins.key.{index}.cells"))?,
            rows: reader.get(&format!("joins.key.{index}.rows"))?,
            distinct: reader.get(&format!("joins.key.{index}.present"))?,
        };
        if let Some(references) = &mut key.references {
            references.targets = reader.shared(&format!("joins.key.{index}.targets"))?;
        }
    }
    for (index, synopsis) in manifest.synopses.into_iter().enumerate() {
        schema
            .synopses
            .push(read_synopsis(reader, index, synopsis)?);
    }
    let trained = TrainedNetwork {
        architecture: manifest.architecture,
        hidden: manifest.hidden,
        weights: reader.weights(WEIGHTS)?,
    };
    let mut model = JoinModel::new(schema, trained, manifest.max_log_rows)?;
    model.training = manifest.training;
    Ok(model)
}
