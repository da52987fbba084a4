//! A file's envelope: its version and checksum, which are at its start so that they can be read without parsing JSON.

use std::ops::Range;

pub const VERSION: u32 = 2;
/// The name of our one metadata entry.
pub const KEY: &str = "monom";
/// A safetensors file starts with its header's length.
pub const LENGTH_BYTES: usize = 8;
/// The bytes that follow the header's length in every model file.
const OPENING: &[u8] = br#"{"__metadata__":{"monom":""#;
const MAX_VERSION_DIGITS: usize = 10;
const CHECKSUM_DIGITS: usize = 8;

pub struct Envelope {
    pub version: u32,
    /// Where the checksum is written, which may be past the end of a truncated file.
    checksum_range: Range<usize>,
}

impl Envelope {
    /// Parses the envelope. Returns `None` unless the file starts like a model, up to the space after its version.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let entry = bytes.get(LENGTH_BYTES..)?.strip_prefix(OPENING)?;
        let digits = entry
            .iter()
            .take(MAX_VERSION_DIGITS + 1)
            .position(|&byte| byte == b' ')?;
        let version = std::str::from_utf8(&entry[..digits]).ok()?.parse().ok()?;
        let start = LENGTH_BYTES + OPENING.len() + digits + 1;
        (version > 0).then_some(Self {
            version,
            checksum_range: start..start + CHECKSUM_DIGITS,
        })
    }

    /// Whether the file is long enough to hold its checksum.
    pub fn fits(&self, bytes: &[u8]) -> bool {
        self.checksum_range.end <= bytes.len()
    }

    /// Whether the stored checksum is correct. The file must pass [`Self::fits`].
    pub fn is_sealed(&self, bytes: &[u8]) -> bool {
        bytes[self.checksum_range.clone()] == *self.checksum(bytes).as_bytes()
    }

    /// The CRC-32 of every byte but the checksum's, in hex.
    fn checksum(&self, bytes: &[u8]) -> String {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&bytes[..self.checksum_range.start]);
        hasher.update(&bytes[self.checksum_range.end..]);
        format!("{:0CHECKSUM_DIGITS$x}", hasher.finalize())
    }
}

/// Whether the file starts as a model does, but ends before its version does.
pub fn is_truncated(bytes: &[u8]) -> bool {
    let rest = bytes.get(LENGTH_BYTES..).unwrap_or_default();
    let (opening, version) = rest.split_at(rest.len().min(OPENING.len()));
    !rest.is_empty() && OPENING.starts_with(opening) && version.iter().all(u8::is_ascii_digit)
}

/// Returns the metadata entry, with zeros where [`seal`] will put the checksum.
pub fn unsealed_entry(manifest: &str) -> String {
    format!("{VERSION} {:0CHECKSUM_DIGITS$} {manifest}", 0)
}

/// Returns the manifest, which follows a metadata entry's version and checksum.
pub fn manifest_of(entry: &str) -> Option<&str> {
    entry.splitn(3, ' ').nth(2)
}

/// Writes a file's checksum into it. Bytes with no envelope are left as they are.
pub fn seal(bytes: &mut [u8]) {
    if let Some(envelope) = Envelope::parse(bytes).filter(|envelope| envelope.fits(bytes)) {
        let checksum = envelope.checksum(bytes);
        bytes[envelope.checksum_range].copy_from_slice(checksum.as_bytes());
    }
}
