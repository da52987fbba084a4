//! Mapping a file into memory, so that backends share its pages.

use std::fs::File;

use bytes::Bytes;
use memmap2::Mmap;

/// Maps a file read-only. It must be in the data directory, and must only ever be replaced, never changed in place.
pub fn map_file(file: &File) -> Option<Bytes> {
    // SAFETY: nothing writes to such a file, and a mapping stays valid after its file is removed.
    unsafe { Mmap::map(file) }.ok().map(Bytes::from_owner)
}
