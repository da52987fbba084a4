//! Reading the user's files, and writing ours so that each is whole or absent.

use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use monom_pipeline::workload::file::{MAX_FILE_BYTES, Source};
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use crate::interrupt;

/// Gives the file's content to `parse`.
pub fn read<T, E>(path: &Path, parse: impl FnOnce(&Source) -> Result<T, E>) -> Result<T>
where
    anyhow::Error: From<E>,
{
    let (name, limit) = (path.display().to_string(), MAX_FILE_BYTES as u64);
    let unreadable = || format!("cannot read \"{name}\"");
    let too_large = || format!("{name}: the file is larger than {} MiB", limit >> 20);
    let file = File::open(path).with_context(unreadable)?;
    ensure!(
        file.metadata().with_context(unreadable)?.len() <= limit,
        too_large()
    );
    // A pipe does not tell its length.
    let mut bytes = Vec::new();
    file.take(limit + 1)
        .read_to_end(&mut bytes)
        .with_context(unreadable)?;
    ensure!(bytes.len() <= MAX_FILE_BYTES, too_large());
    Ok(parse(&Source {
        name: &name,
        bytes: &bytes,
    })?)
}

/// A file that will be written. Making one early finds a wrong path before hours of work.
pub struct Destination {
    pub path: PathBuf,
}

impl Destination {
    pub fn new(path: &Path) -> Result<Self> {
        // Through a link, replace the file and not the link.
        let path = match fs::canonicalize(path) {
            Ok(linked) if path.is_symlink() => linked,
            _ => path.into(),
        };
        let destination = Self { path };
        let _whole = interrupt::hold_off();
        destination.draft(b"")?;
        Ok(destination)
    }

    /// Refuses to replace a file that the same command reads.
    pub fn apart_from<'a>(self, inputs: impl IntoIterator<Item = &'a PathBuf>) -> Result<Self> {
        let real = |path: &PathBuf| {
            fs::canonicalize(path)
                .or_else(|_| std::path::absolute(path))
                .ok()
        };
        let is_input = inputs
            .into_iter()
            .any(|input| real(input) == real(&self.path));
        ensure!(
            !is_input,
            "{}: the command also needs it for something else",
            self.unwritable()
        );
        Ok(self)
    }

    pub fn write(&self, content: impl AsRef<[u8]>) -> Result<()> {
        write_together(&[(self, content.as_ref())])
    }

    /// The content on disk beside the file, with its permissions, ready to take its place.
    fn draft(&self, content: &[u8]) -> Result<NamedTempFile> {
        let write = || {
            let existing = fs::metadata(&self.path).ok();
            ensure!(
                existing.as_ref().is_none_or(|file| file.is_file()),
                "it is not a regular file"
            );
            let directory = self
                .path
                .parent()
                .filter(|parent| *parent != Path::new(""))
                .unwrap_or(Path::new("."));
            let permissions =
                existing.map_or(Permissions::from_mode(0o666), |file| file.permissions());
            let draft = tempfile::Builder::new()
                .prefix(".monom-")
                .permissions(permissions)
                .tempfile_in(directory);
            // tempfile's own message names the draft, which the user has never heard of.
            let mut draft = draft.map_err(|error| std::io::Error::from(error.kind()))?;
            draft.as_file_mut().write_all(content)?;
            draft.as_file().sync_all()?;
            Ok(draft)
        };
        write().with_context(|| self.unwritable())
    }

    fn unwritable(&self) -> String {
        format!("cannot write \"{}\"", self.path.display())
    }
}

/// Replaces no file until all are on disk, and lets no Ctrl-C come between them.
pub fn write_together(files: &[(&Destination, &[u8])]) -> Result<()> {
    let _whole = interrupt::hold_off();
    let drafts = files
        .iter()
        .map(|(file, content)| file.draft(content))
        .collect::<Result<Vec<_>>>()?;
    for ((file, _), draft) in files.iter().zip(drafts) {
        draft
            .persist(&file.path)
            .map_err(|failure| failure.error)
            .with_context(|| file.unwritable())?;
    }
    Ok(())
}

/// A short name for some content, by which resumed work recognises its own.
pub fn fingerprint(content: impl AsRef<[u8]>) -> String {
    Sha256::digest(content)[..16]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}
