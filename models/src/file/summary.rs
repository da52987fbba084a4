//! A table's summary in the file, under a prefix.

use serde::{Deserialize, Serialize};

use super::container::{Checked, Reader, Writer};
use crate::shared::Shared;
use crate::summary::{Histograms, Marginal, Mixture, Planes, Sample, Summary};
use crate::{Invalid, limits, require};

/// What the tensors do not say of a summary.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub sample_rows: usize,
    /// That of each column's planes.
    pub sample_shifts: Vec<u8>,
    pub enough_hits: u32,
}

pub fn write(writer: &mut Writer, prefix: &str, summary: &Summary) -> Manifest {
    let name = |part: &str| format!("{prefix}.column.{part}");
    let (marginals, sample) = (summary.marginals(), &summary.sample);
    writer.put_each(name("below"), marginals.iter().map(|counts| &counts.below));
    writer.put_each(
        name("distinct"),
        marginals.iter().map(|counts| &counts.distinct),
    );
    writer.put_each(
        name("sample"),
        sample.columns.iter().map(|planes| &planes.words),
    );
    writer.put(format!("{prefix}.blocks"), &sample.block_clusters);
    if let Some(Mixture { sizes, columns }) = &summary.mixture {
        writer.put(format!("{prefix}.clusters"), sizes);
        writer.put_each(name("edges"), columns.iter().map(|column| &column.edges));
        writer.put_each(
            name("cumulative"),
            columns.iter().map(|column| &column.cumulative),
        );
    }
    Manifest {
        sample_rows: sample.rows,
        sample_shifts: shifts(sample),
        enough_hits: summary.enough_hits,
    }
}

pub fn read(reader: &Reader, prefix: &str, manifest: &Manifest) -> Result<Summary, Invalid> {
    let (of_columns, columns) = (format!("{prefix}.column"), manifest.sample_shifts.len());
    require(columns <= limits::COLUMNS, "a table has too many columns")?;
    let words = reader.each(&of_columns, "sample", columns)?;
    let sample = Sample {
        rows: manifest.sample_rows,
        columns: planes(words, &manifest.sample_shifts, manifest.sample_rows)?,
        block_clusters: reader.get(&format!("{prefix}.blocks"))?,
    };
    let clusters = format!("{prefix}.clusters");
    let mixture = || {
        let edges = reader.each(&of_columns, "edges", columns)?.into_iter();
        let columns = edges.zip(reader.each(&of_columns, "cumulative", columns)?);
        let columns = columns.map(|(edges, cumulative)| Histograms { edges, cumulative });
        Ok(Mixture::new(reader.get(&clusters)?, columns.collect()))
    };
    Summary::new(
        marginals(reader, &of_columns, columns)?,
        sample,
        reader.has(&clusters).then(mixture).transpose()?,
        manifest.enough_hits,
    )
}

/// Version 1 has each rank's own rows, where version 2 has the rows below it.
fn marginals(reader: &Reader, prefix: &str, columns: usize) -> Result<Vec<Marginal>, Invalid> {
    let distinct = reader.each::<u32>(prefix, "distinct", columns)?.into_iter();
    if !reader.has(&format!("{prefix}.below")) {
        let parts = distinct.zip(reader.each(prefix, "counts", columns)?);
        return parts
            .map(|(distinct, counts)| Marginal::new(&counts, distinct))
            .collect();
    }
    let parts = distinct.zip(reader.each(prefix, "below", columns)?);
    let marginals: Vec<_> = parts
        .map(|(distinct, below)| Marginal::from_parts(below, distinct))
        .collect();
    if reader.checked == Checked::Never {
        marginals.iter().try_for_each(Marginal::check)?;
    }
    Ok(marginals)
}

pub fn shifts(sample: &Sample) -> Vec<u8> {
    sample.columns.iter().map(|planes| planes.shift).collect()
}

/// Each column's planes, from its words and its shift.
pub fn planes(words: Vec<Shared<u64>>, shifts: &[u8], rows: usize) -> Result<Vec<Planes>, Invalid> {
    let columns = words.into_iter().zip(shifts);
    columns
        .map(|(words, &shift)| Planes::from_parts(shift, words, rows))
        .collect()
}
