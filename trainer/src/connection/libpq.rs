//! Safe wrappers for the few libpq calls that the command needs. They pass text as bytes, in any encoding.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::marker::PhantomData;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::{io, ptr, slice};

use pq_sys as pq;

const BINARY_FORMAT: c_int = 1;
const TEXT_FORMAT: c_int = 0;

/// Returns libpq's version, such as 160004 for 16.4.
pub fn version() -> i32 {
    // SAFETY: `PQlibVersion` takes no arguments and returns a constant.
    unsafe { pq::PQlibVersion() }
}

/// The fields of an error or a notice. `sqlstate` is `None` if libpq raised it and not the server.
#[derive(Default)]
pub struct Diagnostic {
    pub severity: Option<Vec<u8>>,
    pub sqlstate: Option<Vec<u8>>,
    pub message: Vec<u8>,
    pub detail: Option<Vec<u8>>,
    pub hint: Option<Vec<u8>>,
}

type NoticeHandler = Box<dyn Fn(Diagnostic) + Send>;

/// An owned `PGconn`, open or failed. `raw` is null if allocation failed, which libpq treats as a failed connection.
pub struct Connection {
    raw: *mut pq::PGconn,
    /// The notice handler, boxed twice so that libpq can hold a thin pointer to it at a stable address.
    on_notice: Option<Box<NoticeHandler>>,
}

// SAFETY: any one thread at a time may use a `PGconn`, and this type is not `Sync`.
unsafe impl Send for Connection {}

impl Connection {
    /// Connects with `PQconnectdbParams`. `dbname` may be a connection string, which later parameters override. Empty
    /// values are ignored. Panics if a parameter holds a zero byte.
    pub fn open(parameters: &[(&str, &str)]) -> Self {
        let c_string = |text: &str| CString::new(text).expect("parameters come from C strings");
        let (names, values): (Vec<CString>, Vec<CString>) = parameters
            .iter()
            .map(|(name, value)| (c_string(name), c_string(value)))
            .unzip();
        let array = |strings: &[CString]| -> Vec<*const c_char> {
            let pointers = strings.iter().map(|string| string.as_ptr());
            pointers.chain([ptr::null()]).collect()
        };
        Self {
            // SAFETY: both arrays are null-terminated, and point into `names` and `values`, which outlive the call.
            raw: unsafe {
                pq::PQconnectdbParams(array(&names).as_ptr(), array(&values).as_ptr(), 1)
            },
            on_notice: None,
        }
    }

    pub fn is_open(&self) -> bool {
        // SAFETY: `raw` is live until `self` is dropped, or null, for which `PQstatus` returns CONNECTION_BAD.
        unsafe { pq::PQstatus(self.raw) == pq::ConnStatusType::CONNECTION_OK }
    }

    pub fn needs_password(&self) -> bool {
        // SAFETY: `raw` is live until `self` is dropped, or null, for which the call returns false.
        unsafe { pq::PQconnectionNeedsPassword(self.raw) != 0 }
    }

    pub fn is_in_transaction(&self) -> bool {
        use pq::PGTransactionStatusType::{PQTRANS_INERROR, PQTRANS_INTRANS};
        // SAFETY: `raw` is live until `self` is dropped, or null, for which the call returns PQTRANS_UNKNOWN.
        let status = unsafe { pq::PQtransactionStatus(self.raw) };
        matches!(status, PQTRANS_INTRANS | PQTRANS_INERROR)
    }

    pub fn last_error(&self) -> String {
        // SAFETY: `raw` is live or null, and the C string is copied before another call can overwrite it.
        let message = unsafe { copy_string(pq::PQerrorMessage(self.raw)) };
        message.trim_end().to_owned()
    }

