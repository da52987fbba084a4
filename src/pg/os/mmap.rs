//! Mapping a file of ours into memory, so that connections share its pages.

use std::fs::File;

use bytes::Bytes;
use memmap2::Mmap;

/// The file must be in the server's own directory, and be one that is replaced and never changed.
pub fn map_file(file: &File) -> Option<Bytes> {
    // SAFETY: as said. A mapping outlasts its file's removal.
    unsafe { Mmap::map(file) }.ok().map(Bytes::from_owner)
}
