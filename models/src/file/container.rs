//! Writes and reads the safetensors container: named tensors and a manifest.

use std::collections::{BTreeMap, HashMap};

use bytemuck::Pod;
use bytes::Bytes;
use safetensors::tensor::{Metadata, TensorView};
use safetensors::{Dtype, SafeTensors};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::envelope::{self, Envelope, KEY, LENGTH_BYTES, VERSION};
use super::error::FileError;
use crate::network::{Array, Weights};
use crate::shared::Shared;
use crate::{Invalid, limits, require};

#[cfg(target_endian = "big")]
compile_error!("model files are little-endian, and are read without swapping bytes");

/// The longest header that is read.
const MAX_HEADER_BYTES: u64 = 16 << 20;
/// The most memory that a parsed header may need. The longest training history stays below this.
const MAX_PARSED_BYTES: usize = 192 << 20;

/// A number that a tensor can hold.
pub trait Element: Pod + Send {
    const TYPE: Dtype;
}

macro_rules! elements {
    ($($rust:ty => $stored:ident),*) => { $(impl Element for $rust { const TYPE: Dtype = Dtype::$stored; })* };
}
elements!(u8 => U8, u16 => U16, u32 => U32, u64 => U64, f32 => F32);

struct StoredTensor {
    dtype: Dtype,
    shape: Vec<usize>,
    bytes: Vec<u8>,
}

/// Collects a file's tensors, in the order of their names.
#[derive(Default)]
pub struct Writer {
    tensors: BTreeMap<String, StoredTensor>,
}

impl Writer {
    pub fn put<T: Element>(&mut self, name: String, values: &[T]) {
        self.put_shaped(name, vec![values.len()], values);
    }

    /// Writes one array per column as a single tensor, since a header with fewer tensors is quicker to read.
    pub fn put_per_column<'a, T: Element>(
        &mut self,
        name: String,
        arrays: impl Iterator<Item = &'a Shared<T>>,
    ) {
        let (mut values, mut ends) = (Vec::new(), Vec::new());
        for array in arrays {
            values.extend_from_slice(array);
            ends.push(values.len() as u32);
        }
        self.put(format!("{name}.ends"), &ends);
        self.put(name, &values);
    }

    pub fn put_weights(&mut self, prefix: &str, weights: &Weights) {
        for (name, Array { shape, values }) in &weights.arrays {
            self.put_shaped(format!("{prefix}{name}"), shape.clone(), values);
        }
    }

    fn put_shaped<T: Element>(&mut self, name: String, shape: Vec<usize>, values: &[T]) {
        let tensor = StoredTensor {
            dtype: T::TYPE,
            shape,
            bytes: bytemuck::cast_slice(values).to_vec(),
        };
        self.tensors.insert(name, tensor);
    }

    /// Returns the whole file, with its checksum.
    pub fn finish(self, manifest: &impl Serialize) -> Vec<u8> {
        let manifest = serde_json::to_string(manifest).expect("a manifest has only string keys");
        let metadata = HashMap::from([(KEY.to_owned(), envelope::unsealed_entry(&manifest))]);
        let views = self.tensors.iter().map(|(name, tensor)| {
            let view = TensorView::new(tensor.dtype, tensor.shape.clone(), &tensor.bytes);
            (name, view.expect("each shape was taken from its values"))
        });
        let mut bytes =
            safetensors::serialize(views, Some(metadata)).expect("the tensors are consistent");
        envelope::seal(&mut bytes);
        bytes
    }
}

/// Whether these same bytes have already been validated.
#[derive(Clone, Copy, PartialEq)]
pub enum Checked {
    NotYet,
    /// The bytes were valid before, so the checks that would touch every page are skipped.
    Already,
}

/// The tensors of a file whose version and checksum are valid.
pub struct Reader {
    index: Metadata,
    data: Bytes,
    pub checked: Checked,
}

impl Reader {
    /// Opens a file and parses its manifest. No JSON is parsed until its memory use is known to be bounded.
    pub fn open<M: DeserializeOwned>(
        bytes: &Bytes,
        checked: Checked,
    ) -> Result<(Self, M), FileError> {
        if checked == Checked::NotYet {
            check_envelope(bytes)?;
        }
        let header_length = header_length(bytes);
        require(header_length <= MAX_HEADER_BYTES, "its header is too large")?;
        check_parsed_size(header(bytes, header_length).unwrap_or_default())?;
        let (header_length, index) =
            SafeTensors::read_metadata(bytes).map_err(|error| Invalid(error.to_string()))?;
        let manifest = parse_manifest(&index)?;
        let data = bytes.slice(LENGTH_BYTES + header_length..);
        let reader = Self {
            index,
            data,
            checked,
        };
        Ok((reader, manifest))
    }

    pub fn has(&self, name: &str) -> bool {
        self.index.info(name).is_some()
    }

    /// A copy of a tensor's values.
    pub fn get<T: Element>(&self, name: &str) -> Result<Vec<T>, Invalid> {
        self.shared(name).map(|values| values.to_vec())
    }

