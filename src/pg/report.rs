//! Notices, warnings and errors, in the database's encoding.

use monom_pipeline::error::{Cause, Error};
use pgrx::{PgSqlErrorCode, pg_sys};

use super::text::allocated;

pub fn notice(message: &str) {
    emit(
        pg_sys::NOTICE,
        PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION,
        &Error::new(Cause::Internal, message),
    );
}

/// For the server's log alone.
pub fn log(message: &str) {
    emit(
        pg_sys::LOG,
        PgSqlErrorCode::ERRCODE_SUCCESSFUL_COMPLETION,
        &Error::new(Cause::Internal, message),
    );
}

pub fn warning(warning: &Error) {
    emit(pg_sys::WARNING, PgSqlErrorCode::ERRCODE_WARNING, warning);
}

fn emit(level: u32, code: PgSqlErrorCode, report: &Error) {
    // SAFETY: the report is complete, and below ERROR the call returns.
    unsafe { pg_sys::ThrowErrorData(data(level, code, report)) }
}

/// The error, ready to be thrown.
pub(super) fn error_data(error: &Error) -> *mut pg_sys::ErrorData {
    let code: PgSqlErrorCode = match error.cause {
        Cause::BadInput => PgSqlErrorCode::ERRCODE_INVALID_PARAMETER_VALUE,
        Cause::UnknownColumn => PgSqlErrorCode::ERRCODE_UNDEFINED_COLUMN,
        Cause::UnknownTable => PgSqlErrorCode::ERRCODE_UNDEFINED_TABLE,
        Cause::WrongKind => PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        Cause::NotOwner => PgSqlErrorCode::ERRCODE_INSUFFICIENT_PRIVILEGE,
        Cause::Limit => PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        Cause::Unsupported => PgSqlErrorCode::ERRCODE_FEATURE_NOT_SUPPORTED,
        Cause::Interrupted => PgSqlErrorCode::ERRCODE_QUERY_CANCELED,
        Cause::Internal => PgSqlErrorCode::ERRCODE_INTERNAL_ERROR,
    };
    data(pg_sys::PGERROR, code, error)
}

fn data(level: u32, code: PgSqlErrorCode, report: &Error) -> *mut pg_sys::ErrorData {
    let optional = |text: &Option<String>| text.as_deref().map_or(std::ptr::null_mut(), allocated);
    let data: pg_sys::ErrorData = pg_sys::ErrorData {
        elevel: level as i32,
        sqlerrcode: code as i32,
        filename: c"monom".as_ptr(),
        funcname: c"report".as_ptr(),
        message: allocated(&report.message),
        detail: optional(&report.detail),
        hint: optional(&report.hint),
        ..Default::default()
    };
    // SAFETY: the allocation is of the right size, and aligned for any type.
    unsafe {
        let stored: *mut pg_sys::ErrorData = pg_sys::palloc(size_of::<pg_sys::ErrorData>()).cast();
        stored.write(data);
        stored
    }
}
