//! Safe wrappers for the few calls that we make into libpq. They pass text as bytes.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::marker::PhantomData;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::{io, ptr, slice};

use pq_sys as pq;

const BINARY_FORMAT: c_int = 1;
const TEXT_FORMAT: c_int = 0;

/// As in `160004` for 16.4.
pub fn version() -> i32 {
    // SAFETY: returns a constant.
    unsafe { pq::PQlibVersion() }
}

/// An error or a notice. Only the server's have an SQLSTATE.
#[derive(Default)]
pub struct Report {
    pub severity: Option<Vec<u8>>,
    pub sqlstate: Option<Vec<u8>>,
    pub message: Vec<u8>,
    pub detail: Option<Vec<u8>>,
    pub hint: Option<Vec<u8>>,
}

type NoticeHandler = Box<dyn Fn(Report) + Send>;

/// A `PGconn`, open or failed. libpq takes one that it could not allocate, a null, for a failed one.
pub struct Connection {
    raw: *mut pq::PGconn,
    /// Boxed again so that libpq can keep its address.
    on_notice: Option<Box<NoticeHandler>>,
}

// SAFETY: any one thread at a time may use a `PGconn`, and this type is not `Sync`.
unsafe impl Send for Connection {}

impl Connection {
    /// `dbname` may be a connection string, which the parameters after it override. Empty values
    /// are passed over, and none may hold a zero byte.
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
            // SAFETY: both arrays hold C strings and end in a null.
            raw: unsafe {
                pq::PQconnectdbParams(array(&names).as_ptr(), array(&values).as_ptr(), 1)
            },
            on_notice: None,
        }
    }

    pub fn is_open(&self) -> bool {
        // SAFETY: `raw` lives as long as `self`, here and below.
        unsafe { pq::PQstatus(self.raw) == pq::ConnStatusType::CONNECTION_OK }
    }

    pub fn needs_password(&self) -> bool {
        // SAFETY: as above.
        unsafe { pq::PQconnectionNeedsPassword(self.raw) != 0 }
    }

    pub fn is_in_transaction(&self) -> bool {
        use pq::PGTransactionStatusType::{PQTRANS_INERROR, PQTRANS_INTRANS};
        // SAFETY: as above.
        let status = unsafe { pq::PQtransactionStatus(self.raw) };
        matches!(status, PQTRANS_INTRANS | PQTRANS_INERROR)
    }

    pub fn last_error(&self) -> String {
        // SAFETY: returns a C string.
        let message = unsafe { string(pq::PQerrorMessage(self.raw)) };
        message.trim_end().to_owned()
    }

    /// The parameters that lead to the one server that answered, of all that were listed.
    pub fn address(&self) -> [(&'static str, String); 3] {
        // SAFETY: each returns a C string or a null.
        unsafe {
            [
                ("host", string(pq::PQhost(self.raw))),
                ("hostaddr", string(pq::PQhostaddr(self.raw))),
                ("port", string(pq::PQport(self.raw))),
            ]
        }
    }

    /// Each parameter that has a value, be it given, from a service, from a variable or a default.
    pub fn parameters(&self) -> HashMap<String, String> {
        let mut parameters = HashMap::new();
        // SAFETY: the array is null or ends in an option with no keyword, and is ours to free.
        unsafe {
            let options = pq::PQconninfo(self.raw);
            let mut next = options;
            while let Some(option) = next.as_ref().filter(|option| !option.keyword.is_null()) {
                parameters.insert(string(option.keyword), string(option.val));
                next = next.add(1);
            }
            pq::PQconninfoFree(options);
        }
        parameters.retain(|_, value| !value.is_empty());
        parameters
    }

    pub fn on_notice(&mut self, handler: impl Fn(Report) + Send + 'static) {
        unsafe extern "C" fn receive(handler: *mut c_void, notice: *const pq::PGresult) {
            // SAFETY: libpq passes a live result, and the address that it was given below.
            unsafe { (*handler.cast::<NoticeHandler>())(report(notice)) }
        }
        let handler: &NoticeHandler = self.on_notice.insert(Box::new(Box::new(handler)));
        let address = ptr::from_ref(handler).cast_mut().cast();
        // SAFETY: the handler stays at that address until it is replaced or the connection closed.
        unsafe { pq::PQsetNoticeReceiver(self.raw, Some(receive), address) };
    }

    /// Runs any number of statements, and gives the rows of the last.
    pub fn run_script(&self, sql: &CStr) -> Result<Rows<'_>, Report> {
        // SAFETY: takes a C string, and returns a result that is ours.
        unsafe { self.rows(pq::PQexec(self.raw, sql.as_ptr())) }
    }

    /// Runs one statement, with its parameters in binary form. The server refuses several.
    pub fn run(&self, sql: &CStr, parameters: &[&[u8]]) -> Result<Rows<'_>, Report> {
        let values: Vec<*const c_char> = parameters
            .iter()
            .map(|bytes| bytes.as_ptr().cast())
            .collect();
        let lengths = parameters.iter().map(|bytes| c_int::try_from(bytes.len()));
        let lengths: Vec<c_int> = lengths.collect::<Result<_, _>>().map_err(|_| Report {
            message: b"a value of 2 GB or more cannot be sent to the server".to_vec(),
            ..Report::default()
        })?;
        let formats = vec![BINARY_FORMAT; values.len()];
        // SAFETY: the three arrays have an entry for each parameter, and the result is ours.
        unsafe {
            self.rows(pq::PQexecParams(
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

    /// # Safety
    /// `result` must be null, or a result that nobody else will free.
    unsafe fn rows(&self, result: *mut pq::PGresult) -> Result<Rows<'_>, Report> {
        use pq::ExecStatusType::{PGRES_COMMAND_OK, PGRES_EMPTY_QUERY, PGRES_TUPLES_OK};
        let rows = Rows {
            raw: result,
            connection: PhantomData,
        };
        // SAFETY: the caller's promise.
        let mut failure = match unsafe { pq::PQresultStatus(result) } {
            PGRES_COMMAND_OK | PGRES_EMPTY_QUERY | PGRES_TUPLES_OK => return Ok(rows),
            // SAFETY: the same.
            _ => unsafe { report(result) },
        };
        if failure.message.is_empty() {
            failure.message = self.last_error().into_bytes();
        }
        Err(failure)
    }

    pub fn canceller(&self) -> Canceller {
        // SAFETY: returns a copy of what cancelling needs, or a null.
        Canceller(unsafe { pq::PQgetCancel(self.raw) })
    }

    /// A second descriptor of the connection's socket.
    pub fn socket(&self) -> io::Result<OwnedFd> {
        // SAFETY: libpq keeps the descriptor open while we copy it.
        match unsafe { pq::PQsocket(self.raw) } {
            ..0 => Err(io::ErrorKind::NotConnected.into()),
            socket => unsafe { BorrowedFd::borrow_raw(socket) }.try_clone_to_owned(),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // SAFETY: nothing uses the connection after this.
        unsafe { pq::PQfinish(self.raw) }
    }
}

/// A `PGresult`. It points at its connection's notice handler, and so must not outlive that.
pub struct Rows<'a> {
    raw: *mut pq::PGresult,
    connection: PhantomData<&'a Connection>,
}

impl Rows<'_> {
    pub fn count(&self) -> usize {
        // SAFETY: `raw` lives as long as `self`.
        unsafe { pq::PQntuples(self.raw) as usize }
    }

    pub fn width(&self) -> usize {
        // SAFETY: as above.
        unsafe { pq::PQnfields(self.raw) as usize }
    }

    /// The memory that the rows take.
    pub fn bytes(&self) -> usize {
        // SAFETY: as above.
        unsafe { pq::PQresultMemorySize(self.raw) }
    }

    /// `None` is NULL, or a place outside the result.
    pub fn value(&self, row: usize, column: usize) -> Option<&[u8]> {
        let (row, column) = (row.try_into().ok()?, column.try_into().ok()?);
        // SAFETY: libpq checks the place, and the value lives as long as the result.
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
        // SAFETY: nothing uses the result after this.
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
        // SAFETY: libpq checks for a null, and writes within the buffer.
        unsafe { pq::PQcancel(self.0, error.as_mut_ptr(), error.len() as c_int) };
    }
}

