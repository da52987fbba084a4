//! The joins in the file, under the prefix `joins.`.

use serde::{Deserialize, Serialize};

use super::container::{Reader, Writer};
use super::summary;
use crate::join::{Carried, Counts, JoinModel, JoinSchema, Synopsis};
use crate::network::{Architecture, TrainedNetwork};
use crate::summary::Sample;
use crate::{Invalid, Training, limits, require};

const WEIGHTS: &str = "joins.weights.";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    schema: JoinSchema,
    groups: usize,
    architecture: Architecture,
    hidden: usize,
    log_largest: f32,
    training: Training,
    #[serde(default)]
    synopses: Vec<SynopsisManifest>,
    #[serde(default)]
    carried: Vec<CarriedManifest>,
}

#[derive(Serialize, Deserialize)]
struct CarriedManifest {
    table: usize,
    known_share: f64,
    summary: summary::Manifest,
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
    let mut carried = Vec::new();
    for (at, table) in schema.tables.iter().enumerate() {
        writer.put(format!("joins.table.{at}.units"), &table.units);
        carried.extend(
            table
                .carried
                .iter()
                .map(|old| write_carried(writer, at, old)),
        );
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
        carried,
    }
}

fn write_carried(writer: &mut Writer, table: usize, carried: &Carried) -> CarriedManifest {
    let prefix = format!("joins.table.{table}.carried");
    writer.put(format!("{prefix}.unknown"), &carried.unknown_by_cluster);
    CarriedManifest {
        table,
        known_share: carried.known_share,
        summary: summary::write(writer, &prefix, &carried.summary),
    }
}

fn read_carried(reader: &Reader, manifest: &CarriedManifest) -> Result<Carried, Invalid> {
    let prefix = format!("joins.table.{}.carried", manifest.table);
    Ok(Carried {
        summary: summary::read(reader, &prefix, &manifest.summary)?,
        known_share: manifest.known_share,
        unknown_by_cluster: reader.get(&format!("{prefix}.unknown"))?,
    })
}

fn write_synopsis(
    writer: &mut Writer,
    at: usize,
    Synopsis { rows, drawn }: &Synopsis,
) -> SynopsisManifest {
    let words = rows.columns.iter().map(|planes| &planes.words);
    writer.put_each(format!("joins.table.{at}.synopsis"), words);
    SynopsisManifest {
        rows: rows.rows(),
        drawn: *drawn,
        shifts: summary::shifts(rows),
    }
}

fn read_synopsis(
    reader: &Reader,
    at: usize,
    manifest: SynopsisManifest,
) -> Result<Synopsis, Invalid> {
    let shifts = &manifest.shifts;
    require(
        shifts.len() <= limits::COLUMNS,
        "a table has too many columns",
    )?;
    let words = reader.each(&format!("joins.table.{at}"), "synopsis", shifts.len())?;
    let columns = summary::planes(words, shifts, manifest.rows)?;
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
        carried,
    } = manifest;
    for (at, table) in schema.tables.iter_mut().enumerate() {
        table.units = reader.get(&format!("joins.table.{at}.units"))?;
        let old = carried.iter().find(|old| old.table == at);
        table.carried = old.map(|old| read_carried(reader, old)).transpose()?;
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
