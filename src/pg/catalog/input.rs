//! Reading a model's values from text, without running any user's code.
//!
//! An array or a composite is read as if its elements or fields had their domains' base types, and is then given its
//! true type. That skips the domains' checks, which the values passed when they went into the table.

use std::ptr::null;

use pgrx::pg_sys;
use pgrx::pg_sys::{ArrayType, Datum, HeapTupleHeaderData, Oid};

use super::owned_values::OwnedValues;
use super::types::{Structure, base_type, structure};
use super::value::Value;
use crate::pg::base::text;

/// Reads texts as values of a type, or raises the type's error for an invalid one. The type must have passed
/// [`super::types::dependencies_if_no_user_code`].
pub fn parse<'a>(type_oid: Oid, texts: impl Iterator<Item = &'a str>) -> OwnedValues {
    let structure = structure(type_oid);
    let mut values = OwnedValues::new(type_oid);
    let (mut input_oid, mut io_param) = (Oid::INVALID, Oid::INVALID);
    let mut input = pg_sys::FmgrInfo::default();
    // SAFETY: both lookups only fill in their arguments.
    unsafe {
        pg_sys::getTypeInputInfo(type_oid, &mut input_oid, &mut io_param);
        pg_sys::fmgr_info(input_oid, &mut input);
    }
    let (io_param, typmod) = match &structure {
        Structure::Array { element } => (base_type(*element), -1),
        Structure::Composite { fields, .. } => (pg_sys::RECORDOID, base_record(type_oid, fields)),
        _ => (io_param, -1),
    };
    for text in texts {
        let text = text::to_server(text);
        // SAFETY: the function is the type's own. A domain is stored as its base type, so only the result's header
        // differs from what the true type would give.
        unsafe {
            let datum = pg_sys::InputFunctionCall(&mut input, text.as_ptr() as _, io_param, typmod);
            restore_type(datum, type_oid, &structure);
            values.push(Value::new(datum, type_oid));
        }
    }
    values
}

/// Registers an anonymous record type like the composite, but with base types for domains. Returns its typmod.
fn base_record(composite: Oid, fields: &[Oid]) -> i32 {
    // SAFETY: the descriptor is our own copy, and `TupleDescInitEntry` gets the numbers of its fields.
    unsafe {
        let desc = pg_sys::CreateTupleDescCopy(pg_sys::lookup_rowtype_tupdesc_copy(composite, -1));
        for (attnum, &field) in (1..).zip(fields) {
            if base_type(field) != field {
                pg_sys::TupleDescInitEntry(desc, attnum, null(), base_type(field), -1, 0);
            }
        }
        ((*desc).tdtypeid, (*desc).tdtypmod) = (pg_sys::RECORDOID, -1);
        (*pg_sys::BlessTupleDesc(desc)).tdtypmod
    }
}

/// Writes the true type into the header of an array or a composite.
///
/// # Safety
/// `datum` must have just been returned by the input function of a type with this structure.
unsafe fn restore_type(datum: Datum, type_oid: Oid, structure: &Structure) {
    // SAFETY: `array_in` and `record_in` return untoasted values in new memory.
    unsafe {
        if let Structure::Array { element } = structure {
            (*datum.cast_mut_ptr::<ArrayType>()).elemtype = *element;
        } else if let Structure::Composite { .. } = structure {
            let header = datum.cast_mut_ptr::<HeapTupleHeaderData>();
            (*header).t_choice.t_datum.datum_typeid = type_oid;
            (*header).t_choice.t_datum.datum_typmod = -1;
        }
    }
}
