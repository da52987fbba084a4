//! A journal of the finished counts, kept beside the output so that an interrupted `label` can resume.

use std::collections::HashMap;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::terminal::interrupt;

const HEADER: &str = "monom-trainer label journal 1\n";

/// An open, locked file of `key count` lines. A key is a query's digest, so an edited workload still resumes.
#[derive(Default)]
pub struct Journal {
    /// The file and its path. Counts for standard output are kept only in memory.
    file: Option<(File, PathBuf)>,
    counts: HashMap<String, u64>,
}

impl Journal {
    pub fn open(output: &Path) -> Result<Self> {
        let path = output.with_added_extension("journal");
        let name = path.display();
        let _uninterrupted = interrupt::hold_off();
        let file = OpenOptions::new()
            .read(true)
            .append(true)
            .create(true)
            .open(&path);
        let mut file = file.with_context(|| format!("cannot write \"{name}\""))?;
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            bail!("another monom-trainer is writing \"{name}\"");
        }
        let mut text = String::new();
        file.read_to_string(&mut text)
            .with_context(|| format!("cannot read \"{name}\""))?;
        ensure!(
            text.is_empty() || text.starts_with(HEADER),
            "\"{name}\" is in the way, and is not a journal"
        );
        // Drop a last line that a crash cut short: its truncated count would still parse.
        text.truncate(text.rfind('\n').map_or(0, |end| end + 1));
        file.set_len(text.len() as u64)?;
        if text.is_empty() {
            file.write_all(HEADER.as_bytes())?;
        }
        let entry = |line: &str| {
            line.split_once(' ')
                .and_then(|(key, n)| Some((key.to_owned(), n.parse().ok()?)))
        };
        Ok(Self {
            counts: text.lines().filter_map(entry).collect(),
            file: Some((file, path)),
        })
    }

    pub fn count(&self, key: &str) -> Option<u64> {
        self.counts.get(key).copied()
    }

    pub fn record(&mut self, key: &str, count: u64) -> Result<()> {
        let _uninterrupted = interrupt::hold_off();
        self.counts.insert(key.to_owned(), count);
        self.file.iter_mut().try_for_each(|(file, path)| {
            let written = file.write_all(format!("{key} {count}\n").as_bytes());
            written.with_context(|| format!("cannot write \"{}\"", path.display()))
        })
    }

    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    pub fn remove(self) -> Result<()> {
        self.file.iter().try_for_each(|(_, path)| {
            fs::remove_file(path).with_context(|| format!("cannot remove \"{}\"", path.display()))
        })
    }
}
