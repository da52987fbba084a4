//! The command's files: size-limited reading, and atomic writing, so that no output is left half written.

pub mod results;

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use monom_pipeline::workload::file::{InputFile, MAX_FILE_BYTES};
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use crate::terminal::interrupt;

/// Whether the path is `-`, which stands for standard input or output.
pub fn is_standard_stream(path: &Path) -> bool {
    path == Path::new("-")
}

/// Writes to standard output. A reader that has had enough, such as `head`, is no error.
pub fn print(content: &[u8]) -> Result<()> {
    let mut output = io::stdout().lock();
    match output.write_all(content).and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Reads a file of at most `MAX_FILE_BYTES`, and passes its content to `parse`.
pub fn read<T, E>(path: &Path, parse: impl FnOnce(&InputFile) -> Result<T, E>) -> Result<T>
where
    anyhow::Error: From<E>,
{
    let (name, limit) = (path.display().to_string(), MAX_FILE_BYTES as u64);
    let read_error = || format!("cannot read \"{name}\"");
    let too_large = || format!("{name}: the file is larger than {} MiB", limit >> 20);
    let file = match is_standard_stream(path) {
        true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(path),
    };
    let file = file.with_context(read_error)?;
    ensure!(
        file.metadata().with_context(read_error)?.len() <= limit,
        too_large()
    );
    // A pipe's metadata has no length, so the read itself is limited too.
    let mut bytes = Vec::new();
    file.take(limit + 1)
        .read_to_end(&mut bytes)
        .with_context(read_error)?;
    ensure!(bytes.len() <= MAX_FILE_BYTES, too_large());
    Ok(parse(&InputFile {
        name: &name,
        bytes: &bytes,
    })?)
}

/// An output file, or standard output. Creating this checks that the path is writable, so a wrong one fails before hours of work.
pub struct Destination {
    pub path: PathBuf,
}

impl Destination {
    pub fn new(path: &Path) -> Result<Self> {
        if is_standard_stream(path) {
            return Ok(Self { path: path.into() });
        }
        // If the path is a symbolic link, replace its target and keep the link.
        let path = match fs::canonicalize(path) {
            Ok(linked) if path.is_symlink() => linked,
            _ => path.into(),
        };
        let destination = Self { path };
        let _uninterrupted = interrupt::hold_off();
        destination.write_temporary(b"")?;
        Ok(destination)
    }

    pub fn is_standard_output(&self) -> bool {
        is_standard_stream(&self.path)
    }

    /// Returns the output's name for a message.
    pub fn name(&self) -> String {
        match self.is_standard_output() {
            true => "standard output".to_owned(),
            false => self.path.display().to_string(),
        }
    }

    /// Fails if this output would replace one of the command's other files.
    pub fn distinct_from<'a>(self, inputs: impl IntoIterator<Item = &'a PathBuf>) -> Result<Self> {
        let canonical = |path: &PathBuf| {
            fs::canonicalize(path)
                .or_else(|_| std::path::absolute(path))
                .ok()
        };
        let is_input = inputs
            .into_iter()
            .any(|input| canonical(input) == canonical(&self.path));
        ensure!(
            !is_input || self.is_standard_output(),
            "{}: the command also needs it for something else",
            self.write_error()
        );
        Ok(self)
    }

    pub fn write(&self, content: impl AsRef<[u8]>) -> Result<()> {
        match self.is_standard_output() {
            true => print(content.as_ref()),
            false => write_together(&[(self, content.as_ref())]),
        }
    }

    /// Writes and syncs a temporary file beside the destination, with the same permissions, ready to be renamed.
    fn write_temporary(&self, content: &[u8]) -> Result<NamedTempFile> {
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
            let temporary = tempfile::Builder::new()
                .prefix(".monom-")
                .permissions(permissions)
                .tempfile_in(directory);
            // tempfile's message names the temporary file, which would confuse the user.
            let mut temporary = temporary.map_err(|error| io::Error::from(error.kind()))?;
            temporary.as_file_mut().write_all(content)?;
            temporary.as_file().sync_all()?;
            Ok(temporary)
        };
        write().with_context(|| self.write_error())
    }

    fn write_error(&self) -> String {
        format!("cannot write \"{}\"", self.path.display())
    }
}

/// Writes several files. None is replaced until all are on disk, and Ctrl-C waits for the last.
pub fn write_together(files: &[(&Destination, &[u8])]) -> Result<()> {
    let _uninterrupted = interrupt::hold_off();
    let temporaries = files
        .iter()
        .map(|(file, content)| file.write_temporary(content))
        .collect::<Result<Vec<_>>>()?;
    for ((file, _), temporary) in files.iter().zip(temporaries) {
        temporary
            .persist(&file.path)
            .map_err(|failure| failure.error)
            .with_context(|| file.write_error())?;
    }
    Ok(())
}

/// Returns 128 bits of the content's SHA-256 in hex. A resumed command recognises its earlier work by this.
pub fn digest(content: impl AsRef<[u8]>) -> String {
    hex::encode(&Sha256::digest(content)[..16])
}
