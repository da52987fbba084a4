//! Reading a model's values from text, without running any user's code.
//!
//! An array or a composite is read as if its elements or fields had the types beneath their domains,
//! and then given its true type. The values came from the table, so they have passed the checks.

use pgrx::pg_sys;
use pgrx::pg_sys::{Datum, Oid};

use super::owned_values::OwnedValues;
use super::types;
use super::types::Structure;
use super::value::Value;
use crate::pg::base::text;

/// Raises the type's error for a text that is invalid. The type must be harmless; see
/// [`types::dependencies_if_harmless`].
pub fn parse<'a>(kind: Oid, texts: impl Iterator<Item = &'a str>) -> OwnedValues {
    let structure = types::structure(kind);
    let mut values = OwnedValues::new(kind);
    let (mut input, mut parameter, mut modifier) = (Oid::INVALID, Oid::INVALID, -1);
    let mut function = pg_sys::FmgrInfo::default();
    // SAFETY: the function is the type's own and gets a C string. A domain is stored as the type
    // beneath it, so only the header of the result differs from what the true type would give.
    unsafe {
        pg_sys::getTypeInputInfo(kind, &mut input, &mut parameter);
        pg_sys::fmgr_info(input, &mut function);
        match &structure {
            Structure::Array { element } => parameter = types::base_type(*element),
            Structure::Composite { fields, .. } => {
                (parameter, modifier) = (pg_sys::RECORDOID, record_without_domains(kind, fields));
            }
            _ => {}
        }
        for text in texts {
            let text = text::to_server(text);
            let datum = pg_sys::InputFunctionCall(
                &mut function,
                text.as_ptr().cast_mut(),
                parameter,
                modifier,
            );
            restore_type(datum, kind, &structure);
            values.push(Value::new(datum, kind));
        }
    }
    values
}

/// Registers an anonymous record type like the composite, and gives its modifier.
unsafe fn record_without_domains(composite: Oid, fields: &[Oid]) -> i32 {
    // SAFETY: the descriptor is a copy, and has these fields.
    unsafe {
        let row = pg_sys::CreateTupleDescCopy(pg_sys::lookup_rowtype_tupdesc_copy(composite, -1));
        for (number, &field) in (1..)
            .zip(fields)
            .filter(|&(_, &field)| types::base_type(field) != field)
        {
            pg_sys::TupleDescInitEntry(
                row,
                number,
                std::ptr::null(),
                types::base_type(field),
                -1,
                0,
            );
        }
        ((*row).tdtypeid, (*row).tdtypmod) = (pg_sys::RECORDOID, -1);
        (*pg_sys::BlessTupleDesc(row)).tdtypmod
    }
}

unsafe fn restore_type(datum: Datum, kind: Oid, structure: &Structure) {
    // SAFETY: the input functions of arrays and records give plain values in new memory.
    unsafe {
        match structure {
            Structure::Array { element } => {
                (*datum.cast_mut_ptr::<pg_sys::ArrayType>()).elemtype = *element
            }
            Structure::Composite { .. } => {
                let header = &mut (*datum.cast_mut_ptr::<pg_sys::HeapTupleHeaderData>())
                    .t_choice
                    .t_datum;
                (header.datum_typeid, header.datum_typmod) = (kind, -1);
            }
            _ => {}
        }
    }
}
