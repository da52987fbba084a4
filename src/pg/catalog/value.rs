//! Values of any type, and comparing them.

use std::cmp::Ordering;
use std::hash::BuildHasher;

use pgrx::pg_sys;
use pgrx::pg_sys::{Datum, Oid};
use rustc_hash::FxBuildHasher;

use super::types::base_type;
use crate::pg::base::{text, varlena};

/// A value that is not NULL. It points into memory that its maker keeps, such as the plan's.
#[derive(Clone, Copy)]
pub struct Value {
    pub(in crate::pg) datum: Datum,
    /// Never a domain.
    pub kind: Oid,
}

pub fn is_text(kind: Oid) -> bool {
    matches!(
        kind,
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID
    )
}

impl Value {
    pub fn truth() -> Self {
        Self {
            datum: true.into(),
            kind: pg_sys::BOOLOID,
        }
    }

    /// In the current memory context.
    pub fn text(text: &str) -> Self {
        Self {
            datum: varlena::new(text::to_server(text).as_bytes()),
            kind: pg_sys::TEXTOID,
        }
    }

    /// `None` unless it is a finite date.
    pub fn next_day(self) -> Option<Self> {
        let day = self.datum.value() as i32;
        (self.kind == pg_sys::DATEOID && day != i32::MIN && day != i32::MAX).then(|| Self {
            datum: (day + 1).into(),
            ..self
        })
    }

    /// A hash of the bytes that it is stored as.
    pub fn fingerprint(self) -> u64 {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: the value has its type's length, or else a header that gives it or a zero at its end.
        unsafe {
            pg_sys::get_typlenbyval(self.kind, &mut length, &mut by_value);
            let start = self.datum.cast_mut_ptr::<u8>();
            FxBuildHasher.hash_one(match length {
                _ if by_value => return self.datum.value() as u64,
                0.. => std::slice::from_raw_parts(start, length as usize),
                -1 => varlena::bytes(self.datum),
                _ => std::ffi::CStr::from_ptr(start.cast()).to_bytes(),
            })
        }
    }

    pub fn as_bool(self) -> bool {
        self.datum.value() != 0
    }

    /// Those of a text, varchar or char.
    pub fn text_bytes(&self) -> Option<&[u8]> {
        // SAFETY: these types have variable length.
        is_text(self.kind).then(|| unsafe { varlena::bytes(self.datum) })
    }

    /// Its elements, if it is an array of at most `most`. `None` among them is NULL.
    pub fn elements(self, most: usize) -> Option<Vec<Option<Self>>> {
        // SAFETY: only arrays have an element type.
        let array = unsafe {
            (pg_sys::get_base_element_type(self.kind) != Oid::INVALID)
                .then(|| varlena::array(self.datum))?
        };
        let kind = base_type(array.element_type);
        let typed = |datum: Option<Datum>| {
            Some(Self {
                datum: datum?,
                kind,
            })
        };
        (array.elements.len() <= most).then(|| array.elements.into_iter().map(typed).collect())
    }
}

/// A btree comparison function, bound to a collation, for the length of one plan.
pub struct Comparator {
    function: pg_sys::FmgrInfo,
    collation: Oid,
}

impl Comparator {
    /// `function` must be a btree support function for the types that will be compared.
    pub fn new(function: Oid, collation: Oid) -> Self {
        let mut comparator = Self {
            function: pg_sys::FmgrInfo::default(),
            collation,
        };
        // SAFETY: fills in the struct.
        unsafe { pg_sys::fmgr_info(function, &mut comparator.function) };
        comparator
    }

    pub fn compare(&mut self, left: Value, right: Value) -> Ordering {
        // SAFETY: the promise made to `new`.
        let sign = unsafe {
            pg_sys::FunctionCall2Coll(&mut self.function, self.collation, left.datum, right.datum)
        };
        (sign.value() as i32).cmp(&0)
    }
}
