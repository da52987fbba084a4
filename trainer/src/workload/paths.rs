//! The paths of workload files: the files of a folder, and the format that a name implies.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use monom_pipeline::workload::file::Format;

/// Returns the format of an output file.
pub fn format_of(output: &Path) -> Format {
    match has_extension(output, &["sql"]) {
        true => Format::Sql,
        false => Format::Mscn,
    }
}

/// Replaces each folder among the `paths` by its files that have one of the `extensions`, sorted by name.
pub fn expand_folders(paths: &[PathBuf], extensions: &[&str]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let list = || {
            fs::read_dir(path)?
                .map(|entry| Ok(entry?.path()))
                .collect::<Result<Vec<_>>>()
        };
        let mut found = list().with_context(|| format!("cannot read \"{}\"", path.display()))?;
        let is_hidden = |file: &Path| {
            file.file_name()
                .is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
        };
        found.retain(|file| has_extension(file, extensions) && !is_hidden(file) && !file.is_dir());
        ensure!(
            !found.is_empty(),
            "the folder \"{}\" has no file that ends in .{}",
            path.display(),
            extensions.join(" or .")
        );
        found.sort();
        files.extend(found);
    }
    Ok(files)
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    let own = path.extension().unwrap_or_default();
    extensions
        .iter()
        .any(|extension| own.eq_ignore_ascii_case(extension))
}
