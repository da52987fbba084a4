//! Writes and reads one table's model, whose tensors have the prefix `table.<n>`.

use serde::{Deserialize, Serialize};

use super::container::{Checked, Reader, Writer};
use super::summary;
use crate::network::{Architecture, TrainedNetwork};
use crate::summary::{Dictionary, Sample, ValueSample};
use crate::table::{Description, TableModel};
use crate::{Invalid, limits, require};

/// The parts of a table's model that are not in tensors.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    description: Description,
    architecture: Architecture,
    hidden: usize,
    #[serde(flatten)]
    summary: summary::Manifest,
    #[serde(rename = "specimens", default, skip_serializing_if = "Option::is_none")]
    value_sample: Option<ValueSampleManifest>,
}

#[derive(Serialize, Deserialize)]
struct ValueSampleManifest {
    rows: usize,
    shifts: Vec<u8>,
    /// The columns whose values exceeded the size budget.
    without_values: Vec<usize>,
}

/// Writes the tensors of the file's table at `index`, and returns its manifest.
pub fn write(writer: &mut Writer, index: usize, model: &TableModel) -> Manifest {
    let prefix = format!("table.{index}");
    write_dictionaries(writer, &format!("{prefix}.column"), model.dictionaries());
    let trained = model.trained();
    writer.put_weights(&format!("{prefix}.weights."), &trained.weights);
    Manifest {
        description: model.description.clone(),
        architecture: trained.architecture,
        hidden: trained.hidden,
        summary: summary::write(writer, &prefix, model.summary()),
        value_sample: model.value_sample().map(|value_sample| {
            write_value_sample(writer, &format!("{prefix}.specimens"), value_sample)
        }),
    }
}

/// Reads the file's table at `index`. Each part's constructor validates it.
pub fn read(reader: &Reader, index: usize, manifest: Manifest) -> Result<TableModel, Invalid> {
    let (prefix, columns) = (format!("table.{index}"), manifest.description.columns.len());
    require(columns <= limits::COLUMNS, "a table has too many columns")?;
    let column_prefix = format!("{prefix}.column");
    let dictionaries = read_dictionaries(reader, &column_prefix, columns, limits::VALUE_BYTES)?;
    let trained = TrainedNetwork {
        architecture: manifest.architecture,
        hidden: manifest.hidden,
        weights: reader.weights(&format!("{prefix}.weights."))?,
    };
    let value_sample = manifest
        .value_sample
        .map(|manifest| read_value_sample(reader, &format!("{prefix}.specimens"), manifest));
    let summary = summary::read(reader, &prefix, &manifest.summary)?;
    TableModel::new(manifest.description, dictionaries, summary, trained)?
        .with_value_sample(value_sample.transpose()?)
}

fn write_dictionaries(writer: &mut Writer, prefix: &str, columns: &[Dictionary]) {
    writer.put_per_column(
        format!("{prefix}.text"),
        columns.iter().map(|values| &values.text),
    );
    writer.put_per_column(
        format!("{prefix}.ends"),
        columns.iter().map(|values| &values.ends),
    );
}

fn read_dictionaries(
    reader: &Reader,
    prefix: &str,
    columns: usize,
    max_bytes: usize,
) -> Result<Vec<Dictionary>, Invalid> {
    let texts = reader.per_column(prefix, "text", columns)?.into_iter();
    let parts = texts.zip(reader.per_column(prefix, "ends", columns)?);
    let dictionaries: Vec<_> = parts
        .map(|(text, ends)| Dictionary { text, ends })
        .collect();
    if reader.checked == Checked::NotYet {
        dictionaries
            .iter()
            .try_for_each(|values| values.check(max_bytes))?;
    }
    Ok(dictionaries)
}

fn write_value_sample(
    writer: &mut Writer,
    prefix: &str,
    ValueSample { ranks, gap_values }: &ValueSample,
) -> ValueSampleManifest {
    let values: Vec<_> = gap_values
        .iter()
        .map(|values| values.clone().unwrap_or_default())
        .collect();
    write_dictionaries(writer, prefix, &values);
    ValueSampleManifest {
        rows: ranks.rows(),
        shifts: summary::write_planes(writer, format!("{prefix}.ranks"), ranks),
        without_values: (0..values.len())
            .filter(|&column| gap_values[column].is_none())
            .collect(),
    }
}

fn read_value_sample(
    reader: &Reader,
    prefix: &str,
    manifest: ValueSampleManifest,
) -> Result<ValueSample, Invalid> {
    let (rows, shifts, without_values) = (manifest.rows, manifest.shifts, manifest.without_values);
    let planes = summary::read_planes(reader, prefix, "ranks", &shifts, rows)?;
    let values = read_dictionaries(reader, prefix, shifts.len(), limits::VALUE_SAMPLE_BYTES)?;
    let values = values.into_iter().enumerate();
    Ok(ValueSample {
        ranks: Sample::unclustered(planes, rows),
        gap_values: values
            .map(|(column, values)| (!without_values.contains(&column)).then_some(values))
            .collect(),
    })
}
