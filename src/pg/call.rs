//! The calling convention of our SQL functions.

use std::ffi::CStr;

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;
use serde_json::Value;

use super::{Oid, datum, report, text};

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
                unsafe { $crate::pg::call::dispatch(info, $function) }
            }
        };
    )*};
}
pub(crate) use export;

/// The arguments of a call. The accessors must match the types that the SQL script declares.
pub struct Call(pg_sys::FunctionCallInfo);

pub enum Reply {
    Nothing,
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
    /// Objects whose fields are named as the result's columns; a missing field is NULL.
    Rows(Vec<Value>),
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
        let oid: Option<Oid> = self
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
            .map(|value| unsafe { datum::bytes(value) })
    }

    pub fn text(&self, at: usize) -> Option<String> {
        self.argument(at).map(Self::text_of)
    }

    fn text_of(value: pg_sys::Datum) -> String {
        // SAFETY: the value is a text.
        unsafe { text::owned(pg_sys::text_to_cstring(value.cast_mut_ptr())).unwrap_or_default() }
    }

    pub fn texts(&self, at: usize, name: &str) -> Result<Option<Vec<String>>> {
        let Some(array) = self.argument(at) else {
            return Ok(None);
        };
        // SAFETY: the argument is a text[].
        let texts: Option<Vec<String>> = unsafe { datum::elements(array) }
            .1
            .into_iter()
            .map(|own| own.map(Self::text_of))
            .collect();
        texts.map(Some).ok_or_else(|| {
            Error::new(Cause::BadInput, format!("\"{name}\" must not hold a NULL"))
                .hint("Leave the NULL out.")
        })
    }

    fn reply(&self, reply: Reply) -> pg_sys::Datum {
        match reply {
            Reply::Nothing => pg_sys::Datum::from(0),
            Reply::Float(value) => pg_sys::Datum::from(value.to_bits()),
            Reply::Text(value) => datum::varlena(text::to_server(&value).as_bytes()),
            Reply::Bytes(bytes) => datum::varlena(&bytes),
            Reply::Rows(rows) => {
                // SAFETY: the script declares a set of rows, for which the call sets up the store.
                unsafe {
                    pg_sys::InitMaterializedSRF(self.0, 0);
                    let result: &pg_sys::ReturnSetInfo = &*(*self.0).resultinfo.cast();
                    let inputs: *mut pg_sys::AttInMetadata =
                        pg_sys::TupleDescGetAttInMetadata(result.setDesc);
                    let names: Vec<String> = (1..=(*result.setDesc).natts)
                        .map(|number| {
                            CStr::from_ptr(pg_sys::SPI_fname(result.setDesc, number))
                                .to_string_lossy()
                                .into_owned()
                        })
                        .collect();
                    for row in rows {
                        let field = |name: &String| {
                            literal(&row[name])
                                .map_or(std::ptr::null_mut(), |own| text::allocated(&own))
                        };
                        let mut fields: Vec<_> = names.iter().map(field).collect();
                        pg_sys::tuplestore_puttuple(
                            result.setResult,
                            pg_sys::BuildTupleFromCStrings(inputs, fields.as_mut_ptr()),
                        );
                    }
                }
                pg_sys::Datum::from(0)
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
    // SAFETY: the error is thrown outside the guard, which would mangle text that is not UTF-8,
    // and when nothing is left to drop.
    unsafe {
        let outcome = pg_sys::panic::pgrx_extern_c_guard(|| {
            let call: Call = Call(info);
            function(&call)
                .map(|reply| call.reply(reply))
                .map_err(|error| report::error_data(&error))
        });
        outcome.unwrap_or_else(|error| {
            super::unbound::ThrowErrorData(error);
            pg_sys::Datum::from(0)
        })
    }
}
