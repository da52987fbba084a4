//! The calling convention of our SQL functions.

use std::cell::Cell;

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;
use pgrx::pg_sys::Oid;
use serde_json::Value;

use super::support::Simplification;
use crate::pg::base::{error_boundary, text, varlena};

/// Exports a `fn(&Call) -> Result<Reply>` as a PostgreSQL function, with its `pg_finfo_` record.
macro_rules! export {
    ($($name:ident => $function:path),* $(,)?) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn function(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                // SAFETY: PostgreSQL passes the call's arguments.
                unsafe { $crate::pg::fmgr::call::dispatch(info, $function) }
            }
        };
    )*};
}
pub(crate) use export;

thread_local! {
    static TABLES_GIVEN: Cell<u64> = const { Cell::new(0) };
}

/// How often one of our functions has returned rows. It tells a statement that only asks monom something.
pub fn tables_given() -> u64 {
    TABLES_GIVEN.get()
}

/// The arguments of a call. The accessors must match the types that the SQL script declares.
pub struct Call(pg_sys::FunctionCallInfo);

pub enum Reply {
    Nothing,
    Boolean(bool),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
    /// Objects whose fields are named as the result's columns; a missing field is NULL.
    Rows(Vec<Value>),
    /// From a support function: the call is to be replaced with NULL.
    SimplifiedToNull(Simplification),
}

impl Call {
    fn argument(&self, at: usize) -> Option<pg_sys::Datum> {
        // SAFETY: there are `nargs` arguments.
        let arguments = unsafe { (*self.0).args.as_slice((*self.0).nargs as usize) };
        arguments
            .get(at)
            .filter(|argument| !argument.isnull)
            .map(|argument| argument.value)
    }

    /// The first argument, a regclass.
    pub fn relation(&self) -> Result<Oid> {
        let oid = self
            .argument(0)
            .map(|value| Oid::from_u32(value.value() as u32));
        oid.ok_or_else(|| {
            Error::new(Cause::BadInput, "the relation must not be NULL").hint("Name a table.")
        })
    }

    pub fn boolean(&self, at: usize) -> Option<bool> {
        self.argument(at).map(|value| value.value() != 0)
    }

    pub fn integer(&self, at: usize) -> Option<i64> {
        self.argument(at)
            .map(|value| i64::from(value.value() as i32))
    }

    pub fn float(&self, at: usize) -> Option<f64> {
        self.argument(at)
            .map(|value| f64::from_bits(value.value() as u64))
    }

    pub fn bytes(&self, at: usize) -> Option<&[u8]> {
        // SAFETY: a bytea argument lives as long as the call.
        self.argument(at)
            .map(|value| unsafe { varlena::bytes(value) })
    }

    pub fn text(&self, at: usize) -> Option<String> {
        self.argument(at).map(Self::text_of)
    }

    fn text_of(value: pg_sys::Datum) -> String {
        // SAFETY: the value is a text.
        unsafe {
            text::from_server_pointer(pg_sys::text_to_cstring(value.cast_mut_ptr()))
                .unwrap_or_default()
        }
    }

    pub fn texts(&self, at: usize, name: &str) -> Result<Option<Vec<String>>> {
        let Some(array) = self.argument(at) else {
            return Ok(None);
        };
        // SAFETY: the argument is a text[].
        let elements = unsafe { varlena::array(array) }.elements;
        let texts: Option<Vec<_>> = elements
            .into_iter()
            .map(|element| element.map(Self::text_of))
            .collect();
        texts.map(Some).ok_or_else(|| {
            Error::new(Cause::BadInput, format!("\"{name}\" must not hold a NULL"))
                .hint("Leave the NULL out.")
        })
    }

    /// The elements of a smallint[] or a bigint[] that are not NULL.
    pub fn integers(&self, at: usize) -> Vec<i64> {
        // SAFETY: the argument is an array.
        let array = self
            .argument(at)
            .map(|array| unsafe { varlena::array(array) });
        let elements = array.into_iter().flat_map(|array| array.elements).flatten();
        elements.map(|element| element.value() as i64).collect()
    }

    /// What the planner asks of a support function, if it is to simplify a call.
    pub fn simplification(&self) -> Option<Simplification> {
        // SAFETY: only the planner can pass an argument of type internal.
        unsafe { Simplification::from_request(self.argument(0)?) }
    }

    fn reply(&self, reply: Reply) -> pg_sys::Datum {
        match reply {
            Reply::Nothing => pg_sys::Datum::from(0),
            Reply::Boolean(value) => value.into(),
            Reply::Float(value) => value.to_bits().into(),
            Reply::Text(value) => varlena::new(text::to_server(&value).as_bytes()),
            Reply::Bytes(bytes) => varlena::new(&bytes),
            Reply::Rows(rows) => {
                TABLES_GIVEN.set(TABLES_GIVEN.get() + 1);
                self.store_rows(&rows);
                pg_sys::Datum::from(0)
            }
            Reply::SimplifiedToNull(request) => request.null(),
        }
    }

    fn store_rows(&self, rows: &[Value]) {
        // SAFETY: the script declares a set of rows, for which the call sets up the store.
        unsafe {
            pg_sys::InitMaterializedSRF(self.0, 0);
            let result = &*(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let inputs = pg_sys::TupleDescGetAttInMetadata(result.setDesc);
            let name = |number| {
                text::from_server_pointer(pg_sys::SPI_fname(result.setDesc, number))
                    .unwrap_or_default()
            };
            let names: Vec<_> = (1..=(*result.setDesc).natts).map(name).collect();
            for row in rows {
                let field = |name: &String| {
                    literal(&row[name])
                        .as_deref()
                        .map_or(std::ptr::null_mut(), text::palloc_server_string)
                };
                let mut fields: Vec<_> = names.iter().map(field).collect();
                let tuple = pg_sys::BuildTupleFromCStrings(inputs, fields.as_mut_ptr());
                pg_sys::tuplestore_puttuple(result.setResult, tuple);
            }
        }
    }
}

/// The text that a column's type reads: arrays as PostgreSQL writes them, objects as JSON.
fn literal(value: &Value) -> Option<String> {
    let quoted = |item: &Value| match literal(item) {
        Some(text) => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
        None => "NULL".to_owned(),
    };
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        Value::Array(items) => Some(format!(
            "{{{}}}",
            items.iter().map(quoted).collect::<Vec<_>>().join(",")
        )),
        other => Some(other.to_string()),
    }
}

/// # Safety
/// `info` must be that of a call from PostgreSQL, with no Rust frame above that needs dropping.
pub unsafe fn dispatch(
    info: pg_sys::FunctionCallInfo,
    function: fn(&Call) -> Result<Reply>,
) -> pg_sys::Datum {
    let call = Call(info);
    // SAFETY: the caller's promise.
    unsafe {
        error_boundary::in_command(|| {
            call.reply(function(&call).unwrap_or_else(|error| error_boundary::raise(error)))
        })
    }
}
