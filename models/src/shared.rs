//! The large arrays, which stay in the file that they were read from: copying them would take most
//! of the time that a connection needs to load a model.

use std::marker::PhantomData;
use std::ops::Deref;

use bytemuck::Pod;
use bytes::Bytes;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Shared<T> {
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