    /// Returns the host, address and port of the server that answered, out of all those listed.
    pub fn address(&self) -> [(&'static str, String); 3] {
        // SAFETY: `raw` is live or null, and each call returns null or a C string that the connection owns.
        unsafe {
            [
                ("host", copy_string(pq::PQhost(self.raw))),
                ("hostaddr", copy_string(pq::PQhostaddr(self.raw))),
                ("port", copy_string(pq::PQport(self.raw))),
            ]
        }
    }

    /// Returns each non-empty connection parameter, whether given, from a service, from the environment or a default.
    pub fn parameters(&self) -> HashMap<String, String> {
        let mut parameters = HashMap::new();
        // SAFETY: `PQconninfo` returns null or a new array that ends in an option with no keyword. The loop stops
        // there, and copies the strings before the array is freed.
        unsafe {
            let options = pq::PQconninfo(self.raw);
            let mut next = options;
            while let Some(option) = next.as_ref().filter(|option| !option.keyword.is_null()) {
                parameters.insert(copy_string(option.keyword), copy_string(option.val));
                next = next.add(1);
            }
            pq::PQconninfoFree(options);
        }
        parameters.retain(|_, value| !value.is_empty());
        parameters
    }

    pub fn on_notice(&mut self, handler: impl Fn(Diagnostic) + Send + 'static) {
        unsafe extern "C" fn receive(handler: *mut c_void, notice: *const pq::PGresult) {
            // SAFETY: libpq passes a live result, and the address of the `NoticeHandler` that the connection owns.
            unsafe { (*handler.cast::<NoticeHandler>())(diagnostic(notice)) }
        }
        let handler: &NoticeHandler = self.on_notice.insert(Box::new(Box::new(handler)));
        let address = ptr::from_ref(handler).cast_mut().cast();
        // SAFETY: the boxed handler stays at `address` until it is replaced or the connection is closed.
        unsafe { pq::PQsetNoticeReceiver(self.raw, Some(receive), address) };
    }

    /// Runs any number of statements, and returns the rows of the last.
    pub fn run_script(&self, sql: &CStr) -> Result<Rows<'_>, Diagnostic> {
        // SAFETY: `raw` is live or null, `sql` is a C string, and the caller of `PQexec` owns the result.
        unsafe { self.take_result(pq::PQexec(self.raw, sql.as_ptr())) }
    }

    /// Runs one statement, with its parameters in binary form. The server rejects a string with several.
    pub fn run(&self, sql: &CStr, parameters: &[&[u8]]) -> Result<Rows<'_>, Diagnostic> {
        let values: Vec<*const c_char> = parameters
            .iter()
            .map(|bytes| bytes.as_ptr().cast())
            .collect();
        let lengths = parameters.iter().map(|bytes| c_int::try_from(bytes.len()));
        let lengths: Vec<c_int> = lengths.collect::<Result<_, _>>().map_err(|_| Diagnostic {
            message: b"a value of 2 GB or more cannot be sent to the server".to_vec(),
            ..Diagnostic::default()
        })?;
        let formats = vec![BINARY_FORMAT; values.len()];
        // SAFETY: each of the three arrays has an entry for every parameter and outlives the call, and the caller of
        // `PQexecParams` owns the result.
        unsafe {
            self.take_result(pq::PQexecParams(
                self.raw,
                sql.as_ptr(),
                values.len() as c_int,
                ptr::null(),
                values.as_ptr(),
                lengths.as_ptr(),
                formats.as_ptr(),
                TEXT_FORMAT,
            ))
        }
    }

    /// Takes ownership of a result, and returns its rows or its error.
    ///
    /// # Safety
    /// `result` must be null, or a result that nobody else will free.
    unsafe fn take_result(&self, result: *mut pq::PGresult) -> Result<Rows<'_>, Diagnostic> {
        use pq::ExecStatusType::{PGRES_COMMAND_OK, PGRES_EMPTY_QUERY, PGRES_TUPLES_OK};
        let rows = Rows {
            raw: result,
            connection: PhantomData,
        };
        // SAFETY: the caller passes a live result, or null, for which the status is PGRES_FATAL_ERROR.
        let mut failure = match unsafe { pq::PQresultStatus(result) } {
            PGRES_COMMAND_OK | PGRES_EMPTY_QUERY | PGRES_TUPLES_OK => return Ok(rows),
            // SAFETY: `result` is null or still live, since `rows` frees it only when this function returns.
            _ => unsafe { diagnostic(result) },
        };
        if failure.message.is_empty() {
            failure.message = self.last_error().into_bytes();
        }
        Err(failure)
    }

    pub fn canceller(&self) -> Canceller {
        // SAFETY: `raw` is live or null, and `PQgetCancel` returns null or a new object that the caller owns.
        Canceller(unsafe { pq::PQgetCancel(self.raw) })
    }

    /// Returns a duplicate of the connection's socket descriptor.
    pub fn socket(&self) -> io::Result<OwnedFd> {
        // SAFETY: `raw` is live until `self` is dropped, or null, for which `PQsocket` returns -1.
        match unsafe { pq::PQsocket(self.raw) } {
            ..0 => Err(io::ErrorKind::NotConnected.into()),
            // SAFETY: the descriptor is not -1, and libpq keeps it open while it is duplicated.
            socket => unsafe { BorrowedFd::borrow_raw(socket) }.try_clone_to_owned(),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: `self` owns `raw`, and every `Rows` that borrowed the connection is gone. Null is ignored.
        unsafe { pq::PQfinish(self.raw) }
    }
}

