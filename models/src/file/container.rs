//! The safetensors container, with its version and checksum.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use bytemuck::Pod;
use bytes::Bytes;
use safetensors::tensor::{Metadata, TensorView};
use safetensors::{Dtype, SafeTensors};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Damage;
use crate::network::{Array, Weights};
use crate::shared::Shared;
use crate::{Invalid, limits};

#[cfg(target_endian = "big")]
compile_error!("model files are little-endian, and are read without swapping bytes");

pub const VERSION: u32 = 1;
const KEY: &str = "monom";
/// What follows the eight bytes of the header's length.
const OPENING: &[u8] = br#"{"__metadata__":{"monom":""#;
const HEADER_BYTES: u64 = 16 << 20;
/// What a header may take once parsed. One that is full of epochs stays below this.
const PARSED_BYTES: usize = 192 << 20;

pub trait Element: Pod + Send {
    const TYPE: Dtype;
}

macro_rules! elements {
    ($($rust:ty => $stored:ident),*) => { $(impl Element for $rust { const TYPE: Dtype = Dtype::$stored; })* };
}
elements!(u8 => U8, u16 => U16, u32 => U32, u64 => U64, f32 => F32);

/// The file's version, and where its checksum is written.
fn envelope(bytes: &[u8]) -> Option<(u32, Range<usize>)> {
    let rest: &[u8] = bytes.get(8..)?.strip_prefix(OPENING)?;
    let digits: usize = rest.iter().take(11).position(|&byte| byte == b' ')?;
    let start: usize = 8 + OPENING.len() + digits + 1;
    let version: u32 = std::str::from_utf8(&rest[..digits]).ok()?.parse().ok()?;
    (version > 0).then_some((version, start..start + 8))
}

/// Whether the file starts as a model does, but ends before its version does.
fn ends_in_envelope(bytes: &[u8]) -> bool {
    let rest: &[u8] = bytes.get(8..).unwrap_or_default();
    let (opening, version) = rest.split_at(rest.len().min(OPENING.len()));
    !rest.is_empty() && OPENING.starts_with(opening) && version.iter().all(u8::is_ascii_digit)
}

fn checksum(bytes: &[u8], field: &Range<usize>) -> String {
    let mut hasher: crc32fast::Hasher = crc32fast::Hasher::new();
    hasher.update(&bytes[..field.start]);
    hasher.update(&bytes[field.end..]);
    format!("{:08x}", hasher.finalize())
}

/// Writes a file's checksum into it.
pub fn seal(bytes: &mut [u8]) {
    if let Some((_, field)) = envelope(bytes).filter(|(_, field)| field.end <= bytes.len()) {
        let sum: String = checksum(bytes, &field);
        bytes[field].copy_from_slice(sum.as_bytes());
    }
}

#[derive(Default)]
pub struct Writer(BTreeMap<String, (Dtype, Vec<usize>, Vec<u8>)>);

impl Writer {
    pub fn put<T: Element>(&mut self, name: String, values: &[T]) {
        self.0.insert(
            name,
            (
                T::TYPE,
                vec![values.len()],
                bytemuck::cast_slice(values).to_vec(),
            ),
        );
    }

    pub fn put_weights(&mut self, prefix: &str, weights: &Weights) {
        for (name, Array { shape, values }) in &weights.0 {
            self.0.insert(
                format!("{prefix}{name}"),
                (
                    Dtype::F32,
                    shape.clone(),
                    bytemuck::cast_slice(values).to_vec(),
                ),
            );
        }
    }

    pub fn finish(self, manifest: &impl Serialize) -> Vec<u8> {
        let manifest: String =
            serde_json::to_string(manifest).expect("a manifest has only string keys");
        let metadata: HashMap<String, String> =
            [(KEY.to_owned(), format!("{VERSION} 00000000 {manifest}"))].into();
        let views = self.0.iter().map(|(name, (kind, shape, bytes))| {
            (
                name,
                TensorView::new(*kind, shape.clone(), bytes)
                    .expect("each shape was taken from its values"),
            )
        });
        let mut bytes: Vec<u8> =
            safetensors::serialize(views, Some(metadata)).expect("the tensors are consistent");
        seal(&mut bytes);
        bytes
    }
}

pub struct Reader {
    index: Metadata,
    data: Bytes,
}

