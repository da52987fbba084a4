//! One table's model in the file, under the prefix `table.<n>.`.

use serde::{Deserialize, Serialize};

use super::container::{Reader, Writer};
use crate::network::{Architecture, TrainedNetwork};
use crate::summary::{
    Dictionary, Histograms, Marginal, Mixture, Planes, Sample, Specimens, Summary,
};
use crate::table::{Description, TableModel};
use crate::{Invalid, limits, require};

/// What the tensors do not say of a table's model.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    description: Description,
    architecture: Architecture,
    hidden: usize,
    sample_rows: usize,
    sample_shifts: Vec<u8>,
    enough_hits: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    specimens: Option<SpecimensManifest>,
}

#[derive(Serialize, Deserialize)]
struct SpecimensManifest {
    rows: usize,
    shifts: Vec<u8>,
}

/// Adds the tensors of the file's table number `at`.
pub fn write(writer: &mut Writer, at: usize, model: &TableModel) -> Manifest {
    let summary = model.summary();
    let columns = model.dictionaries().iter().zip(summary.marginals());
    for (column, (dictionary, marginal)) in columns.enumerate() {
        let name = |part: &str| format!("table.{at}.column.{column}.{part}");
        let counts: Vec<u32> = (0..marginal.ranks())
            .map(|rank| marginal.count(rank) as u32)
            .collect();
        writer.put(name("text"), dictionary.text.as_bytes());
        writer.put(name("ends"), &dictionary.ends);
        writer.put(name("counts"), &counts);
        writer.put(name("distinct"), &marginal.distinct);
        writer.put(name("sample"), &summary.sample.columns[column].words);
        if let Some(mixture) = &summary.mixture {
            writer.put(name("edges"), &mixture.columns[column].edges);
            writer.put(name("cumulative"), &mixture.columns[column].cumulative);
        }
    }
    if let Some(mixture) = &summary.mixture {
        writer.put(format!("table.{at}.clusters"), &mixture.sizes);
    }
    writer.put(format!("table.{at}.blocks"), &summary.sample.block_clusters);
    let TrainedNetwork {
        architecture,
        hidden,
        weights,
    } = model.trained();
    writer.put_weights(&format!("table.{at}.weights."), weights);
    Manifest {
        description: model.description.clone(),
        architecture: *architecture,
        hidden: *hidden,
        sample_rows: summary.sample.rows,
        sample_shifts: summary
            .sample
            .columns
            .iter()
            .map(|column| column.shift)
            .collect(),
        enough_hits: summary.enough_hits,
        specimens: model
            .specimens()
            .map(|specimens| write_specimens(writer, at, specimens)),
    }
}

/// Reads the file's table number `at`. Each part's constructor checks it.
pub fn read(reader: &Reader, at: usize, manifest: Manifest) -> Result<TableModel, Invalid> {
    let Manifest {
        description,
        architecture,
        hidden,
        sample_rows,
        sample_shifts,
        enough_hits,
        specimens,
    } = manifest;
    require(
        description.columns.len() <= limits::COLUMNS,
        "a table has too many columns",
    )?;
    let clusters = format!("table.{at}.clusters");
    let mut mixture = if reader.has(&clusters) {
        Some(Mixture::new(reader.get(&clusters)?, Vec::new()))
    } else {
        None
    };
    let block_clusters = reader.get(&format!("table.{at}.blocks"))?;
    let mut sample = Sample {
        rows: sample_rows,
        columns: Vec::new(),
        block_clusters,
    };
    let (mut dictionaries, mut marginals) = (Vec::new(), Vec::new());
    for (column, shift) in (0..description.columns.len()).zip(sample_shifts) {
        let name = |part: &str| format!("table.{at}.column.{column}.{part}");
        dictionaries.push(Dictionary::from_parts(
            reader.get(&name("text"))?,
            reader.get(&name("ends"))?,
            limits::VALUE_BYTES,
        )?);
        marginals.push(Marginal::new(
            &reader.shared(&name("counts"))?,
            reader.get(&name("distinct"))?,
        )?);
        sample.columns.push(Planes::from_parts(
            shift,
            reader.shared(&name("sample"))?,
            sample_rows,
        )?);
        if let Some(mixture) = &mut mixture {
            mixture.columns.push(Histograms {
                edges: reader.get(&name("edges"))?,
                cumulative: reader.shared(&name("cumulative"))?,
            });
        }
    }
    let trained = TrainedNetwork {
        architecture,
        hidden,
        weights: reader.weights(&format!("table.{at}.weights."))?,
    };
    let specimens = specimens.map(|manifest| read_specimens(reader, at, manifest));
    TableModel::new(
        description,
        dictionaries,
        Summary::new(marginals, sample, mixture, enough_hits)?,
        trained,
    )?
    .with_specimens(specimens.transpose()?)
}

fn write_specimens(writer: &mut Writer, at: usize, specimens: &Specimens) -> SpecimensManifest {
    let columns = &specimens.ranks.columns;
    for (column, planes) in columns.iter().enumerate() {
        let name = |part: &str| format!("table.{at}.specimens.{column}.{part}");
        writer.put(name("ranks"), &planes.words);
        if let Some(values) = specimens.gap_values(column) {
            writer.put(name("text"), values.text.as_bytes());
            writer.put(name("ends"), &values.ends);
        }
    }
    writer.put(
        format!("table.{at}.specimens.blocks"),
        &specimens.ranks.block_clusters,
    );
    SpecimensManifest {
        rows: specimens.rows(),
        shifts: columns.iter().map(|planes| planes.shift).collect(),
    }
}

fn read_specimens(
    reader: &Reader,
    at: usize,
    SpecimensManifest { rows, shifts }: SpecimensManifest,
) -> Result<Specimens, Invalid> {
    require(
        shifts.len() <= limits::COLUMNS,
        "a table has too many columns",
    )?;
    let (mut columns, mut gap_values) = (Vec::new(), Vec::new());
    for (column, shift) in shifts.into_iter().enumerate() {
        let name = |part: &str| format!("table.{at}.specimens.{column}.{part}");
        columns.push(Planes::from_parts(
            shift,
            reader.shared(&name("ranks"))?,
            rows,
        )?);
        let values = || {
            let (text, ends) = (reader.get(&name("text"))?, reader.get(&name("ends"))?);
            Dictionary::from_parts(text, ends, limits::SPECIMEN_BYTES)
        };
        gap_values.push(reader.has(&name("text")).then(values).transpose()?);
    }
    let ranks = Sample {
        rows,
        columns,
        block_clusters: reader.get(&format!("table.{at}.specimens.blocks"))?,
    };
    Ok(Specimens { ranks, gap_values })
}
