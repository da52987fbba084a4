//! A value of any type.

use std::borrow::Cow;
use std::ffi::CStr;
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

pub fn is_text(type_oid: Oid) -> bool {
    [pg_sys::TEXTOID, pg_sys::VARCHAROID, pg_sys::BPCHAROID].contains(&type_oid)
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

    /// Returns the next day, if this is a finite date.
    pub fn next_day(self) -> Option<Self> {
        let day = self.datum.value() as i32;
        (self.type_oid == pg_sys::DATEOID && day != i32::MIN && day != i32::MAX).then(|| Self {
            datum: (day + 1).into(),
            ..self
        })
    }

    /// Hashes the bytes of the value, after detoasting it and without its header.
    pub fn fingerprint(self) -> u64 {
        let (mut typlen, mut by_value) = (0, false);
        // SAFETY: `typlen` says whether the datum has a fixed length, or is a varlena or a C string.
        unsafe {
            pg_sys::get_typlenbyval(self.type_oid, &mut typlen, &mut by_value);
            let start = self.datum.cast_mut_ptr::<u8>();
            FxBuildHasher.hash_one(match typlen {
                _ if by_value => return self.datum.value() as u64,
                0.. => std::slice::from_raw_parts(start, typlen as usize),
                -1 => varlena::bytes(self.datum),
                _ => CStr::from_ptr(start.cast()).to_bytes(),
            })
        }
    }

    /// Prints the value with a built-in output function, into the current memory context.
    ///
    /// # Safety
    /// The function must take the value's type, and the result must not outlive that context.
    pub(in crate::pg) unsafe fn print_with(self, function: u32) -> &'a CStr {
        // SAFETY: the caller's promise.
        unsafe { CStr::from_ptr(pg_sys::OidOutputFunctionCall(function.into(), self.datum)) }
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

    /// Returns the number, if this is an `integer`.
    pub fn as_integer(self) -> Option<i32> {
        (self.type_oid == pg_sys::INT4OID).then(|| self.datum.value() as i32)
    }

    /// Returns the OID, if this is a `regconfig`.
    pub fn as_text_search_configuration(self) -> Option<Oid> {
        (self.type_oid == pg_sys::REGCONFIGOID).then(|| Oid::from_u32(self.datum.value() as u32))
    }
}
