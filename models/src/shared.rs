//! Read-only arrays that point into a model file's bytes, so that backends can share one copy.

use std::marker::PhantomData;
use std::ops::{Deref, Range};

use bytemuck::Pod;
use bytes::Bytes;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shared<T> {
    bytes: Bytes,
    element: PhantomData<T>,
}

/// Lets [`Bytes`] own a vector of any element type.
struct Owner<T> {
    values: Vec<T>,
}

impl<T: Pod> AsRef<[u8]> for Owner<T> {
    fn as_ref(&self) -> &[u8] {
        bytemuck::cast_slice(&self.values)
    }
}

impl<T: Pod + Send> Shared<T> {
    /// Views the bytes as an array, and copies them only if they are misaligned.
    pub fn new(bytes: Bytes) -> Self {
        match bytemuck::try_cast_slice::<u8, T>(&bytes) {
            Ok(_) => Self {
                bytes,
                element: PhantomData,
            },
            Err(_) => bytemuck::pod_collect_to_vec::<u8, T>(&bytes).into(),
        }
    }

    /// Returns a subarray that shares this one's memory, or `None` if the range is out of bounds.
    pub(crate) fn slice(&self, elements: Range<usize>) -> Option<Self> {
        let slice = bytemuck::cast_slice(self.get(elements)?);
        Some(Self {
            bytes: self.bytes.slice_ref(slice),
            element: PhantomData,
        })
    }
}

impl<T: Pod + Send> FromIterator<T> for Shared<T> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        Vec::from_iter(values).into()
    }
}

impl<T: Pod + Send> From<Vec<T>> for Shared<T> {
    fn from(values: Vec<T>) -> Self {
        Self {
            bytes: Bytes::from_owner(Owner { values }),
            element: PhantomData,
        }
    }
}

impl<T: Pod> Deref for Shared<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // Only an empty array can be out of alignment.
        bytemuck::try_cast_slice(&self.bytes).unwrap_or(&[])
    }
}
