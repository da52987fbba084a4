//! A model's arrays, which stay in the file that they were read from, so that connections can share them.

use std::marker::PhantomData;
use std::ops::{Deref, Range};

use bytemuck::Pod;
use bytes::Bytes;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shared<T> {
    bytes: Bytes,
    element: PhantomData<T>,
}

/// Lends a vector's memory to [`Bytes`].
struct Owner<T> {
    values: Vec<T>,
}

impl<T: Pod> AsRef<[u8]> for Owner<T> {
    fn as_ref(&self) -> &[u8] {
        bytemuck::cast_slice(&self.values)
    }
}

impl<T: Pod + Send> Shared<T> {
    /// Copies the bytes only if they are not aligned.
    pub fn new(bytes: Bytes) -> Self {
        match bytemuck::try_cast_slice::<u8, T>(&bytes) {
            Ok(_) => Self {
                bytes,
                element: PhantomData,
            },
            Err(_) => bytemuck::pod_collect_to_vec::<u8, T>(&bytes).into(),
        }
    }

    /// `None` if there are no such elements.
    pub(crate) fn part(&self, elements: Range<usize>) -> Option<Self> {
        let part = bytemuck::cast_slice(self.get(elements)?);
        Some(Self {
            bytes: self.bytes.slice_ref(part),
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