/// An owned `PGresult`. A result points at its connection's notice handler, so it must not outlive the connection.
pub struct Rows<'a> {
    raw: *mut pq::PGresult,
    connection: PhantomData<&'a Connection>,
}

impl Rows<'_> {
    pub fn count(&self) -> usize {
        // SAFETY: `raw` is a live result until `self` is dropped, and `PQntuples` only reads it.
        unsafe { pq::PQntuples(self.raw) as usize }
    }

    pub fn width(&self) -> usize {
        // SAFETY: `raw` is a live result until `self` is dropped, and `PQnfields` only reads it.
        unsafe { pq::PQnfields(self.raw) as usize }
    }

    /// Returns the bytes of memory that the result takes.
    pub fn memory_size(&self) -> usize {
        // SAFETY: `raw` is a live result until `self` is dropped, and `PQresultMemorySize` only reads it.
        unsafe { pq::PQresultMemorySize(self.raw) }
    }

    /// Returns one value, or `None` if it is NULL or the row or column is out of range.
    pub fn value(&self, row: usize, column: usize) -> Option<&[u8]> {
        let (row, column) = (row.try_into().ok()?, column.try_into().ok()?);
        // SAFETY: `PQgetisnull` reports a position out of range as NULL. Any other value has `length` bytes, which live
        // as long as the result that the slice borrows.
        unsafe {
            (pq::PQgetisnull(self.raw, row, column) == 0).then(|| {
                let length = pq::PQgetlength(self.raw, row, column) as usize;
                slice::from_raw_parts(pq::PQgetvalue(self.raw, row, column).cast(), length)
            })
        }
    }
}

impl Drop for Rows<'_> {
    fn drop(&mut self) {
        // SAFETY: `self` owns `raw`, and no slice from `value` outlives `self`. Null is ignored.
        unsafe { pq::PQclear(self.raw) }
    }
}

/// A `PGcancel`, which may outlive its connection.
pub struct Canceller(*mut pq::PGcancel);

// SAFETY: a `PGcancel` is made for use by another thread.
unsafe impl Send for Canceller {}

impl Canceller {
    /// Asks the server to cancel the running statement. Nothing can be done if that fails.
    pub fn cancel(&self) {
        let mut error = [0; 256];
        // SAFETY: the `PGcancel` is live or null, which `PQcancel` checks, and the length passed is the buffer's.
        unsafe { pq::PQcancel(self.0, error.as_mut_ptr(), error.len() as c_int) };
    }
}

impl Drop for Canceller {
    fn drop(&mut self) {
        // SAFETY: `self` owns the `PGcancel`, and this is its last use. Null is ignored.
        unsafe { pq::PQfreeCancel(self.0) }
    }
}

/// # Safety
/// `result` must be null or live.
unsafe fn diagnostic(result: *const pq::PGresult) -> Diagnostic {
    // SAFETY: the caller passes null or a live result, and `PQresultErrorField` returns null or a C string.
    let field = |code: u8| unsafe { copy_bytes(pq::PQresultErrorField(result, code.into())) };
    Diagnostic {
        severity: field(pq::PG_DIAG_SEVERITY),
        sqlstate: field(pq::PG_DIAG_SQLSTATE),
        message: field(pq::PG_DIAG_MESSAGE_PRIMARY).unwrap_or_default(),
        detail: field(pq::PG_DIAG_MESSAGE_DETAIL),
        hint: field(pq::PG_DIAG_MESSAGE_HINT),
    }
}

/// # Safety
/// `text` must be null or a C string.
unsafe fn copy_bytes(text: *const c_char) -> Option<Vec<u8>> {
    // SAFETY: `text` is not null here, so by the caller's contract it is a C string.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes().to_vec())
}

/// # Safety
/// `text` must be a C string, or null, for which the result is empty.
unsafe fn copy_string(text: *const c_char) -> String {
    // SAFETY: the caller passes null or a C string, which is what `copy_bytes` requires.
    String::from_utf8_lossy(&unsafe { copy_bytes(text) }.unwrap_or_default()).into_owned()
}