    /// Returns a tensor's values without copying them. A tensor of another type counts as missing.
    pub fn shared<T: Element>(&self, name: &str) -> Result<Shared<T>, Invalid> {
        let info = self.index.info(name).filter(|info| info.dtype == T::TYPE);
        let offsets = info.map(|info| info.data_offsets);
        let bytes = offsets.and_then(|(start, end)| self.data.get(start..end));
        let bytes = bytes.ok_or_else(|| Invalid(format!("the tensor {name} is missing")))?;
        Ok(Shared::new(self.data.slice_ref(bytes)))
    }

    /// Reads the arrays of this many columns that [`Writer::put_per_column`] wrote as `<prefix>.<part>`.
    pub fn per_column<T: Element>(
        &self,
        prefix: &str,
        part: &str,
        columns: usize,
    ) -> Result<Vec<Shared<T>>, Invalid> {
        let name = format!("{prefix}.{part}");
        if !self.has(&name) {
            let of_version_1 = |column: usize| self.shared(&format!("{prefix}.{column}.{part}"));
            return (0..columns).map(of_version_1).collect();
        }
        let values = self.shared(&name)?;
        let ends = self.shared::<u32>(&format!("{name}.ends"))?;
        let mut start = 0;
        let array =
            |&end: &u32| values.slice(std::mem::replace(&mut start, end as usize)..end as usize);
        let arrays = (ends.len() == columns).then(|| ends.iter().map(array).collect());
        arrays
            .flatten()
            .ok_or_else(|| Invalid(format!("the tensor {name} does not match the columns")))
    }

    /// Reads every tensor under the prefix, named by the rest of its name.
    pub fn weights(&self, prefix: &str) -> Result<Weights, Invalid> {
        let mut weights = Weights::default();
        for (name, info) in self.index.tensors() {
            if let Some(weight_name) = name.strip_prefix(prefix) {
                let array = Array {
                    shape: info.shape.clone(),
                    values: self.shared(&name)?,
                };
                weights.arrays.insert(weight_name.to_owned(), array);
            }
        }
        Ok(weights)
    }
}

/// Checks that the bytes are a model file of a supported version, unchanged since it was written.
fn check_envelope(bytes: &[u8]) -> Result<(), FileError> {
    if bytes.len() > limits::FILE_BYTES {
        return Err(FileError::Oversized(bytes.len()));
    }
    match Envelope::parse(bytes) {
        None if envelope::is_truncated(bytes) => Err(FileError::Truncated),
        None => Err(FileError::NotAModel),
        Some(envelope) if !envelope.fits(bytes) => Err(FileError::Truncated),
        Some(envelope) if envelope.version > VERSION => Err(FileError::Newer(envelope.version)),
        Some(envelope) if envelope.is_sealed(bytes) => Ok(()),
        Some(_) if is_truncated(bytes) => Err(FileError::Truncated),
        Some(_) => Err(FileError::Altered),
    }
}

fn header_length(bytes: &[u8]) -> u64 {
    bytes
        .first_chunk()
        .map_or(0, |length| u64::from_le_bytes(*length))
}

/// Returns the file's JSON header, or `None` if the file ends before the header does.
fn header(bytes: &[u8], length: u64) -> Option<&[u8]> {
    bytes.get(LENGTH_BYTES..LENGTH_BYTES + length as usize)
}

/// Parses the manifest out of the header's metadata entry.
fn parse_manifest<M: DeserializeOwned>(index: &Metadata) -> Result<M, Invalid> {
    let entry = index
        .metadata()
        .as_ref()
        .and_then(|metadata| metadata.get(KEY));
    let manifest = entry
        .and_then(|entry| envelope::manifest_of(entry))
        .unwrap_or("");
    // PostgreSQL's text cannot hold a zero byte.
    let has_zero = manifest.contains("\\u0000") && manifest.replace("\\\\", "").contains("\\u0000");
    require(!has_zero, "a name holds a zero byte")?;
    check_parsed_size(manifest.as_bytes())?;
    serde_json::from_str(manifest).map_err(|error| Invalid(error.to_string()))
}

/// Whether the file ends before its header says that it should.
fn is_truncated(bytes: &[u8]) -> bool {
    let header_length = header_length(bytes);
    if header_length > MAX_HEADER_BYTES {
        return false;
    }
    let Some(header) = header(bytes, header_length) else {
        return true;
    };
    let data_length = bytes.len() - LENGTH_BYTES - header.len();
    check_parsed_size(header).is_ok()
        && serde_json::from_slice::<Metadata>(header)
            .is_ok_and(|index| data_length < index.data_len())
}

/// Rejects JSON that would need more than [`MAX_PARSED_BYTES`] once parsed. Its length is too weak a bound, since small
/// items grow up to a hundredfold, so this counts the objects, arrays and commas outside strings.
fn check_parsed_size(json: &[u8]) -> Result<(), Invalid> {
    const ITEM: usize = size_of::<serde_json::Value>();
    // The memory that a map and a vector reserve for their first entry.
    const OBJECT: usize = 20 * ITEM;
    const ARRAY: usize = 4 * ITEM;
    if json.len() <= MAX_PARSED_BYTES / OBJECT {
        return Ok(());
    }
    let (mut parsed, mut in_text, mut escaped) = (0, false, false);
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
    require(parsed <= MAX_PARSED_BYTES, "its header has too many items")
}
