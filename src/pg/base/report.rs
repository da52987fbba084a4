//! Notices, warnings and errors, in the database's encoding.

use monom_pipeline::error::{Cause, Error};
use pgrx::pg_sys::panic::ErrorReportWithLevel;
use pgrx::{PgSqlErrorCode as Code, pg_sys};

use super::text::palloc_server_string;

pub fn notice(message: &str) {
    notice_with_detail(&Error::new(Cause::Internal, message));
}

/// A notice that has a detail or a hint.
pub fn notice_with_detail(notice: &Error) {
    emit(pg_sys::NOTICE, Code::ERRCODE_SUCCESSFUL_COMPLETION, notice);
}

/// For the server's log alone.
pub fn log(message: &str) {
    emit(
        pg_sys::LOG_SERVER_ONLY,
        Code::ERRCODE_SUCCESSFUL_COMPLETION,
        &Error::new(Cause::Internal, message),
    );
}

pub fn warning(warning: &Error) {
    emit(pg_sys::WARNING, Code::ERRCODE_WARNING, warning);
}

fn emit(level: u32, code: Code, report: &Error) {
    // SAFETY: the report is complete, and below ERROR the call returns.
    unsafe { pg_sys::ThrowErrorData(data(level, code, report)) }
}

/// The error, ready to be thrown.
pub(in crate::pg) fn error_data(error: &Error) -> *mut pg_sys::ErrorData {
    let code = match error.cause {
        Cause::BadInput => Code::ERRCODE_INVALID_PARAMETER_VALUE,
        Cause::UnknownColumn => Code::ERRCODE_UNDEFINED_COLUMN,
        Cause::UnknownTable => Code::ERRCODE_UNDEFINED_TABLE,
        Cause::WrongKind => Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        Cause::InsufficientPrivilege => Code::ERRCODE_INSUFFICIENT_PRIVILEGE,
        Cause::Limit => Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        Cause::Unsupported => Code::ERRCODE_FEATURE_NOT_SUPPORTED,
        Cause::Interrupted => Code::ERRCODE_QUERY_CANCELED,
        Cause::Locked => Code::ERRCODE_LOCK_NOT_AVAILABLE,
        Cause::Internal => Code::ERRCODE_INTERNAL_ERROR,
    };
    data(pg_sys::PGERROR, code, error)
}

/// PostgreSQL's error, from the fields that pgrx keeps of it.
pub(in crate::pg) fn rebuilt(report: &ErrorReportWithLevel) -> *mut pg_sys::ErrorData {
    let error = Error {
        cause: Cause::Internal,
        message: report.message().to_owned(),
        detail: report.detail().map(str::to_owned),
        hint: report.hint().map(str::to_owned),
    };
    data(pg_sys::PGERROR, report.sql_error_code(), &error)
}

fn data(level: u32, code: Code, report: &Error) -> *mut pg_sys::ErrorData {
    let optional = |text: &Option<String>| {
        text.as_deref()
            .map_or(std::ptr::null_mut(), palloc_server_string)
    };
    let data = pg_sys::ErrorData {
        elevel: level as i32,
        sqlerrcode: code as i32,
        filename: c"monom".as_ptr(),
        funcname: c"report".as_ptr(),
        message: palloc_server_string(&report.message),
        detail: optional(&report.detail),
        hint: optional(&report.hint),
        ..Default::default()
    };
    // SAFETY: the allocation is of the right size, and aligned for any type.
    unsafe {
        let stored = pg_sys::palloc(size_of_val(&data)).cast::<pg_sys::ErrorData>();
        stored.write(data);
        stored
    }
}
