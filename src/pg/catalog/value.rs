//! Values of any type, and comparing them.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::hash::BuildHasher;
use std::marker::PhantomData;

use pgrx::pg_sys;
use pgrx::pg_sys::{Datum, Oid};
use rustc_hash::FxBuildHasher;

use super::types::base_type;
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::{text, varlena};

/// A datum that is not NULL, with its type. What it points to stays allocated for `'a`.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    datum: Datum,
    type_oid: Oid,
    lifetime: PhantomData<&'a [u8]>,
}

pub fn is_text(kind: Oid) -> bool {
    matches!(
        kind,
        pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID
    )
}

impl<'a> Value<'a> {
    /// # Safety
    /// `datum` must be a value of `type_oid`, which must be no domain, and must stay allocated for `'a`.
    pub(in crate::pg) unsafe fn new(datum: Datum, type_oid: Oid) -> Self {
        Self {
            datum,
            type_oid,
            lifetime: PhantomData,
        }
    }

    pub fn bool_true() -> Self {
        // SAFETY: a boolean is passed by value.
        unsafe { Self::new(true.into(), pg_sys::BOOLOID) }
    }

    pub fn text(text: &str, memory: MemoryContext<'a>) -> Self {
        let datum = memory.enter(|| varlena::new(text::to_server(text).as_bytes()));
        // SAFETY: the datum is a text in `memory`.
        unsafe { Self::new(datum, pg_sys::TEXTOID) }
    }

    pub(in crate::pg) fn datum(self) -> Datum {
        self.datum
    }

    /// Returns the value's type, which is never a domain.
    pub fn type_oid(self) -> Oid {
        self.type_oid
    }

    /// `None` unless it is a finite date.
    pub fn next_day(self) -> Option<Self> {
        let day = self.datum.value() as i32;
        (self.type_oid == pg_sys::DATEOID && day != i32::MIN && day != i32::MAX).then(|| Self {
            datum: (day + 1).into(),
            ..self
        })
    }

    /// A hash of the bytes that it is stored as.
    pub fn fingerprint(self) -> u64 {
        let (mut length, mut by_value) = (0, false);
        // SAFETY: the value has its type's length, or else a header that gives it or a zero at its end.
        unsafe {
            pg_sys::get_typlenbyval(self.type_oid, &mut length, &mut by_value);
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

    /// Returns the characters of a text, varchar or char, in the database's encoding.
    pub fn text_bytes(self) -> Option<Cow<'a, [u8]>> {
        // SAFETY: these types have variable length, and the value lives for `'a`.
        is_text(self.type_oid).then(|| unsafe { varlena::detoasted(self.datum) })
    }

    /// Returns the elements of an array that has at most `max`; a `None` among them is NULL. If the array has to be
    /// detoasted, the copy goes into `memory`.
    pub fn elements(self, max: usize, memory: MemoryContext<'a>) -> Option<Vec<Option<Self>>> {
        // SAFETY: the lookup takes any type.
        if unsafe { pg_sys::get_base_element_type(self.type_oid) } == Oid::INVALID {
            return None;
        }
        // SAFETY: only arrays have an element type.
        let array = memory.enter(|| unsafe { varlena::array(self.datum) });
        let type_oid = base_type(array.element_type);
        // SAFETY: each element is inside the array or its copy.
        let typed = |datum: Option<Datum>| datum.map(|datum| unsafe { Self::new(datum, type_oid) });
        (array.elements.len() <= max).then(|| array.elements.into_iter().map(typed).collect())
    }

    /// `None` unless it is an `integer`.
    pub fn as_integer(self) -> Option<i32> {
        (self.type_oid == pg_sys::INT4OID).then(|| self.datum.value() as i32)
    }

    /// `None` unless it is a `regconfig`.
    pub fn as_text_search_configuration(self) -> Option<Oid> {
        (self.type_oid == pg_sys::REGCONFIGOID).then(|| Oid::from_u32(self.datum.value() as u32))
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
