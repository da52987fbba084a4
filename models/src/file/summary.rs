//! Writes and reads a table's summary, whose tensors share a prefix.

use std::iter::zip;

use serde::{Deserialize, Serialize};

use super::container::{Checked, Reader, Writer};
use crate::summary::{BitPlanes, Histograms, Marginal, Mixture, Sample, Summary};
use crate::{Invalid, limits, require};

/// The parts of a summary that are not in tensors.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub sample_rows: usize,
    /// The `shift` of each column's bit planes.
    pub sample_shifts: Vec<u8>,
    #[serde(rename = "enough_hits")]
    pub max_hits: u32,
}

pub fn write(writer: &mut Writer, prefix: &str, summary: &Summary) -> Manifest {
    let name = |part: &str| format!("{prefix}.column.{part}");
    let (marginals, sample) = (summary.marginals(), &summary.sample);
    writer.put_per_column(
        name("below"),
        marginals.iter().map(|counts| &counts.cumulative),
    );
    writer.put_per_column(
        name("distinct"),
        marginals.iter().map(|counts| &counts.distinct),
    );

    writer.put(format!("{prefix}.blocks"), &sample.block_clusters);
    if let Some(Mixture { sizes, columns }) = &summary.mixture {
        writer.put(format!("{prefix}.clusters"), sizes);
        writer.put_per_column(name("edges"), columns.iter().map(|column| &column.edges));
        writer.put_per_column(
            name("cumulative"),
            columns.iter().map(|column| &column.cumulative),
        );
    }
    Manifest {
        sample_rows: sample.rows,
        sample_shifts: write_planes(writer, name("sample"), sample),
        max_hits: summary.max_hits,
    }
}

pub fn read(reader: &Reader, prefix: &str, manifest: &Manifest) -> Result<Summary, Invalid> {
    let (rows, shifts) = (manifest.sample_rows, &manifest.sample_shifts);
    let (column_prefix, columns) = (format!("{prefix}.column"), shifts.len());
    let sample = Sample {
        rows,
        columns: read_planes(reader, &column_prefix, "sample", shifts, rows)?,
        block_clusters: reader.get(&format!("{prefix}.blocks"))?,
    };
    let clusters = format!("{prefix}.clusters");
    let mixture = || {
        let edges = reader.per_column(&column_prefix, "edges", columns)?;
        let columns = zip(
            edges,
            reader.per_column(&column_prefix, "cumulative", columns)?,
        );
        let columns = columns.map(|(edges, cumulative)| Histograms { edges, cumulative });
        Ok(Mixture::new(reader.get(&clusters)?, columns.collect()))
    };
    Summary::new(
        read_marginals(reader, &column_prefix, columns)?,
        sample,
        reader.has(&clusters).then(mixture).transpose()?,
        manifest.max_hits,
    )
}

/// Reads each column's marginal. Version 1 stores each rank's own rows, and version 2 the rows below it.
fn read_marginals(reader: &Reader, prefix: &str, columns: usize) -> Result<Vec<Marginal>, Invalid> {
    let distinct = reader.per_column::<u32>(prefix, "distinct", columns)?;
    if !reader.has(&format!("{prefix}.below")) {
        let parts = zip(distinct, reader.per_column(prefix, "counts", columns)?);
        return parts
            .map(|(distinct, counts)| Marginal::new(&counts, distinct))
            .collect();
    }
    let parts = zip(distinct, reader.per_column(prefix, "below", columns)?);
    let marginals: Vec<_> = parts
        .map(|(distinct, below)| Marginal::from_parts(below, distinct))
        .collect();
    if reader.checked == Checked::NotYet {
        marginals.iter().try_for_each(Marginal::check)?;
    }
    Ok(marginals)
}

/// Writes a sample's bit planes as the tensor `name`, and returns each column's shift for the manifest.
pub fn write_planes(writer: &mut Writer, name: String, sample: &Sample) -> Vec<u8> {
    writer.put_per_column(name, sample.columns.iter().map(|planes| &planes.words));
    sample.columns.iter().map(|planes| planes.shift).collect()
}

/// Reads the bit planes `<prefix>.<part>` of a sample with this many rows, and a column for each of the `shifts`.
pub fn read_planes(
    reader: &Reader,
    prefix: &str,
    part: &str,
    shifts: &[u8],
    rows: usize,
) -> Result<Vec<BitPlanes>, Invalid> {
    let columns = shifts.len();
    require(columns <= limits::COLUMNS, "a table has too many columns")?;
    let words = reader.per_column(prefix, part, columns)?;
    let planes = |(words, &shift)| BitPlanes::from_parts(shift, words, rows);
    zip(words, shifts).map(planes).collect()
}
