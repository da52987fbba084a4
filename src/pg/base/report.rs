//! Notices, warnings and errors, as `ereport` would make them, in the database's encoding.

use monom_pipeline::error::{Cause, Error};
use pgrx::PgSqlErrorCode::{self, *};
use pgrx::pg_sys::panic::ErrorReportWithLevel;
use pgrx::pg_sys::{self, ErrorData, LOG_SERVER_ONLY, NOTICE, PGERROR, WARNING};

use super::text::palloc_server_string;

pub fn notice(message: &str) {
    notice_with_detail(&Error::new(Cause::Internal, message));
}

/// Sends a notice with the message, detail and hint of `notice`.
pub fn notice_with_detail(notice: &Error) {
    emit(NOTICE, ERRCODE_SUCCESSFUL_COMPLETION, notice);
}

/// Writes to the server's log, and never to the client.
pub fn log(message: &str) {
    let text = Error::new(Cause::Internal, message);
    emit(LOG_SERVER_ONLY, ERRCODE_SUCCESSFUL_COMPLETION, &text);
}

pub fn warning(warning: &Error) {
    emit(WARNING, ERRCODE_WARNING, warning);
}

fn emit(level: u32, code: PgSqlErrorCode, text: &Error) {
    // SAFETY: the data is complete, and below ERROR the call returns.
    unsafe { pg_sys::ThrowErrorData(&mut error_data(level, code, text)) }
}

/// Converts one of our errors for `ThrowErrorData`, with the SQLSTATE of its cause.
pub(super) fn from_our_error(error: &Error) -> ErrorData {
    let code = match error.cause {
        Cause::BadInput => ERRCODE_INVALID_PARAMETER_VALUE,
        Cause::UnknownColumn => ERRCODE_UNDEFINED_COLUMN,
        Cause::UnknownTable => ERRCODE_UNDEFINED_TABLE,
        Cause::WrongKind => ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
        Cause::InsufficientPrivilege => ERRCODE_INSUFFICIENT_PRIVILEGE,
        Cause::Limit => ERRCODE_PROGRAM_LIMIT_EXCEEDED,
        Cause::Unsupported => ERRCODE_FEATURE_NOT_SUPPORTED,
        Cause::Interrupted => ERRCODE_QUERY_CANCELED,
        Cause::Locked => ERRCODE_LOCK_NOT_AVAILABLE,
        Cause::Internal => ERRCODE_INTERNAL_ERROR,
    };
    error_data(PGERROR, code, error)
}

/// Rebuilds a PostgreSQL error for `ThrowErrorData`, from the few fields that pgrx keeps.
pub(super) fn from_pgrx(report: &ErrorReportWithLevel) -> ErrorData {
    let mut text = Error::new(Cause::Internal, report.message());
    text.detail = report.detail().map(str::to_owned);
    text.hint = report.hint().map(str::to_owned);
    error_data(PGERROR, report.sql_error_code(), &text)
}

/// Fills in an `ErrorData`, whose strings are allocated in the current memory context.
fn error_data(level: u32, code: PgSqlErrorCode, text: &Error) -> ErrorData {
    let optional = |text: Option<&str>| text.map_or(std::ptr::null_mut(), palloc_server_string);
    ErrorData {
        elevel: level as i32,
        sqlerrcode: code as i32,
        filename: c"monom".as_ptr(),
        funcname: c"report".as_ptr(),
        message: palloc_server_string(&text.message),
        detail: optional(text.detail.as_deref()),
        hint: optional(text.hint.as_deref()),
        ..Default::default()
    }
}
