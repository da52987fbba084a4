//! Storage for per-row data during training, so that memory does not grow with the table. The first blocks stay in
//! memory, and the rest spill to one unnamed temporary file.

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
/// The bytes that a run keeps in memory before it spills to a file.
pub const MAX_MEMORY_BYTES: u64 = 32 << 20;

/// The memory and the temporary file that all of a run's [`Column`]s share.
pub struct Scratch {
    directory: PathBuf,
    max_memory_bytes: u64,
    total_bytes: AtomicU64,
    file_bytes: AtomicU64,
    file: OnceLock<File>,
}

impl Scratch {
    /// Creates the storage. The directory is not touched until more than `max_memory_bytes` are stored.
    pub fn new(directory: PathBuf, max_memory_bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            directory,
            max_memory_bytes,
            total_bytes: AtomicU64::new(0),
            file_bytes: AtomicU64::new(0),
            file: OnceLock::new(),
        })
    }

    /// Returns a new, empty column.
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
            .map_err(|error| self.io_error(&error))?;
        Ok(Stored::Spilled { offset })
    }

    fn io_error(&self, error: &std::io::Error) -> Error {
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
    InMemory(Vec<T>),
    Spilled { offset: u64 },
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
        let fits = scratch.total_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes
            <= scratch.max_memory_bytes;
        self.blocks.push(if fits {
            Stored::InMemory(values.to_vec())
        } else {
            scratch.write(
                values,
                scratch.file_bytes.fetch_add(bytes, Ordering::Relaxed),
            )?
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

    /// Returns one block's values, reading them from the file if they were spilled.
    pub fn block(&self, block: usize) -> Result<Cow<'_, [T]>> {
        let offset = match &self.blocks[block] {
            Stored::InMemory(values) => return Ok(Cow::Borrowed(values)),
            Stored::Spilled { offset } => *offset,
        };
        let mut values = vec![T::zeroed(); self.rows_in(block)];
        self.scratch
            .file()
            .and_then(|file| file.read_exact_at(bytemuck::cast_slice_mut(&mut values), offset))
            .map_err(|error| self.scratch.io_error(&error))?;
        Ok(Cow::Owned(values))
    }

    /// Returns the values of some rows, in the order asked for. Each block is read at most once.
    pub fn gather(&self, rows: &RowList) -> Result<Vec<T>> {
        let mut gathered = vec![T::zeroed(); rows.ascending.len()];
        for in_block in rows.ascending.chunk_by(|a, b| a.block() == b.block()) {
            let values = self.block(in_block[0].block())?;
            for wanted in in_block {
                gathered[wanted.position as usize] = values[wanted.row as usize % BLOCK_ROWS];
            }
        }
        Ok(gathered)
    }

    /// Converts each block to as many values of a type that is no larger. Spilled blocks are overwritten in place.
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
                Stored::InMemory(_) => Stored::InMemory(values),
                Stored::Spilled { offset } => self.scratch.write(&values, *offset)?,
            });
        }
        narrowed.rows = self.rows;
        Ok(narrowed)
    }
}

/// Row numbers, sorted once so that [`Column::gather`] can fetch them from any of a table's columns.
pub struct RowList {
    ascending: Vec<SortedRow>,
}

struct SortedRow {
    row: u32,
    /// The row's position in the order asked for.
    position: u32,
}

impl SortedRow {
    fn block(&self) -> usize {
        self.row as usize / BLOCK_ROWS
    }
}

impl RowList {
    pub fn new(rows: impl IntoIterator<Item = u32>) -> Self {
        let in_block = (0..)
            .zip(rows)
            .map(|(position, row)| SortedRow { row, position });
        let mut ascending: Vec<_> = in_block.collect();
        ascending.sort_unstable_by_key(|wanted| wanted.row);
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
        assert_eq!(roots.gather(&RowList::new(rows)).unwrap(), rows);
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
