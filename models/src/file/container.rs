//! The safetensors container: named tensors and a manifest, written and read back.

use std::collections::{BTreeMap, HashMap};

use bytemuck::Pod;
use bytes::Bytes;
use safetensors::tensor::{Metadata, TensorView};
use safetensors::{Dtype, SafeTensors};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::damage::Damage;
use super::envelope::{self, Envelope, KEY, LENGTH_BYTES, VERSION};
use crate::network::{Array, Weights};
use crate::shared::Shared;
use crate::{Invalid, limits, require};

#[cfg(target_endian = "big")]
compile_error!("model files are little-endian, and are read without swapping bytes");

/// The longest header that is read.
const HEADER_BYTES: u64 = 16 << 20;
/// What a header may take once parsed. One that is full of epochs stays below this.
const PARSED_BYTES: usize = 192 << 20;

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

    /// One array for each column, end to end. A header with fewer tensors is smaller and quicker to read.
    pub fn put_each<'a, T: Element>(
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

    /// The whole file, sealed.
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

/// Whether these very bytes have been read and found sound before.
#[derive(Clone, Copy, PartialEq)]
pub enum Checked {
    Never,
    /// The checks that would read every page are then left out.
    Before,
}

/// The tensors of a file whose version and checksum are sound.
pub struct Reader {
    index: Metadata,
    data: Bytes,
    pub checked: Checked,
}

impl Reader {
    /// Gives the manifest too. Nothing large is parsed before its size is known to be bearable.
    pub fn open<M: DeserializeOwned>(bytes: &Bytes, checked: Checked) -> Result<(Self, M), Damage> {
        if checked == Checked::Never {
            check_envelope(bytes)?;
        }
        let header_length = header_length(bytes);
        require(header_length <= HEADER_BYTES, "its header is too large")?;
        check_items(header(bytes, header_length).unwrap_or_default())?;
        let (header_length, index) =
            SafeTensors::read_metadata(bytes).map_err(|error| Invalid(error.to_string()))?;
        let manifest = parse_manifest(&index)?;
        let data = bytes.slice(LENGTH_BYTES + header_length..);
        Ok((
            Self {
                index,
                data,
                checked,
            },
            manifest,
        ))
    }

    pub fn has(&self, name: &str) -> bool {
        self.index.info(name).is_some()
    }

    /// A copy of a tensor's values.
    pub fn get<T: Element>(&self, name: &str) -> Result<Vec<T>, Invalid> {
        self.shared(name).map(|values| values.to_vec())
    }

    /// A tensor's values, left in the file's memory. One of another type counts as missing.
    pub fn shared<T: Element>(&self, name: &str) -> Result<Shared<T>, Invalid> {
        let info = self.index.info(name).filter(|info| info.dtype == T::TYPE);
        let offsets = info.map(|info| info.data_offsets);
        let bytes = offsets.and_then(|(start, end)| self.data.get(start..end));
        let bytes = bytes.ok_or_else(|| Invalid(format!("the tensor {name} is missing")))?;
        Ok(Shared::new(self.data.slice_ref(bytes)))
    }

    /// What [`Writer::put_each`] was given as `<prefix>.<part>`, for this many columns.
    pub fn each<T: Element>(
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
        let (values, ends) = (
            self.shared(&name)?,
            self.shared::<u32>(&format!("{name}.ends"))?,
        );
        let mut start = 0;
        let array =
            |&end: &u32| values.part(std::mem::replace(&mut start, end as usize)..end as usize);
        let arrays = (ends.len() == columns).then(|| ends.iter().map(array).collect());
        arrays
            .flatten()
            .ok_or_else(|| Invalid(format!("the tensor {name} does not match the columns")))
    }

    /// Every tensor under the prefix, named by the rest of its name.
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

/// Passes a model file of a version that we read, unchanged since it was written.
fn check_envelope(bytes: &[u8]) -> Result<(), Damage> {
    if bytes.len() > limits::FILE_BYTES {
        return Err(Damage::Oversized(bytes.len()));
    }
    match Envelope::of(bytes) {
        None if envelope::is_cut_short(bytes) => Err(Damage::Truncated),
        None => Err(Damage::NotAModel),
        Some(envelope) if !envelope.fits(bytes) => Err(Damage::Truncated),
        Some(envelope) if envelope.version > VERSION => Err(Damage::Newer(envelope.version)),
        Some(envelope) if envelope.is_sealed(bytes) => Ok(()),
        Some(_) if is_short(bytes) => Err(Damage::Truncated),
        Some(_) => Err(Damage::Altered),
    }
}

fn header_length(bytes: &[u8]) -> u64 {
    bytes
        .first_chunk()
        .map_or(0, |length| u64::from_le_bytes(*length))
}

/// `None` if the file ends before its header does.
fn header(bytes: &[u8], length: u64) -> Option<&[u8]> {
    bytes.get(LENGTH_BYTES..LENGTH_BYTES + length as usize)
}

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
    check_items(manifest.as_bytes())?;
    serde_json::from_str(manifest).map_err(|error| Invalid(error.to_string()))
}

/// Whether the file ends before its header says that it should.
fn is_short(bytes: &[u8]) -> bool {
    let header_length = header_length(bytes);
    if header_length > HEADER_BYTES {
        return false;
    }
    let Some(header) = header(bytes, header_length) else {
        return true;
    };
    let data_length = bytes.len() - LENGTH_BYTES - header.len();
    check_items(header).is_ok()
        && serde_json::from_slice::<Metadata>(header)
            .is_ok_and(|index| data_length < index.data_len())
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
    require(parsed <= PARSED_BYTES, "its header has too many items")
}
