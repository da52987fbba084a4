//! The calling convention of monom's SQL functions: a [`Call`] holds the arguments, and a [`Reply`] the result.

use std::cell::Cell;

use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};
use serde_json::Value;

use super::support::Simplification;
use crate::pg::base::{MemoryContext, error_boundary, memory, text, varlena};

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
                // SAFETY: PostgreSQL is the caller, and this frame has nothing to drop.
                unsafe { $crate::pg::fmgr::call::dispatch(info, $function) }
            }
        };
    )*};
}
pub(crate) use export;

thread_local! {
    static RESULT_SETS: Cell<u64> = const { Cell::new(0) };
}

/// Counts the calls of monom's set-returning functions in this backend, to recognise statements that query monom.
pub fn result_sets_returned() -> u64 {
    RESULT_SETS.get()
}

/// The arguments of a call. An accessor must match the type that the SQL script declares for that index. It returns
/// `None` for an argument that is NULL, or that an older script does not pass.
pub struct Call<'m> {
    info: FunctionCallInfo,
    /// The memory context in which the function was called. Arguments are detoasted into it.
    memory: MemoryContext<'m>,
}

pub enum Reply {
    Nothing,
    Boolean(bool),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
    /// A set of rows, as JSON objects whose keys are the column names. A missing key is NULL.
    Rows(Vec<Value>),
    /// A support function's answer that the call is to be replaced with NULL.
    SimplifiedToNull(Simplification),
}

impl Call<'_> {
    fn argument(&self, index: usize) -> Option<Datum> {
        // SAFETY: the call has `nargs` arguments.
        let arguments = unsafe { (*self.info).args.as_slice((*self.info).nargs as usize) };
        let argument = arguments.get(index)?;
        (!argument.isnull).then_some(argument.value)
    }

    /// Returns the first argument, a regclass that must not be NULL.
    pub fn relation(&self) -> Result<Oid> {
        let message = "the relation must not be NULL";
        let error = || Error::new(Cause::BadInput, message).hint("Name a table.");
        Ok((self.argument(0).ok_or_else(error)?.value() as u32).into())
    }

    pub fn boolean(&self, index: usize) -> Option<bool> {
        Some(self.argument(index)?.value() != 0)
    }

    pub fn integer(&self, index: usize) -> Option<i64> {
        Some(i64::from(self.argument(index)?.value() as i32))
    }

    pub fn bigint(&self, index: usize) -> Option<i64> {
        Some(self.argument(index)?.value() as i64)
    }

    pub fn float(&self, index: usize) -> Option<f64> {
        Some(f64::from_bits(self.argument(index)?.value() as u64))
    }

    pub fn bytes(&self, index: usize) -> Option<&[u8]> {
        let value = self.argument(index)?;
        // SAFETY: the argument is a bytea. It and the context that it is detoasted into both outlive the call.
        Some(self.memory.enter(|| unsafe { varlena::bytes(value) }))
    }

    pub fn text(&self, index: usize) -> Option<String> {
        Self::read_text(self.argument(index))
    }

    fn read_text(text: Option<Datum>) -> Option<String> {
        // SAFETY: the datum is a text argument, or an element of a text[] argument.
        unsafe { text::from_server_pointer(pg_sys::text_to_cstring(text?.cast_mut_ptr())) }
    }

    fn elements(&self, index: usize) -> Option<impl Iterator<Item = Option<Datum>>> {
        // SAFETY: the script declares this argument as an array.
        let array = unsafe { varlena::array(self.argument(index)?) };
        Some(array.elements.into_iter())
    }

    /// Returns a text[] argument. A NULL element is an error, which calls the argument `name`.
    pub fn texts(&self, index: usize, name: &str) -> Result<Option<Vec<String>>> {
        let error = || Error::new(Cause::BadInput, format!("\"{name}\" must not hold a NULL"));
        let text = |item| Self::read_text(item).ok_or_else(|| error().hint("Leave the NULL out."));
        let elements = self.elements(index);
        elements.map(|items| items.map(text).collect()).transpose()
    }

    /// Returns the non-NULL elements of a smallint[] or bigint[] argument.
    pub fn integers(&self, index: usize) -> Vec<i64> {
        let elements = self.elements(index).into_iter().flatten().flatten();
        elements.map(|element| element.value() as i64).collect()
    }

    /// Returns the planner's request to a support function, if it is a request to simplify a call.
    pub fn simplification(&self) -> Option<Simplification> {
        // SAFETY: only the planner can pass an argument of type internal.
        unsafe { Simplification::from_request(self.argument(0)?) }
    }

    fn reply(&self, reply: Reply) -> Datum {
        match reply {
            Reply::Nothing => Datum::null(),
            Reply::Boolean(value) => value.into(),
            Reply::Float(value) => value.to_bits().into(),
            Reply::Text(value) => varlena::new(text::to_server(&value).as_bytes()),
            Reply::Bytes(bytes) => varlena::new(&bytes),
            Reply::Rows(rows) => self.materialise(&rows),
            Reply::SimplifiedToNull(request) => request.null_const(),
        }
    }

    /// Returns `rows` through the call's tuplestore, parsing each field with its column's input function.
    fn materialise(&self, rows: &[Value]) -> Datum {
        RESULT_SETS.set(RESULT_SETS.get() + 1);
        // SAFETY: `InitMaterializedSRF` sets up the result or raises an error. Each tuple gets one field per column.
        unsafe {
            pg_sys::InitMaterializedSRF(self.info, 0);
            let result = &*(*self.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            let inputs = pg_sys::TupleDescGetAttInMetadata(result.setDesc);
            let names: Vec<_> = (1..=(*result.setDesc).natts)
                .map(|attnum| text::from_server_pointer(pg_sys::SPI_fname(result.setDesc, attnum)))
                .map(Option::unwrap_or_default)
                .collect();
            for row in rows {
                let field = |name| literal(&row[name]).map(|it| text::palloc_server_string(&it));
                let fields = names.iter().map(field).map(Option::unwrap_or_default);
                let mut fields: Vec<_> = fields.collect();
                let tuple = pg_sys::BuildTupleFromCStrings(inputs, fields.as_mut_ptr());
                pg_sys::tuplestore_puttuple(result.setResult, tuple);
            }
        }
        Datum::null()
    }
}

/// Prints a value for a type's input function: an array in PostgreSQL's syntax, an object as JSON, null as `None`.
fn literal(value: &Value) -> Option<String> {
    let quoted = |item: &Value| match literal(item) {
        Some(text) => format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")),
        None => "NULL".to_owned(),
    };
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        Value::Array(items) => {
            let items: Vec<_> = items.iter().map(quoted).collect();
            Some(format!("{{{}}}", items.join(",")))
        }
        other => Some(other.to_string()),
    }
}

/// Calls `function` for PostgreSQL, and converts its reply or throws its error.
///
/// # Safety
/// `info` must come from PostgreSQL's call, and no Rust frame in between may have anything to drop.
pub unsafe fn dispatch(info: FunctionCallInfo, function: fn(&Call) -> Result<Reply>) -> Datum {
    let run = |memory: MemoryContext| {
        let call = Call { info, memory };
        call.reply(function(&call).unwrap_or_else(|error| error_boundary::raise(error)))
    };
    // SAFETY: this frame holds only pointers, and the caller answers for the outer ones.
    unsafe { error_boundary::in_command(|| memory::with_current(run)) }
}