impl Reader {
    pub fn open<M: DeserializeOwned>(bytes: &Bytes) -> Result<(Self, M), Damage> {
        if bytes.len() > limits::FILE_BYTES {
            return Err(Damage::Oversized(bytes.len()));
        }
        let (version, field) = match envelope(bytes) {
            Some((version, field)) if field.end <= bytes.len() => (version, field),
            None if !ends_in_envelope(bytes) => return Err(Damage::NotAModel),
            _ => return Err(Damage::Truncated),
        };
        if version > VERSION {
            return Err(Damage::Newer(version));
        }
        let header: u64 = bytes
            .first_chunk()
            .map_or(0, |length| u64::from_le_bytes(*length));
        let sealed: bool = bytes[field.clone()] == *checksum(bytes, &field).as_bytes();
        if !sealed {
            return Err(if is_short(bytes, header) {
                Damage::Truncated
            } else {
                Damage::Altered
            });
        }
        crate::require(header <= HEADER_BYTES, "its header is too large")?;
        check_items(bytes.get(8..8 + header as usize).unwrap_or_default())?;
        let invalid = |error: &dyn std::fmt::Display| Invalid(error.to_string());
        let (header, index) = SafeTensors::read_metadata(bytes).map_err(|error| invalid(&error))?;
        let entry: Option<&String> = index
            .metadata()
            .as_ref()
            .and_then(|metadata| metadata.get(KEY));
        let manifest: &str = entry
            .and_then(|entry| entry.splitn(3, ' ').nth(2))
            .unwrap_or("");
        // PostgreSQL's text cannot hold a zero byte.
        let has_zero: bool =
            manifest.contains("\\u0000") && manifest.replace("\\\\", "").contains("\\u0000");
        crate::require(!has_zero, "a name holds a zero byte")?;
        check_items(manifest.as_bytes())?;
        let manifest: M = serde_json::from_str(manifest).map_err(|error| invalid(&error))?;
        Ok((
            Self {
                index,
                data: bytes.slice(8 + header..),
            },
            manifest,
        ))
    }

    pub fn has(&self, name: &str) -> bool {
        self.index.info(name).is_some()
    }

    pub fn get<T: Element>(&self, name: &str) -> Result<Vec<T>, Invalid> {
        self.shared(name).map(|values| values.to_vec())
    }

    pub fn shared<T: Element>(&self, name: &str) -> Result<Shared<T>, Invalid> {
        let info = self.index.info(name).filter(|info| info.dtype == T::TYPE);
        let bytes: Option<&[u8]> =
            info.and_then(|info| self.data.get(info.data_offsets.0..info.data_offsets.1));
        let bytes: &[u8] = bytes.ok_or_else(|| Invalid(format!("the tensor {name} is missing")))?;
        Ok(Shared::new(self.data.slice_ref(bytes)))
    }

    pub fn weights(&self, prefix: &str) -> Result<Weights, Invalid> {
        let mut weights: Weights = Weights::default();
        for (name, info) in self.index.tensors() {
            if let Some(own) = name.strip_prefix(prefix) {
                weights.0.insert(
                    own.to_owned(),
                    Array {
                        shape: info.shape.clone(),
                        values: self.get(&name)?,
                    },
                );
            }
        }
        Ok(weights)
    }
}

/// Whether the file ends before its header says that it should.
fn is_short(bytes: &[u8], header: u64) -> bool {
    if header > HEADER_BYTES {
        return false;
    }
    let Some(text) = bytes.get(8..8 + header as usize) else {
        return true;
    };
    check_items(text).is_ok()
        && serde_json::from_slice::<Metadata>(text)
            .is_ok_and(|index| bytes.len() - 8 - text.len() < index.data_len())
}

/// Small items grow up to a hundredfold when JSON is parsed, so its length alone bounds too little.
fn check_items(json: &[u8]) -> Result<(), Invalid> {
    const ITEM: usize = size_of::<serde_json::Value>();
    // The room that a map and a vector reserve for their first entry.
    const OBJECT: usize = 20 * ITEM;
    const ARRAY: usize = 4 * ITEM;
    if json.len() <= PARSED_BYTES / OBJECT {
        return Ok(());
    }
    let (mut parsed, mut in_text, mut escaped): (usize, bool, bool) = (0, false, false);
    for &byte in json {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_text = !in_text,
            _ if in_text => {}
            b'{' => parsed += OBJECT,
            b'[' => parsed += ARRAY,
            b',' => parsed += ITEM,
            _ => {}
        }
    }
    crate::require(parsed <= PARSED_BYTES, "its header has too many items")
}
