//! Where training keeps a number for each row, so that its memory does not grow with the rows: the
//! first few in memory, and the rest in one temporary file that has no name.

use std::borrow::Cow;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytemuck::Pod;

use crate::error::{Cause, Error, Result};

/// The rows in each block of a column but its last.
pub const BLOCK_ROWS: usize = 1 << 16;
/// What a run keeps in memory before it starts a file.
pub const HELD_BYTES: u64 = 32 << 20;

pub struct Scratch {
    directory: PathBuf,
    most_held: u64,
    /// The bytes of all blocks so far, and of those in the file.
    stored: AtomicU64,
    written: AtomicU64,
    file: OnceLock<File>,
}

impl Scratch {
    /// Touches the directory only once more than `most_held` bytes are stored.
    pub fn new(directory: PathBuf, most_held: u64) -> Arc<Self> {
        Arc::new(Self {
            directory,
            most_held,
            stored: AtomicU64::new(0),
            written: AtomicU64::new(0),
            file: OnceLock::new(),
        })
    }

    pub fn column<T>(self: &Arc<Self>) -> Column<T> {
        Column {
            scratch: self.clone(),
            blocks: Vec::new(),
            rows: 0,
        }
    }

    fn file(&self) -> std::io::Result<&File> {
        if let Some(file) = self.file.get() {
            return Ok(file);
        }
        std::fs::create_dir_all(&self.directory)?;
        let file = tempfile::tempfile_in(&self.directory)?;
        Ok(self.file.get_or_init(|| file))
    }

    fn write<T: Pod>(&self, values: &[T], offset: u64) -> Result<Stored<T>> {
        self.file()
            .and_then(|file| file.write_all_at(bytemuck::cast_slice(values), offset))
            .map_err(|error| self.failure(&error))?;
        Ok(Stored::Written { offset })
    }

    fn failure(&self, error: &std::io::Error) -> Error {
        let directory = self.directory.display();
        Error::new(
            Cause::Limit,
            format!("cannot use a temporary file in \"{directory}\": {error}"),
        )
        .detail("Training keeps 2 bytes there for each learned value, and 8 for each join key.")
        .hint("Make room there, or learn fewer columns.")
    }
}

enum Stored<T> {
    Held(Vec<T>),
    Written { offset: u64 },
}

/// A value for each row of a table, in the order of the scan.
pub struct Column<T> {
    scratch: Arc<Scratch>,
    blocks: Vec<Stored<T>>,
    rows: usize,
}

impl<T: Pod> Column<T> {
    /// Adds a block. Only the last may have fewer than [`BLOCK_ROWS`].
    pub fn push(&mut self, values: &[T]) -> Result<()> {
        assert!(self.rows.is_multiple_of(BLOCK_ROWS) && values.len() <= BLOCK_ROWS);
        let (scratch, bytes) = (&self.scratch, size_of_val(values) as u64);
        let fits = scratch.stored.fetch_add(bytes, Ordering::Relaxed) + bytes <= scratch.most_held;
        self.blocks.push(if fits {
            Stored::Held(values.to_vec())
        } else {
            scratch.write(values, scratch.written.fetch_add(bytes, Ordering::Relaxed))?
        });
        self.rows += values.len();
        Ok(())
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn blocks(&self) -> usize {
        self.blocks.len()
    }

    pub fn rows_in(&self, block: usize) -> usize {
        (self.rows - block * BLOCK_ROWS).min(BLOCK_ROWS)
    }

    pub fn block(&self, block: usize) -> Result<Cow<'_, [T]>> {
        let offset = match &self.blocks[block] {
            Stored::Held(values) => return Ok(Cow::Borrowed(values)),
            Stored::Written { offset } => *offset,
        };
        let mut values = vec![T::zeroed(); self.rows_in(block)];
        self.scratch
            .file()
            .and_then(|file| file.read_exact_at(bytemuck::cast_slice_mut(&mut values), offset))
            .map_err(|error| self.scratch.failure(&error))?;
        Ok(Cow::Owned(values))
    }

    /// The values of some rows, in the order asked for. Each block is read at most once.
    pub fn gather(&self, rows: &Picks) -> Result<Vec<T>> {
        let mut gathered = vec![T::zeroed(); rows.ascending.len()];
        for picks in rows.ascending.chunk_by(|a, b| a.block() == b.block()) {
            let values = self.block(picks[0].block())?;
            for pick in picks {
                gathered[pick.place as usize] = values[pick.row as usize % BLOCK_ROWS];
            }
        }
        Ok(gathered)
    }

    /// Replaces each block by as many values of a type that is no larger, in the same room.
    pub fn narrow<U: Pod>(
        self,
        mut convert: impl FnMut(&[T]) -> Result<Vec<U>>,
    ) -> Result<Column<U>> {
        const { assert!(size_of::<U>() <= size_of::<T>()) };
        let mut narrowed = self.scratch.column();
        for (block, stored) in self.blocks.iter().enumerate() {
            let values = convert(&self.block(block)?)?;
            assert_eq!(values.len(), self.rows_in(block));
            narrowed.blocks.push(match stored {
                Stored::Held(_) => Stored::Held(values),
                Stored::Written { offset } => self.scratch.write(&values, *offset)?,
            });
        }
        narrowed.rows = self.rows;
        Ok(narrowed)
    }
}

/// Some rows, sorted once to be gathered from any of a table's columns.
pub struct Picks {
    ascending: Vec<Pick>,
}

struct Pick {
    row: u32,
    /// Where it was asked for.
    place: u32,
}

impl Pick {
    fn block(&self) -> usize {
        self.row as usize / BLOCK_ROWS
    }
}

impl Picks {
    pub fn new(rows: impl IntoIterator<Item = u32>) -> Self {
        let picks = (0..).zip(rows).map(|(place, row)| Pick { row, place });
        let mut ascending: Vec<_> = picks.collect();
        ascending.sort_unstable_by_key(|pick| pick.row);
        Self { ascending }
    }

    pub fn count(&self) -> usize {
        self.ascending.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_read_back_from_memory_and_from_the_file() {
        let directory = tempfile::tempdir().unwrap();
        let scratch = Scratch::new(directory.path().join("new"), 1 << 20);
        let values: Vec<u64> = (0..3 * BLOCK_ROWS as u64 + 5).map(|n| n * n).collect();
        let [mut first, mut second] = [scratch.column(), scratch.column()];
        for block in values.chunks(BLOCK_ROWS) {
            first.push(block).unwrap();
            second.push(block).unwrap();
        }
        let root = |block: &[u64]| Ok(block.iter().map(|n| n.isqrt() as u32).collect());
        let roots = first.narrow(root).unwrap();
        let rows = [196_612, 0, 65_536, 7, 65_535, 7, 140_000];
        assert_eq!(roots.gather(&Picks::new(rows)).unwrap(), rows);
        let blocks: Vec<_> = (0..4).map(|block| second.block(block).unwrap()).collect();
        assert!(blocks.concat() == values);
        let left_behind = std::fs::read_dir(directory.path().join("new")).unwrap();
        assert_eq!(left_behind.count(), 0);
    }

    #[test]
    fn a_directory_that_cannot_be_used_is_named_once_it_is_needed() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut column = Scratch::new(file.path().join("below"), BLOCK_ROWS as u64).column();
        column.push(&[1_u8; BLOCK_ROWS]).unwrap();
        let message = column.push(&[1]).unwrap_err().message;
        assert!(message.contains("below\": Not a directory"), "{message}");
    }
}
