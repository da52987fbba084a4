//! Adding a comment to this backend's query in `pg_stat_activity`.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, BackendState};

use crate::pg::base::text;

/// The text that the backend showed before any comment. Dropping it shows that text again.
pub struct Activity {
    original: CString,
    has_comment: std::cell::Cell<bool>,
}

impl Activity {
    pub fn current() -> Self {
        // SAFETY: only this backend writes its own entry, whose text is a C string.
        let original = unsafe {
            pg_sys::MyBEEntry
                .as_ref()
                .map(|entry| CStr::from_ptr(entry.st_activity_raw))
        };
        Self {
            original: original.unwrap_or_default().to_owned(),
            has_comment: false.into(),
        }
    }

    /// Shows the original text, cut if need be, and then an SQL comment.
    pub fn comment(&self, comment: &str) {
        let comment = text::to_server(&format!(" /* {} */", comment.replace("*/", "* /")));
        let original = self.original.as_bytes();
        // SAFETY: the length is that of the text, and the setting is fixed at start-up.
        let kept = unsafe {
            let room =
                pg_sys::pgstat_track_activity_query_size - comment.as_bytes_with_nul().len() as i32;
            pg_sys::pg_mbcliplen(self.original.as_ptr(), original.len() as i32, room.max(0))
        };
        let text = [&original[..kept as usize], comment.as_bytes()].concat();
        self.has_comment.set(true);
        show(&CString::new(text).unwrap_or_default());
    }
}

impl Drop for Activity {
    fn drop(&mut self) {
        if self.has_comment.get() {
            show(&self.original);
        }
    }
}

fn show(text: &CStr) {
    // SAFETY: the text is copied, and none of the calls raises an error. Reporting a text clears the query ID.
    unsafe {
        let query_id = pg_sys::pgstat_get_my_query_id();
        pg_sys::pgstat_report_activity(BackendState::STATE_RUNNING, text.as_ptr());
        pg_sys::pgstat_report_query_id(query_id, true);
    }
}
