//! One table's model in the file, under the prefix `table.<n>`.

use serde::{Deserialize, Serialize};

use super::container::{Checked, Reader, Writer};
use super::summary;
use crate::network::{Architecture, TrainedNetwork};
use crate::summary::{Dictionary, Sample, Specimens};
use crate::table::{Description, TableModel};
use crate::{Invalid, limits, require};

/// What the tensors do not say of a table's model.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    description: Description,
    architecture: Architecture,
    hidden: usize,
    #[serde(flatten)]
    summary: summary::Manifest,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    specimens: Option<SpecimensManifest>,
}

#[derive(Serialize, Deserialize)]
struct SpecimensManifest {
    rows: usize,
    shifts: Vec<u8>,
    /// The columns whose values took too much room.
    without_values: Vec<usize>,
}

/// Adds the tensors of the file's table number `at`.
pub fn write(writer: &mut Writer, at: usize, model: &TableModel) -> Manifest {
    let prefix = format!("table.{at}");
    write_dictionaries(writer, &format!("{prefix}.column"), model.dictionaries());
    let TrainedNetwork {
        architecture,
        hidden,
        weights,
    } = model.trained();
    writer.put_weights(&format!("{prefix}.weights."), weights);
    Manifest {
        description: model.description.clone(),
        architecture: *architecture,
        hidden: *hidden,
        summary: summary::write(writer, &prefix, model.summary()),
        specimens: model
            .specimens()
            .map(|specimens| write_specimens(writer, &format!("{prefix}.specimens"), specimens)),
    }
}

/// Reads the file's table number `at`. Each part's constructor checks it.
pub fn read(reader: &Reader, at: usize, manifest: Manifest) -> Result<TableModel, Invalid> {
    let (prefix, columns) = (format!("table.{at}"), manifest.description.columns.len());
    require(columns <= limits::COLUMNS, "a table has too many columns")?;
    let dictionaries = read_dictionaries(
        reader,
        &format!("{prefix}.column"),
        columns,
        limits::VALUE_BYTES,
    )?;
    let trained = TrainedNetwork {
        architecture: manifest.architecture,
        hidden: manifest.hidden,
        weights: reader.weights(&format!("{prefix}.weights."))?,
    };
    let specimens = manifest
        .specimens
        .map(|manifest| read_specimens(reader, &format!("{prefix}.specimens"), manifest));
    let summary = summary::read(reader, &prefix, &manifest.summary)?;
    TableModel::new(manifest.description, dictionaries, summary, trained)?
        .with_specimens(specimens.transpose()?)
}

fn write_dictionaries(writer: &mut Writer, prefix: &str, columns: &[Dictionary]) {
    writer.put_each(
        format!("{prefix}.text"),
        columns.iter().map(|values| &values.text),
    );
    writer.put_each(
        format!("{prefix}.ends"),
        columns.iter().map(|values| &values.ends),
    );
}

fn read_dictionaries(
    reader: &Reader,
    prefix: &str,
    columns: usize,
    longest: usize,
) -> Result<Vec<Dictionary>, Invalid> {
    let texts = reader.each(prefix, "text", columns)?.into_iter();
    let parts = texts.zip(reader.each(prefix, "ends", columns)?);
    let dictionaries: Vec<_> = parts
        .map(|(text, ends)| Dictionary { text, ends })
        .collect();
    if reader.checked == Checked::Never {
        dictionaries
            .iter()
            .try_for_each(|values| values.check(longest))?;
    }
    Ok(dictionaries)
}

fn write_specimens(
    writer: &mut Writer,
    prefix: &str,
    Specimens { ranks, gap_values }: &Specimens,
) -> SpecimensManifest {
    writer.put_each(
        format!("{prefix}.ranks"),
        ranks.columns.iter().map(|planes| &planes.words),
    );
    let values: Vec<_> = gap_values
        .iter()
        .map(|values| values.clone().unwrap_or_default())
        .collect();
    write_dictionaries(writer, prefix, &values);
    SpecimensManifest {
        rows: ranks.rows(),
        shifts: summary::shifts(ranks),
        without_values: (0..values.len())
            .filter(|&column| gap_values[column].is_none())
            .collect(),
    }
}

fn read_specimens(
    reader: &Reader,
    prefix: &str,
    manifest: SpecimensManifest,
) -> Result<Specimens, Invalid> {
    let SpecimensManifest {
        rows,
        shifts,
        without_values,
    } = manifest;
    require(
        shifts.len() <= limits::COLUMNS,
        "a table has too many columns",
    )?;
    let planes = summary::planes(reader.each(prefix, "ranks", shifts.len())?, &shifts, rows)?;
    let values = read_dictionaries(reader, prefix, shifts.len(), limits::SPECIMEN_BYTES)?;
    let values = values.into_iter().enumerate();
    Ok(Specimens {
        ranks: Sample::unclustered(planes, rows),
        gap_values: values
            .map(|(column, values)| (!without_values.contains(&column)).then_some(values))
            .collect(),
    })
}