impl Drop for Canceller {
    fn drop(&mut self) {
        // SAFETY: nothing uses it after this.
        unsafe { pq::PQfreeCancel(self.0) }
    }
}

/// # Safety
/// `result` must be null or live.
unsafe fn report(result: *const pq::PGresult) -> Report {
    // SAFETY: a field is a C string or a null.
    let field = |code: u8| unsafe { bytes(pq::PQresultErrorField(result, code.into())) };
    Report {
        severity: field(pq::PG_DIAG_SEVERITY),
        sqlstate: field(pq::PG_DIAG_SQLSTATE),
        message: field(pq::PG_DIAG_MESSAGE_PRIMARY).unwrap_or_default(),
        detail: field(pq::PG_DIAG_MESSAGE_DETAIL),
        hint: field(pq::PG_DIAG_MESSAGE_HINT),
    }
}

/// # Safety
/// `text` must be null or a C string.
unsafe fn bytes(text: *const c_char) -> Option<Vec<u8>> {
    // SAFETY: the caller's promise.
    (!text.is_null()).then(|| unsafe { CStr::from_ptr(text) }.to_bytes().to_vec())
}

/// # Safety
/// As for [`bytes`]. A null gives an empty string.
unsafe fn string(text: *const c_char) -> String {
    // SAFETY: the caller's promise.
    String::from_utf8_lossy(&unsafe { bytes(text) }.unwrap_or_default()).into_owned()
}
